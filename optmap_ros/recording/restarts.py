"""Telling from its poses when the odometry's node has been restarted."""

import time
from collections.abc import Callable

import numpy as np

from optmap_ros.core.errors import RejectedScanError
from optmap_ros.core.geometry import pose_from_vector, separation
from optmap_ros.sources.messages import StampedPose

_PAUSE = 0.3  # Seconds. No process restarts faster.
_NEAR_ORIGIN, _JUMP = 1.5, 0.5  # Metres, as `separation` gives them.


class RestartDetector:
    """`publishers` gives the ids of those that now send poses."""

    def __init__(self, publishers: Callable[[], set[bytes]]) -> None:
        self._publishers, self._known = publishers, set[bytes]()
        self._last: StampedPose | None = None
        self._heard_at = 0.0

    def in_its_run(self, pose: StampedPose) -> StampedPose:
        """Raises RejectedScanError for a pose that belongs to none."""
        if not pose.is_valid:
            raise RejectedScanError("bad_pose", "the pose holds NaN, infinity or a zero quaternion")
        last = self._last or pose
        if not pose.stamp and last.stamp:
            return pose
        run = last.run + self._has_restarted(last, pose)
        if run == last.run and pose.parent and last.parent and pose.parent != last.parent:
            raise RejectedScanError(
                "other_frame",
                f"a pose is in the frame {pose.parent!r}, the others in {last.parent!r}",
            )
        self._last = pose._replace(run=run, parent=pose.parent or last.parent)
        return self._last

    def _has_restarted(self, last: StampedPose, pose: StampedPose) -> bool:
        """A new publisher that jumps to the origin. A loop closure alone can do the jump."""
        known = self._known
        if time.monotonic() - self._heard_at >= _PAUSE or not known:
            self._known = self._publishers()
        self._heard_at = time.monotonic()
        if not self._known - known:
            return False
        before, now = pose_from_vector(last.vector), pose_from_vector(pose.vector)
        return bool(separation(now, np.eye(4)) < _NEAR_ORIGIN and separation(now, before) > _JUMP)
