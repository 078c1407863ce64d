"""Dropping the points that say least about the surface."""

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.compiled import njit

PATCH = 0.1  # Metres. Each patch of surface counts once, however many points fell on it.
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
                away = (points[j, 0] - x) ** 2 + (points[j, 1] - y) ** 2 + (points[j, 2] - z) ** 2
                if away <= gap:
                    break
            else:
                kept[count] = i
                count += 1
    return kept[:count]


def one_a_voxel(points: Array, size: float) -> Array:
    """Each voxel's most central point. Unlike its mean, that lies on the surface."""
    points, bounds = _by_voxel(points, size)
    return points[_spread_out(points, bounds, np.inf, np.inf)]


class Patches:
    """A cloud whose crowded patches can be thinned, to pay for finer voxels elsewhere."""

    def __init__(self, points: Array) -> None:
        self._points, self._bounds = _by_voxel(points, PATCH)

    def thinned_for(self, voxel_size: float) -> Array:
        """A point stays if the error that it saves is worth its bits at this voxel size.

        Among n on a patch it saves its gap / n. With very many, what counts is the area that it
        stands for, so the gap grows as the cube root of the voxel size.
        """
        widest_gap = 1.3 * (voxel_size * PATCH**2) ** (1 / 3)
        return self._points[_spread_out(self._points, self._bounds, 1.2 * voxel_size, widest_gap)]

    def one_of_each(self, rng: np.random.Generator) -> Array:
        return self._points[rng.integers(self._bounds[:-1], self._bounds[1:])]


def some_blocks(points: Array, about: int, size: float) -> Array:
    """About that many points, as whole cubes scattered over the cloud."""
    cells = np.floor(points[:, :3] / size).astype(np.int64)
    draws = cells @ [0x51B54A32D192ED03, 0x2BC98388FB8FAC03, 0x4CB92BA72F3D8DD7]
    rank = min(about, len(points) - 1)
    return points[draws <= np.partition(draws, rank)[rank]]
