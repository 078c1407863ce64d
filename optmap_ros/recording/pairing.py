"""Giving each cloud the pose of its stamp, whichever of them arrives first."""

from bisect import bisect_left
from collections import deque
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, NamedTuple

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import RejectedScanError
from optmap_ros.core.geometry import blend, pose_from_vector
from optmap_ros.core.stamps import SAME_INSTANT, SECOND, show
from optmap_ros.sources.pose_messages import StampedPose

_POSES_KEPT = 30_000
_STEP_BACK = SECOND // 4  # Less than this is a message out of order, not a new clock.
_GRACE = 2.0  # Seconds for the other stream to follow one whose stamps have stepped back.
_STAMP = attrgetter("stamp")


@dataclass
class WaitingCloud:
    message: Any
    stamp: int
    size: int
    arrived: float
    epoch: int = 0


class Paired(NamedTuple):
    cloud: WaitingCloud
    pose: Array
    source: StampedPose  # For its frames and its run.


class Pairer:
    """Clouds leave in the order they came. An epoch is a stretch in which stamps go forward."""

    def __init__(self, max_gap: float, timeout: float) -> None:
        self._max_gap, self._timeout = max_gap * SECOND, timeout
        self._clouds: deque[WaitingCloud] = deque()
        self._poses: dict[int, list[StampedPose]] = {0: []}
        self._pose_epoch = self._cloud_epoch = 0
        self._stepped_at = 0.0
        self.bytes = 0
        self.cloud_stamp: int | None = None  # The newest of each.
        self.pose_stamp: int | None = None

    def __len__(self) -> int:
        return len(self._clouds)

    def add_pose(self, pose: StampedPose, now: float) -> int:
        """Returns the nanoseconds by which the clock has stepped back, usually 0."""
        poses = self._poses[self._pose_epoch]
        # A zero stamp means 'not yet known'. It neither steps the clock back nor is interpolated.
        step = poses[-1].stamp - pose.stamp if poses and pose.stamp else 0
        if step > _STEP_BACK:
            self._poses = {self._pose_epoch: poses, self._pose_epoch + 1: []}
            self._pose_epoch, self._stepped_at = self._pose_epoch + 1, now
            poses = self._poses[self._pose_epoch]
        place = bisect_left(poses, pose.stamp, key=_STAMP)
        repeats = place < len(poses) and poses[place].stamp == pose.stamp
        poses[place : place + repeats] = [pose]
        if len(poses) > _POSES_KEPT:
            del poses[: _POSES_KEPT // 4]
        self.pose_stamp = poses[-1].stamp
        return step if step > _STEP_BACK else 0

    def add_cloud(self, cloud: WaitingCloud) -> None:
        if cloud.stamp and self.cloud_stamp and self.cloud_stamp - cloud.stamp > _STEP_BACK:
            self._cloud_epoch, self._stepped_at = self._cloud_epoch + 1, cloud.arrived
        self.cloud_stamp = cloud.stamp
        cloud.epoch = self._cloud_epoch
        self._clouds.append(cloud)
        self.bytes += cloud.size

    def drop_oldest(self) -> WaitingCloud:
        self.bytes -= self._clouds[0].size
        return self._clouds.popleft()

    def next_pair(self, now: float) -> Paired | None:
        """The oldest cloud with its pose, or None if it must wait. Raises if it gets no pose."""
        if self._cloud_epoch != self._pose_epoch and now - self._stepped_at > _GRACE:
            # Only one stream stepped back: a stray message, or the other had not begun.
            self._cloud_epoch = self._pose_epoch
            for waiting in self._clouds:
                waiting.epoch = self._pose_epoch
        if not self._clouds:
            return None
        cloud = self._clouds[0]
        poses = self._poses.get(cloud.epoch, [])
        place = bisect_left(poses, cloud.stamp - SAME_INSTANT, key=_STAMP)
        if place < len(poses):
            return self._posed(
                self.drop_oldest(), poses[place - 1] if place else None, poses[place]
            )
        is_over = cloud.epoch < self._pose_epoch == self._cloud_epoch
        if is_over or now - cloud.arrived > self._timeout:
            self.drop_oldest()
            raise RejectedScanError(
                "no_pose", f"no pose came for the cloud at {show(cloud.stamp)} s"
            )
        return None

    def _posed(self, cloud: WaitingCloud, before: StampedPose | None, after: StampedPose) -> Paired:
        if not cloud.stamp and (self.pose_stamp or 0) > 1_000_000 * SECOND:
            raise RejectedScanError("zero_stamp", "the cloud's stamp is zero")
        if after.stamp - cloud.stamp <= SAME_INSTANT:
            return Paired(cloud, pose_from_vector(after.vector), after)
        if before is None or not before.stamp:
            raise RejectedScanError(
                "no_pose", f"the cloud at {show(cloud.stamp)} s is older than the poses"
            )
        gap = after.stamp - before.stamp
        if gap > self._max_gap or before.run != after.run:
            raise RejectedScanError(
                "pose_gap",
                f"the poses round the cloud at {show(cloud.stamp)} s are {show(gap)} s apart, "
                "across a restart or above max_pose_gap",
            )
        ends = pose_from_vector(before.vector), pose_from_vector(after.vector)
        return Paired(cloud, blend(*ends, (cloud.stamp - before.stamp) / gap), after)
