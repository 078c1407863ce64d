"""Two minutes of a 128-beam sensor at 20 Hz over DDS, with a query every five seconds."""

import os
import statistics
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil
from nav_msgs.msg import Odometry
from sensor_msgs.msg import PointCloud2

from benchmarks.inputs import FOLDER
from benchmarks.report import duration, print_table
from benchmarks.scale import memory_mb
from optmap.srv import Distill
from optmap_ros.core.stamps import SECOND
from optmap_ros.lab.simulation import scenarios
from optmap_ros.lab.simulation.sensors import SENSORS
from support.ros import Ros, cloud, header, odometry, wait_for
from support.runs import ROOT

_RATE, _SECONDS, _POINTS = 20, 120, 262_144


def run() -> None:
    os.environ["FASTRTPS_DEFAULT_PROFILES_FILE"] = str(ROOT / "config" / "fastdds.xml")
    drive, rng = scenarios.drive(step=18.0), np.random.default_rng(0)
    # Sky returns nothing, so real returns are repeated until every point counts.
    scans = (drive.scene.scan(pose, SENSORS["os1_128"], rng) for pose in drive.poses)
    clouds = [cloud(0, np.resize(scan, (_POINTS, 4))) for scan in scans]
    poses = scenarios.drive(step=720 / (_RATE * _SECONDS + 1)).poses[: _RATE * _SECONDS]
    FOLDER.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=FOLDER) as folder, closing(Ros(Path(folder))) as ros:
        recorder, _ = ros.start("recorder"), ros.start("server")
        client = ros.client(Distill, "/optmap/distill")
        cloud_topic = ros.publisher(PointCloud2, "/optmap/cloud", 20)
        pose_topic = ros.publisher(Odometry, "/optmap/odometry", 100)
        process, answers, memory = psutil.Process(recorder.process.pid), [], []
        started, busy_before = time.monotonic(), sum(process.cpu_times()[:2])
        for number, pose in enumerate(poses):
            time.sleep(max(0, started + number / _RATE - time.monotonic()))
            stamp = scenarios.START + number * SECOND // _RATE
            message = clouds[number * len(clouds) // len(poses)]
            message.header = header(stamp, "lidar")
            pose_topic.publish(odometry(stamp, pose))
            cloud_topic.publish(message)
            if (number + 1) % (5 * _RATE) == 0:
                answers.append(client.call_async(Distill.Request(k=100)))
                memory.append(memory_mb(process.pid, "VmRSS"))
        took = time.monotonic() - started
        cores = (sum(process.cpu_times()[:2]) - busy_before) / took
        wait_for(lambda: all(answer.done() for answer in answers))
        time.sleep(3)
        status, replies = recorder.status, [answer.result() for answer in answers]
    waits = [(reply.select_ms + reply.load_ms) / 1000 for reply in replies if reply.success]
    quarters = " / ".join(f"{np.median(quarter):.0f}" for quarter in np.array_split(memory, 4))
    print_table(
        f"Live: {_POINTS:,} points at {_RATE} Hz",
        ["What", "Result"],
        [
            ["Scans stored", f"{int(status['stored']):,} of {len(poses):,}, sent in {took:.0f} s"],
            ["Queries of k = 100 answered", f"{len(waits)} of {len(replies)}"],
            ["Selecting and loading, median", duration(statistics.median(waits))],
            ["The recorder's memory in each quarter", f"{quarters} MB"],
            ["The recorder's CPU", f"{cores:.2f} cores"],
        ],
    )
