"""Removing the drift between two passes, and within each."""

from itertools import chain

import numpy as np

from optmap_ros.changes.objects import VOXEL_SIZE, Pass
from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import invert, transform
from optmap_ros.core.progress import Progress
from optmap_ros.core.sampling import downsample
from optmap_ros.core.voxel_grid import VoxelGrid
from optmap_ros.matching.bundle_adjustment import bundle_adjust
from optmap_ros.matching.registration import register
from optmap_ros.matching.static_points import static_samples
from optmap_ros.matching.submap import Submap

_REACH = 2.0  # Metres: twice the drift that is mended, as a turn moves far points more.
_REGISTERED = 6000  # Points.
_LEAST_OVERLAP = 0.05
_FIRST_STIFFNESS = 20.0  # The answer is in the first pass's frame, so the second gives way.


def under(submap: Pass, poses: Array) -> Pass:
    """The submap made anew with other poses."""
    grid = VoxelGrid(VOXEL_SIZE)
    for pose, scan in zip(poses.astype(np.float32), submap.scans(), strict=True):
        scan[:, :3] = scan[:, :3] @ pose[:3, :3].T + pose[:3, 3]
        grid.add(scan)
    return Pass(grid.points(), poses, submap.scans)


def aligned_poses(first: Pass, second: Pass, progress: Progress) -> list[Array] | None:
    """Each pass's poses, or None if they hardly overlap.

    The second pass is laid on the first as a whole, and then every scan moves by itself.
    """
    count, poses = len(first.poses), np.concatenate([first.poses, second.poses])
    samples = static_samples(lambda: chain(first.scans(), second.scans()), poses)
    # Seen from the middle of the second pass, as a cloud to be registered has a sensor.
    middle = second.poses[len(second.poses) // 2]
    placed = list(map(transform, invert(middle) @ poses, samples))
    fixed, moving = np.concatenate(placed[:count]), np.concatenate(placed[count:])
    target = Submap(downsample(fixed, len(fixed)))
    fit = register(downsample(moving, _REGISTERED), target, np.eye(4), _REACH)
    if fit.inlier_ratio < _LEAST_OVERLAP:
        return None
    poses[count:] = middle @ fit.pose @ invert(middle) @ second.poses
    stiffness = np.where(np.arange(len(poses)) < count, _FIRST_STIFFNESS, 1.0)
    return np.split(bundle_adjust(samples, poses, stiffness, progress), [count])
