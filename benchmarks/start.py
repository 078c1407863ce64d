"""How soon the recorder listens, against how soon it can store."""

import os
import tempfile
import time
from contextlib import closing
from pathlib import Path
from unittest.mock import patch

from sensor_msgs.msg import PointCloud2

from benchmarks.report import duration, print_table
from support.ros import Ros, wait_for


def _start(folder: Path) -> list[str]:
    """Beside a server that starts too, as in the launch file."""
    with closing(Ros(folder)) as ros:
        clouds = ros.node.create_publisher(PointCloud2, "/optmap/cloud", 10)
        started, _, recorder = time.perf_counter(), ros.start("server"), ros.start("recorder")
        wait_for(clouds.get_subscription_count)
        listens = time.perf_counter() - started
        recorder.wait_for_log("recording")
        stores = time.perf_counter() - started
    return [duration(listens), duration(stores), f"{listens / stores:.2f}×"]


def run() -> None:
    with tempfile.TemporaryDirectory() as folder:
        rows = [["With the loops compiled", *_start(Path(folder))]]
        with patch.dict(os.environ, NUMBA_CACHE_DIR=f"{folder}/empty"):
            rows.append(["On first use", *_start(Path(folder))])
    print_table("Start", ["The recorder", "Keeps clouds after", "Stores after", "Ratio"], rows)
