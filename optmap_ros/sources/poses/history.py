"""The poses of one frame in another, as they arrive."""

from bisect import bisect_left
from operator import attrgetter

from optmap_ros.core.arrays import Array
from optmap_ros.core.stamps import SECOND
from optmap_ros.core.trajectory import Trajectory
from optmap_ros.sources.messages import StampedPose, trajectory_of

STEP_BACK = SECOND // 4  # Less than this is a message out of order, not a new clock.
_STAMP = attrgetter("stamp")


class PoseHistory:
    """In order of stamp. Of poses that share one, the last counts. `limit` 0 keeps all."""

    def __init__(self, limit: int = 0) -> None:
        self.poses: list[StampedPose] = []
        self._limit = limit

    def step_back_to(self, stamp: int) -> int:
        """The nanoseconds by which a clock has stepped back. A zero stamp means 'not yet known'."""
        step = self.poses[-1].stamp - stamp if self.poses and stamp else 0
        return step if step > STEP_BACK else 0

    def add(self, pose: StampedPose) -> None:
        place = bisect_left(self.poses, pose.stamp, key=_STAMP)
        repeats = place < len(self.poses) and self.poses[place].stamp == pose.stamp
        self.poses[place : place + repeats] = [pose]
        if 0 < self._limit < len(self.poses):
            del self.poses[: self._limit // 4]

    def around(self, start: int, end: int) -> list[StampedPose]:
        """Those between two stamps, and the nearest on either side."""
        first, last = (bisect_left(self.poses, stamp, key=_STAMP) for stamp in (start, end))
        return self.poses[max(first - 1, 0) : last + 1]

    def trajectory(self, stamps: Array) -> Trajectory:
        """Enough of it to be read at these stamps."""
        poses = self.around(int(stamps.min()), int(stamps.max()))
        if len(poses) > 4 * len(stamps):
            poses = [pose for stamp in stamps.tolist() for pose in self.around(stamp, stamp)]
        return trajectory_of(poses)
