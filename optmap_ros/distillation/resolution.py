"""The finest voxel size at which a cloud fits a number of bytes."""

import math
from collections.abc import Callable

from optmap_ros.core.arrays import Array
from optmap_ros.core.limits import MIN_VOXEL_SIZE
from optmap_ros.core.voxel_grid import VoxelGrid
from optmap_ros.outputs import cloud_files, las
from optmap_ros.outputs.omap import packing

_TRIES = 12
COARSEST = 1e6  # Metres.
_PACKED_SHARE = 0.85  # Of the rough size, on real runs.
_LAZ_BYTES_PER_POINT = 6


def plain_bytes(count: int, format: str, frame: str) -> int:
    """A bound on the size of that many points. For LAZ it is only a guess."""
    if format in ("las", "laz"):
        each = las.BYTES_PER_POINT if format == "las" else _LAZ_BYTES_PER_POINT
        return las.HEADER_BYTES + each * count
    return cloud_files.HEADER_BYTES + len(frame.encode()) + cloud_files.BYTES_PER_POINT * count


def rough_bytes(points: Array, format: str, frame: str, voxel_size: float) -> float:
    if format == "omap":
        return _PACKED_SHARE * packing.rough_bytes(points, voxel_size)
    grid = VoxelGrid(voxel_size)
    grid.add(points)
    return plain_bytes(len(grid), format, frame)


def finest_allowed(points: Array, voxel_size: float) -> float:
    return max(voxel_size, MIN_VOXEL_SIZE, packing.finest_voxel_size(points))


def finest_within(
    bytes_at: Callable[[float], float], budget: float, start: float, finest: float, slack: float
) -> float:
    """A voxel size that leaves at most `slack` of the budget unused, or the best one tried.

    Bytes follow a power of the voxel size closely, so this takes secant steps between logarithms.
    Where nothing fits, the answer is too large for the budget.
    """
    too_fine, fits = 0.0, math.inf
    size, power, before = max(start, finest), 1.5, None
    tries = 0
    while size < COARSEST and (tries < _TRIES or fits == math.inf):
        used, tries = bytes_at(size), tries + 1
        if used > budget:
            too_fine = size
        elif used >= (1 - slack) * budget or size == finest:
            return size
        else:
            fits = size
        if before and before[0] != size:
            power = min(max(math.log(before[1] / used) / math.log(size / before[0]), 0.05), 3)
        before = size, used
        step = (used / (budget * (1 - slack / 2))) ** (1 / power)
        size = max(size * min(max(step, 1 / 8), 8), finest)
        if not too_fine < size < fits:
            size = math.sqrt(too_fine * fits)
    return min(fits, COARSEST)
