"""What a layout finds in a folder, and the looking that layouts share."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from optmap_ros.sources.folders.scan_files import FieldReader
from optmap_ros.sources.poses.pose_interpretations import PoseInterpretation
from optmap_ros.sources.poses.pose_table import PoseTable


@dataclass(frozen=True)
class SavedRun:
    files: list[Path]  # The scans, in order.
    strays: tuple[Path, ...] = ()  # Other clouds beside them.
    poses: Path | Callable[[list[str]], PoseTable] | None = None  # A function takes the warnings.
    times: Path | None = None
    calib: Path | None = None
    homes: tuple[Path, ...] = ()  # Where else poses may lie.
    is_numbered: bool = False  # Line n is for the scan numbered n, however many there are of each.
    mounted: Callable[[PoseInterpretation], list[PoseInterpretation]] | None = (
        None  # To the LiDAR's poses.
    )
    read: FieldReader | None = None  # If not by the files' suffix.
    in_world: bool | None = None
    notes: tuple[str, ...] = ()


def first_file(folders: list[Path], *names: str) -> Path | None:
    """The first of the names that is in any of the folders, in any letter case."""
    found: dict[str, tuple[Path, str]] = {}
    for folder in reversed(folders):
        if os.path.isdir(folder) and os.access(folder, os.R_OK):
            found |= {name.lower(): (folder, name) for name in os.listdir(folder)}
    files = (Path(*found[name.lower()]) for name in names if name.lower() in found)
    return next(filter(os.path.isfile, files), None)
