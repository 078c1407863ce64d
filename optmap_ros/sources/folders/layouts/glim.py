"""GLIM's dump. It keeps no single scans, so each submap stands for one."""

import os
import re
from functools import partial
from pathlib import Path

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.stamps import SECOND
from optmap_ros.sources.folders.bin_layouts import GLIM
from optmap_ros.sources.folders.layouts.own_poses import (
    in_numbered_folders,
    matrix_after,
    own_poses,
)
from optmap_ros.sources.folders.saved_run import SavedRun
from optmap_ros.sources.poses.pose_table import stamps_from
from optmap_ros.sources.text_files import decode_text, read_bytes


def _pose(points: Path) -> tuple[Array, int]:
    path = points.with_name("data.txt")
    text = decode_text(read_bytes(path))
    pose, times = matrix_after("T_world_origin:", text, path), re.findall(r"stamp: (\S+)\s", text)
    if not times:
        raise OptMapError(f"{path} has no `stamp:` line")
    return pose, stamps_from(path, [times[len(times) // 2]], SECOND)[0]  # The origin's frame.


def _fields(points: Path) -> dict[str, Array]:
    fields, path = GLIM.read(points), points.with_name("intensities_compact.bin")
    if not os.path.isfile(path):
        return fields
    content = read_bytes(path)
    if len(content) != 4 * len(fields["x"]):
        raise OptMapError(f"cannot read {points}: it or {path.name} is cut short")
    return {**fields, "intensity": np.frombuffer(content, "<f4")}


def glim(folder: Path) -> SavedRun | None:
    if not (files := in_numbered_folders(folder, "points_compact.bin", "data.txt")):
        return None
    note = "GLIM saves submaps, not scans, so each submap is stored as one scan"
    poses = partial(own_poses, files, _pose)
    return SavedRun(files, poses=poses, read=_fields, in_world=False, notes=(note,))
