"""PCD files that each hold their sensor's pose in VIEWPOINT."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from optmap_ros.core.errors import OptMapError
from optmap_ros.sources.folders.layouts.own_poses import own_poses
from optmap_ros.sources.folders.scan_files import a_few
from optmap_ros.sources.pcd import read_viewpoint
from optmap_ros.sources.poses.pose_table import PoseTable


def viewpoint_poses(files: list[Path]) -> Callable[[list[str]], PoseTable] | None:
    """None where they are all the same, as most writers leave them."""
    seen = []
    for file in a_few(files) if files[0].suffix.lower() == ".pcd" else ():
        with suppress(OptMapError):
            seen.append(read_viewpoint(file))
    if not seen or not np.ptp(seen, axis=0).any():
        return None
    return partial(own_poses, files, lambda file: (read_viewpoint(file), None))
