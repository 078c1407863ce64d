"""Telling from its poses when the odometry's node has been restarted."""

import math
import time
from collections.abc import Callable

from optmap_ros.core.errors import RejectedScanError
from optmap_ros.core.geometry import LEVER
from optmap_ros.sources.messages import StampedPose

_PAUSE = 0.3  # Seconds. No process restarts faster.
_NEAR_ORIGIN, _JUMP = 1.5, 0.5  # Metres, as `separation` gives them.
_ORIGIN = (0.0,) * 6 + (1.0,)


def _separation(first: tuple[float, ...], second: tuple[float, ...]) -> float:
    """`separation` without SciPy, which fails while another thread is importing torch."""
    dot = sum(a * b for a, b in zip(first[3:], second[3:], strict=True))
    cosine = dot / (math.hypot(*first[3:]) * math.hypot(*second[3:]))
    return math.dist(first[:3], second[:3]) + 2 * LEVER * math.sqrt(max(0, 1 - cosine**2))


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
        if not self._known - known or _separation(pose.vector, _ORIGIN) >= _NEAR_ORIGIN:
            return False
        return _separation(pose.vector, last.vector) > _JUMP
