"""Removing the drift between two passes, and within each."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from optmap_ros.changes.objects import VOXEL_SIZE, Submap
from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.geometry import transform
from optmap_ros.core.progress import Progress
from optmap_ros.core.voxel_grid import VoxelGrid
from optmap_ros.matching.registration import points_each, register, register_together, sampled

_REACH = 1.0  # Metres by which the passes may be apart.
_LEAST_OVERLAP = 0.05
_FIRST_STIFFNESS = 20.0  # The answer is in the first pass's frame, so the second gives way.


def _under(submap: Submap, poses: Array) -> Submap:
    grid = VoxelGrid(VOXEL_SIZE)
    for pose, scan in zip(poses.astype(np.float32), submap.scans(), strict=True):
        scan[:, :3] = scan[:, :3] @ pose[:3, :3].T + pose[:3, 3]
        grid.add(scan)
    return Submap(grid.points(), poses, submap.scans)


def aligned(first: Submap, second: Submap, progress: Progress) -> tuple[Submap, Submap]:
    """The second pass is laid on the first as a whole, and then every scan moves by itself."""
    count = len(first.poses)
    each = points_each(count + len(second.poses))
    samples = [sampled(scan, each) for submap in (first, second) for scan in submap.scans()]
    fixed = np.concatenate(list(map(transform, first.poses, samples[:count])))
    fit = register(
        np.concatenate(list(map(transform, second.poses, samples[count:]))), fixed, reach=_REACH
    )
    if fit.overlap < _LEAST_OVERLAP:
        raise OptMapError("the passes overlap too little to align; are they in one frame?")
    poses = np.concatenate([first.poses, fit.pose @ second.poses])
    stiffness = np.where(np.arange(len(poses)) < count, _FIRST_STIFFNESS, 1.0)
    poses = register_together(samples, poses, stiffness, progress)
    with ThreadPoolExecutor(2) as threads:
        before, after = threads.map(_under, (first, second), np.split(poses, [count]))
    return before, after
