"""A scan of any density, cut down to what the shape of its place needs."""

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.compiled import njit
from optmap_ros.core.voxel_grid import voxel_filter

_POINTS, _SPACING = 16_000, 0.2


@njit(cache=True, nogil=True)
def _drawn(words: Array, share: int) -> Array:
    """`share` in 2**32 of the points, by a hash of each, so that their order does not matter."""
    rows, count = np.empty(len(words) // 4, np.int32), 0
    for i in range(len(rows)):
        mixed = words[4 * i] * 0x9E3779B1 + words[4 * i + 1] * 0x85EBCA77 + words[4 * i + 2]
        rows[count] = i
        count += ((mixed ^ mixed >> 24) * 0x2C1B3C6D >> 16) & 0xFFFFFFFF < share
    return rows[:count]


def thinned(points: Array) -> Array:
    points = np.ascontiguousarray(points, np.float32)
    if len(points) > _POINTS:
        rows = _drawn(points.reshape(-1).view(np.int32), (_POINTS << 32) // len(points))
        points = points.take(rows, axis=0) if len(rows) else points
    return voxel_filter(points, _SPACING)
