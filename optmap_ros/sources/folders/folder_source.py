"""A folder of scans as a source: which pose and which time belong to each file."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from optmap_ros.core.errors import OptMapError, RejectedScanError
from optmap_ros.core.settings import IngestSettings
from optmap_ros.core.stamps import SAME_INSTANT, SECOND, show_span
from optmap_ros.core.trajectory import Trajectory
from optmap_ros.sources.folders.scan_files import (
    SCAN_FOLDERS,
    read_scan,
    stamps_in_names,
    visible_entries,
)
from optmap_ros.sources.messages import Cloud, Sweep, stamped_poses
from optmap_ros.sources.poses.pose_files import (
    load_poses,
    read_times,
)
from optmap_ros.sources.poses.pose_table import PoseTable
from optmap_ros.sources.source import Reading, Source, SourceOptions

_POSE_FILES = ("poses.txt", "poses.csv", "poses.tum", "optimized_poses.txt")
_ASSUMED_PERIOD = SECOND // 10


def _beside(scans: Path, *names: str) -> Path | None:
    folders = [scans, scans.parent] if scans.name.lower() in SCAN_FOLDERS else [scans]
    files = {e.name.lower(): e for folder in folders[::-1] for e in visible_entries(folder)}
    return next((files[name] for name in names if name in files), None)


def _distinct(stamps: list[int], notes: list[str]) -> list[int]:
    taken: dict[int, None] = {}
    for stamp in stamps:
        while stamp in taken:
            stamp += 10 * SAME_INSTANT
        taken[stamp] = None
    if list(taken) != stamps:
        notes.append("scans that share a time were set 10 microseconds apart")
    return list(taken)


def _pairs_by_time(stamps: list[int] | None, table: PoseTable, count: int, max_gap: float) -> bool:
    """By time where both sides have times that meet, else line by line."""
    if stamps and table.stamps and stamps != table.stamps:
        _, found = Trajectory.of(table.stamps, table.poses).at(np.array(stamps), max_gap)
        if found.all() or (found.any() and len(table.poses) != count):
            return True
        if len(table.poses) != count:
            raise OptMapError(
                f"the {count} scans' times ({show_span(stamps)}) miss those of the "
                f"{len(table.poses)} poses ({show_span(table.stamps)}); give the scans' times "
                "with --times, or raise --max-pose-gap"
            )
    if len(table.poses) != count:
        remedy = "" if table.stamps else "a pose file with times and "
        raise OptMapError(
            f"there are {count} scans but {len(table.poses)} poses; give one pose a scan, or "
            f"{remedy}the scans' times with --times"
        )
    return False


def _sweep(file: Path) -> Sweep:
    try:
        return Sweep(read_scan(file))
    except RejectedScanError:
        raise
    except OptMapError as error:
        raise RejectedScanError("unreadable", str(error)) from error


def folder_source(
    files: list[Path], strays: list[Path], options: SourceOptions, settings: IngestSettings
) -> Source:
    folder, count, notes = files[0].parent, len(files), []
    if others := [stray.name for stray in strays if stray != options.poses]:
        notes.append(
            f"{len(others)} files are not named like the scans and were skipped: {others[0]}"
        )
    table = None
    if not options.computes_poses:
        pose_file = options.poses or _beside(folder, *_POSE_FILES)
        if pose_file is None:
            raise OptMapError(
                f"{folder} has scans but no poses.txt; give --poses FILE, or --odometry kiss-icp"
            )
        table = load_poses(pose_file, options, notes, _beside(folder, "calib.txt"))

    stamps = stamps_in_names(files)
    times_file = options.times
    if not times_file and not (table and table.stamps and len(table.poses) == count):
        times_file = _beside(folder, "times.txt", "timestamps.txt")
    if times_file:
        times = read_times(times_file)
        if len(times) == count:
            stamps = times
        elif table and len(times) == len(table.poses):
            table = replace(table, stamps=times)
        else:
            raise OptMapError(
                f"{times_file} has {len(times)} times for {count} scans; --times takes one a scan"
            )

    by_time = table and _pairs_by_time(stamps, table, count, settings.max_pose_gap)
    stamps = stamps or (table.stamps if table else None)
    if stamps is None:
        stamps = [number * _ASSUMED_PERIOD for number in range(count)]
        notes.append("the scans have no usable times, so they are 0.1 s apart from 0; see --times")
    stamps = _distinct(stamps, notes)
    clouds = [Cloud(at, partial(_sweep, file)) for at, file in zip(stamps, files, strict=True)]
    poses = stamped_poses(by_time and table.stamps or stamps, table.poses) if table else []
    return Source([Reading(clouds, poses, settings.world_frame)], notes=notes)
