"""Stamped poses that can be read at any time."""

from dataclasses import dataclass

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import blend
from optmap_ros.core.settings import MAX_POSE_GAP
from optmap_ros.core.stamps import SAME_INSTANT, SECOND


@dataclass(frozen=True)
class Trajectory:
    stamps: Array  # Ascending and distinct.
    poses: Array

    @classmethod
    def of(cls, stamps: Array | list[int], poses: Array) -> "Trajectory":
        """From poses in any order. Of those that share a stamp, the last counts."""
        distinct, last = np.unique(np.asarray(stamps, np.int64)[::-1], return_index=True)
        return cls(distinct, poses[::-1][last])

    def __len__(self) -> int:
        return len(self.stamps)

    def at(
        self, stamps: Array, max_gap: float = MAX_POSE_GAP, tolerance: int = SAME_INSTANT
    ) -> tuple[Array, Array]:
        """The one rule for the pose at a stamp, and whether it gives one.

        It is the pose of that stamp, else an interpolated one across at most `max_gap` seconds.
        Where there is neither, the nearest stands in.
        """
        after = np.minimum(np.searchsorted(self.stamps, stamps), len(self) - 1)
        before = np.maximum(after - 1, 0)
        since, until = stamps - self.stamps[before], self.stamps[after] - stamps
        nearest = np.where(np.abs(since) < np.abs(until), before, after)
        exact = np.abs(self.stamps[nearest] - stamps) <= tolerance
        between = ~exact & (since > 0) & (until > 0) & (since + until <= max_gap * SECOND)
        poses = self.poses[nearest]
        if between.any():
            poses[between] = self.extended_to(stamps[between])
        return poses, exact | between

    def extended_to(self, stamps: Array) -> Array:
        """Interpolated, and past the ends extrapolated, as deskewing needs within one sweep."""
        after = np.clip(np.searchsorted(self.stamps, stamps), 1, len(self) - 1)
        start, end = self.stamps[after - 1], self.stamps[after]
        return blend(self.poses[after - 1], self.poses[after], (stamps - start) / (end - start))
