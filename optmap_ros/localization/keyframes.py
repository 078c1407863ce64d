"""Scans as the tracker holds them, and the last few as evidence."""

from functools import cached_property

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import invert, separation, transform
from optmap_ros.core.levelling import levelling
from optmap_ros.core.stamps import SECOND
from optmap_ros.matching.view import View

_KEPT = 5
_SPACING = 0.08  # Of a scan's radius. Scans that are closer tell the same.
# Yet a standing sensor's later scan tells passers-by from furniture.
_STANDING = SECOND // 2
_OLDEST = 60 * SECOND


class Keyframe(View):
    """`attitude` is a rotation that levels the scan: exactly if it `is_known`, else within 40°."""

    def __init__(
        self, stamp: int, points: Array, odometry: Array, attitude: Array, is_known: bool
    ) -> None:
        super().__init__(points)
        self.stamp, self.odometry = stamp, odometry
        self._attitude, self._is_known = attitude, is_known

    @cached_property
    def to_level(self) -> Array:
        pose = np.eye(4)
        pose[:3, :3] = self._attitude
        if not self._is_known:
            pose[:3, :3] = levelling(transform(pose, self.thinned)) @ self._attitude
        return pose

    @cached_property
    def radius(self) -> float:
        """Metres within which its points are used. Most of them lie there."""
        ranges = np.hypot(*self.level[self.upright, :2].T)
        return float(np.clip(np.percentile(ranges, 93), 10.0, 60.0))

    def seen_from(self, other: "Keyframe") -> Array:
        """Its pose in the other's frame, by the odometry."""
        return invert(other.odometry) @ self.odometry


class Window:
    """Recent keyframes from different viewpoints, with no break in the odometry between them."""

    def __init__(self) -> None:
        self._kept: list[Keyframe] = []

    def clear(self) -> None:
        self._kept = []

    def ending_in(self, newest: Keyframe) -> list[Keyframe]:
        """The newest first."""
        older = [
            each
            for each in self._kept
            if 0 <= newest.stamp - each.stamp < _OLDEST
            and np.linalg.norm(each.seen_from(newest)[:3, 3]) < 0.8 * newest.radius
        ]
        self._kept = older
        if not older or self._is_apart(newest, older[0]):
            self._kept = [newest, *older][:_KEPT]
        elif len(older) < 3 and newest.stamp - older[0].stamp >= _STANDING:
            self._kept = [newest, *older]
        return [newest, *older][:_KEPT]

    @staticmethod
    def _is_apart(newest: Keyframe, last: Keyframe) -> bool:
        moved = separation(newest.odometry, last.odometry, newest.reach / 2)
        return bool(moved > _SPACING * newest.radius)
