"""Dropping the points that say least about the surface."""

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.compiled import njit

PATCH = 0.1  # Metres. Each patch of surface counts once, however many points fell on it.


def _by_voxel(points: Array, size: float) -> tuple[Array, Array]:
    """The points, voxel by voxel, and where each voxel's points start and the last ones end."""
    keys = np.zeros(len(points), np.int64)
    for axis in range(3):
        cells = np.floor(points[:, axis].astype(np.float64) / size).astype(np.int64)
        cells -= cells.min()
        keys = keys * (int(cells.max()) + 1) + cells
    order = np.argsort(keys)
    return points[order], np.flatnonzero(np.diff(keys[order], prepend=-1, append=-1))


@njit(cache=True, nogil=True)
def _spread_out(points: Array, bounds: Array, gap_a_point: float, widest_gap: float) -> Array:
    """Of each voxel: its most central point, then each that is a gap away from all those kept."""
    kept, count = np.empty(len(points), np.int64), 0
    for voxel in range(len(bounds) - 1):
        start, end, first = bounds[voxel], bounds[voxel + 1], count
        x = y = z = 0.0
        for i in range(start, end):
            x, y, z = x + points[i, 0], y + points[i, 1], z + points[i, 2]
        x, y, z, least = x / (end - start), y / (end - start), z / (end - start), np.inf
        for i in range(start, end):
            away = (points[i, 0] - x) ** 2 + (points[i, 1] - y) ** 2 + (points[i, 2] - z) ** 2
            if away < least:
                kept[count], least = i, away
        count += 1
        gap = min(gap_a_point * (end - start), widest_gap) ** 2
        for i in range(start, end):
            x, y, z = points[i, 0], points[i, 1], points[i, 2]
            for j in kept[first:count]:
                if (points[j, 0] - x) ** 2 + (points[j, 1] - y) ** 2 + (points[j, 2] - z) ** 2 <= gap:
                    break
            else:
                kept[count] = i
                count += 1
    return kept[:count]


def one_a_voxel(points: Array, size: float) -> Array:
    """Each voxel's most central point. Unlike its mean, that lies on the surface."""
    points, bounds = _by_voxel(points, size)
    return points[_spread_out(points, bounds, np.inf, np.inf)]
