"""Dropping the points that say least about the surface."""

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.cells import voxel_keys
from optmap_ros.core.compiled import njit
from optmap_ros.core.point_fields import PointCloud

_SCATTER = 0x51B54A32D192ED03  # Its multiples, as they overflow, are as good as random.


def _by_voxel(points: Array, size: float) -> tuple[Array, Array]:
    """The points' rows, voxel by voxel, and where each voxel's start and the last ones end."""
    keys = voxel_keys(points, size)
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    return order, np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1], [True]]))


@njit(cache=True, nogil=True)
def _most_central(points: Array, bounds: Array) -> Array:
    kept = np.empty(len(bounds) - 1, np.int64)
    for voxel in range(len(kept)):
        start, end = bounds[voxel], bounds[voxel + 1]
        x = y = z = 0.0
        for i in range(start, end):
            x, y, z = x + points[i, 0], y + points[i, 1], z + points[i, 2]
        x, y, z, least = x / (end - start), y / (end - start), z / (end - start), np.inf
        for i in range(start, end):
            away = (points[i, 0] - x) ** 2 + (points[i, 1] - y) ** 2 + (points[i, 2] - z) ** 2
            if away < least:
                kept[voxel], least = i, away
    return kept


def one_a_voxel(cloud: PointCloud, size: float) -> PointCloud:
    """Each voxel's most central point. Unlike its mean, that lies on the surface."""
    order, bounds = _by_voxel(cloud.points, size)
    return cloud.take(order[_most_central(cloud.points.take(order, axis=0), bounds)])


def some_blocks(points: Array, about: int, size: float) -> Array:
    """About that many points, as whole cubes scattered over the cloud."""
    draws, rank = voxel_keys(points, size) * _SCATTER, min(about, len(points) - 1)
    return points.compress(draws <= np.partition(draws, rank)[rank], axis=0)
