"""A scan made ready for place recognition."""

from functools import cached_property

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.cells import cells_of
from optmap_ros.core.geometry import transform
from optmap_ros.core.levelling import levelling
from optmap_ros.core.planes import normals_of
from optmap_ros.core.sampling import thinned
from optmap_ros.matching.rays import Rays

_COLUMN, _STEP, _TALL = 0.5, 1.5, 0.3  # Metres: a column's width, its widest gap, its least height.
_CEILING = 0.03  # Of the points. The real runs give 0.1 in a hall, and typically 0.01 outdoors.
_ROOM = (20.0, 4.0)  # Metres from the sensor, and above it.
_POINTS, _FEWEST_UPRIGHT = 6000, 80


def stands_upright(level: Array) -> Array:
    """Which points are on a wall, a pole or a tree. Floors and ceilings fit under most poses."""
    heights = cells_of(level * [1, 1, 0], _COLUMN, 0.0)[0] * 8192.0 + level[:, 2]
    order = np.argsort(heights)
    heights = heights[order]
    starts = np.flatnonzero(np.diff(heights, prepend=-np.inf) > _STEP)
    counts = np.diff(starts, append=len(heights))
    upright = np.empty(len(level), bool)
    upright[order] = np.repeat(heights[starts + counts - 1] - heights[starts] > _TALL, counts)
    return upright


class View:
    """A scan, thinned and in random order, and what stands upright in it."""

    def __init__(self, scan: Array) -> None:
        self.thinned = thinned(scan)
        order = np.random.default_rng(0).permutation(len(self.thinned))
        self.points = self.thinned[order[:_POINTS]]

    @cached_property
    def to_level(self) -> Array:
        pose = np.eye(4)
        pose[:3, :3] = levelling(self.thinned)
        return pose

    @cached_property
    def level(self) -> Array:
        return transform(self.to_level, self.points)

    @cached_property
    def upright(self) -> Array:
        return stands_upright(self.level)

    @property
    def is_bare(self) -> bool:
        return bool(self.upright.sum() < _FEWEST_UPRIGHT)

    @cached_property
    def reach(self) -> float:
        """A typical distance of its upright points, if it is not bare."""
        return float(np.median(np.hypot(*self.level[self.upright, :2].T)))

    @property
    def cell(self) -> float:
        """Metres: a pixel of its bird's-eye view."""
        return min(max(self.reach / 18, 0.2), 1.2)

    @property
    def tolerance(self) -> float:
        """Metres, for a submap that it is registered to."""
        return min(max(0.4 * self.cell, 0.2), 0.4)

    def sample(self, count: int) -> Array:
        """Points to register, two thirds of them upright: floors pin only half of a pose."""
        flat, upright = self.points[~self.upright], self.points[self.upright]
        return np.concatenate([upright[: count * 2 // 3], flat[: count // 3]])

    @property
    def is_indoors(self) -> bool:
        """By a ceiling or, as many sensors do not look up, by being both small and low."""
        heights, ranges = self.level[:, 2], np.hypot(*self.level[:, :2].T)
        is_overhead = (np.abs(normals_of(self.level, 2.0)[:, 2]) > 0.95) & (heights > 0.5)
        is_room = np.percentile(ranges, 95) < _ROOM[0] and np.percentile(heights, 98) < _ROOM[1]
        return bool(is_overhead.mean() > _CEILING or is_room)

    @cached_property
    def free_space(self) -> Rays:
        return Rays(self.thinned)

    @cached_property
    def gaze(self) -> Array:
        """The mean direction: near zero for a sensor that sees all round."""
        xyz = self.points[:500, :3]
        return (xyz / np.linalg.norm(xyz, axis=1, keepdims=True).clip(1e-6)).mean(axis=0)
