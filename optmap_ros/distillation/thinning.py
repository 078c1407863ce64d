"""Dropping the points that say least about the surface."""

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.compiled import njit

_SCATTER = 2**21 + 17  # Keys differ unless voxels lie millions of steps apart.


def _by_voxel(points: Array, size: float) -> tuple[Array, Array]:
    """The points, voxel by voxel, and where each voxel's points start and the last ones end."""
    keys = np.zeros(len(points), np.int64)
    for axis in range(3):
        cells = np.floor(points[:, axis].astype(np.float64) * (1 / size)).astype(np.int64)
        keys = keys * _SCATTER + cells
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    return points[order], np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1], [True]]))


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


def one_a_voxel(points: Array, size: float) -> Array:
    """Each voxel's most central point. Unlike its mean, that lies on the surface."""
    points, bounds = _by_voxel(points, size)
    return points[_most_central(points, bounds)]


@njit(cache=True, nogil=True)
def _draws(points: Array, size: float) -> Array:
    """The same random number for all the points of a cube."""
    draws = np.empty(len(points), np.int64)
    for i in range(len(points)):
        draws[i] = (
            np.int64(np.floor(points[i, 0] / size)) * 0x51B54A32D192ED03
            + np.int64(np.floor(points[i, 1] / size)) * 0x2BC98388FB8FAC03
            + np.int64(np.floor(points[i, 2] / size)) * 0x4CB92BA72F3D8DD7
        )
    return draws


def some_blocks(points: Array, about: int, size: float) -> Array:
    """About that many points, as whole cubes scattered over the cloud."""
    draws, rank = _draws(points, float(size)), min(about, len(points) - 1)
    return points.compress(draws <= np.partition(draws, rank)[rank], axis=0)
