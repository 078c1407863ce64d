"""The dump of hdl_graph_slam and interactive_slam: a folder for each keyframe."""

import re
from functools import partial
from pathlib import Path

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.stamps import SECOND
from optmap_ros.sources.folders.layouts.own_poses import (
    in_numbered_folders,
    matrix_after,
    own_poses,
)
from optmap_ros.sources.folders.saved_run import SavedRun
from optmap_ros.sources.text_files import decode_text, read_bytes


def _pose(cloud: Path) -> tuple[Array, int]:
    path = cloud.with_name("data")
    text = decode_text(read_bytes(path))
    stamp = re.search(r"^stamp ([0-4]?\d{1,9}) (\d{1,9})\s", text, re.M | re.A)
    if stamp is None:
        raise OptMapError(f"{path} has no line `stamp SECONDS NANOSECONDS`")
    # The pose after `odom` is not optimised.
    return matrix_after("estimate", text, path), int(stamp[1]) * SECOND + int(stamp[2])


def hdl_graph_slam(folder: Path) -> SavedRun | None:
    files = in_numbered_folders(folder, "cloud.pcd", "data")
    return (
        SavedRun(files, poses=partial(own_poses, files, _pose), in_world=False) if files else None
    )
