"""NCLT: DATE/velodyne_sync/ and groundtruth_DATE.csv. Scans and poses both have z down."""

import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from optmap_ros.sources.folders.layouts.plain import plain
from optmap_ros.sources.folders.saved_run import SavedRun, first_file
from optmap_ros.sources.poses.pose_interpretations import PoseInterpretation


def _either_way_up(way: PoseInterpretation) -> list[PoseInterpretation]:
    """KISS-ICP turns the scans upright before it computes their poses."""
    turned = replace(way.table, poses=way.table.poses @ np.diag([1.0, -1, -1, 1]))
    flag = "--sensor-pose '0 0 0 3.14159265 0 0'"
    return [way, way.then(PoseInterpretation(turned, "the scans turned so that z is up", flag))]


def nclt(folder: Path) -> SavedRun | None:
    day = folder.parent if folder.name == "velodyne_sync" else folder
    if not os.path.isdir(day / "velodyne_sync") or not (run := plain(day / "velodyne_sync")):
        return None
    homes = [day, day.parent, day.parent.parent]
    places = [home / inner for home in homes for inner in ("", "ground_truth", "groundtruth")]
    date = re.search(r"\d{4}-\d\d-\d\d", day.name)
    beside = [file.name for file in day.glob("groundtruth_*.csv")]
    names = [f"groundtruth_{date[0]}.csv"] if date else beside if len(beside) == 1 else []
    return replace(run, poses=run.poses or first_file(places, *names), mounted=_either_way_up)
