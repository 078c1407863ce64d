"""Taking fewer: of a scan's points, or of any array's rows."""

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.compiled import njit
from optmap_ros.core.voxel_grid import voxel_filter

_POINTS, _SPACING = 16_000, 0.2  # The descriptor's weights were trained on these.


@njit(cache=True, nogil=True)
def _drawn(words: Array, share: int) -> Array:
    """`share` in 2**32 of the points, by a hash of each, so that their order does not matter."""
    rows, count = np.empty(len(words) // 4, np.int32), 0
    for i in range(len(rows)):
        mixed = words[4 * i] * 0x9E3779B1 + words[4 * i + 1] * 0x85EBCA77 + words[4 * i + 2]
        rows[count] = i
        count += ((mixed ^ mixed >> 24) * 0x2C1B3C6D >> 16) & 0xFFFFFFFF < share
    return rows[:count]


def spread(rows: Array, count: int) -> Array:
    """At most `count`, at even steps."""
    return rows if len(rows) <= count else rows[np.arange(count) * len(rows) // count]


def downsample(points: Array, count: int, voxel_size: float = 0.15) -> Array:
    """At most `count` float64 xyz, spread evenly over a cloud's surfaces."""
    kept = voxel_filter(with_intensity(points), voxel_size)
    if len(kept) > count:
        kept = kept[np.sort(np.random.default_rng(0).permutation(len(kept))[:count])]
    return kept[:, :3].astype(np.float64)


def with_intensity(points: Array) -> Array:
    """Four columns, for the tools that take whole points."""
    return points if points.shape[1] == 4 else np.column_stack([points, np.zeros(len(points))])


def thinned(points: Array) -> Array:
    """A scan of any density, cut down in constant time to what the shape of its place needs."""
    points = np.ascontiguousarray(points, np.float32)
    if len(points) > _POINTS:
        rows = _drawn(points.reshape(-1).view(np.int32), (_POINTS << 32) // len(points))
        points = points.take(rows, axis=0) if len(rows) else points
    return voxel_filter(points, _SPACING)
