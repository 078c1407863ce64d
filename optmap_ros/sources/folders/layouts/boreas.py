"""Boreas: lidar/ and applanix/lidar_poses.csv."""

from dataclasses import replace
from pathlib import Path

from optmap_ros.sources.folders.layouts.plain import plain
from optmap_ros.sources.folders.saved_run import SavedRun, first_file


def boreas(folder: Path) -> SavedRun | None:
    sequence = folder.parent if folder.name == "lidar" else folder
    poses = first_file([sequence / "applanix"], "lidar_poses.csv")
    run = plain(folder) if poses else None
    return replace(run, poses=poses) if run else None
