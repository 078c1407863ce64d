"""Finding the poses beside some scans, where no layout names their file."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from optmap_ros.core.errors import OptMapError
from optmap_ros.sources.folders.scan_files import inner_folders, visible_entries
from optmap_ros.sources.poses.pose_files import read_each_order
from optmap_ros.sources.poses.pose_table import PoseTable

# The name must say so: an IMU's log has as many columns as poses have.
_LIKELY = re.compile(
    r"pose|traj|odom|truth|keyframe|(?<![a-z])(gt|tum|kitti|g2o|path|route)(?![a-z])", re.I
)
_SUFFIXES = (".txt", ".csv", ".tsv", ".tum", ".kitti", ".npy", ".g2o", ".dat", ".log", ".json", "")
_MOST_FILES = 10  # More are one for each scan, or those of many runs.
_ROUNDING = 0.01  # Metres, and of a rotation's entries: files may keep as few as three decimals.


def _likely_files(homes: tuple[Path, ...]) -> list[Path]:
    def files_in(folder: Path) -> list[Path]:
        entries = visible_entries(folder)
        return [file for file in entries if file.suffix.lower() in _SUFFIXES and file.is_file()]

    named = [file for home in homes for file in files_in(home) if _LIKELY.search(file.name)]
    inner = [place for home in homes for place in inner_folders(home) if _LIKELY.search(place.name)]
    return named + [file for place in inner if place not in homes for file in files_in(place)]


def _is_same_route(first: PoseTable, second: PoseTable) -> bool:
    is_as_long = len(first.poses) == len(second.poses)
    return is_as_long and np.allclose(first.poses, second.poses, rtol=0, atol=_ROUNDING)


def find_pose_file(homes: tuple[Path, ...], scans: Path) -> Path:
    """The only one, or the most telling of several that hold one route."""
    files, read = _likely_files(homes), {}
    if len(files) == 1:
        return files[0]
    for file in files if len(files) <= _MOST_FILES else ():
        with suppress(OptMapError):
            orders, is_settled = read_each_order(file, None)
            tables = list(orders.values())
            read[file] = (bool(tables[0].stamps), is_settled), tables
    if not read:
        raise OptMapError(
            f"{scans} has scans but no poses.txt; give --poses FILE, or --odometry kiss-icp"
        )
    best = max(read, key=lambda file: read[file][0])
    for _, tables in read.values():
        if not any(_is_same_route(ours, theirs) for ours in read[best][1] for theirs in tables):
            names = ", ".join(map(str, read))
            raise OptMapError(f"these hold different poses; choose one with --poses: {names}")
    return best
