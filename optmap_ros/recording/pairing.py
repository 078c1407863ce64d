"""Giving each cloud the pose of its stamp, whichever of them arrives first."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import RejectedScanError
from optmap_ros.core.geometry import separation
from optmap_ros.core.stamps import SAME_INSTANT, SECOND, show
from optmap_ros.core.trajectory import Trajectory
from optmap_ros.sources.messages import Cloud, StampedPose, trajectory_of
from optmap_ros.sources.point_times import LONGEST_SWEEP
from optmap_ros.sources.poses.history import STEP_BACK, PoseHistory
from optmap_ros.sources.poses.transform_tree import TransformTree

POSES_KEPT = 30_000
_SWEEP = int(LONGEST_SWEEP * SECOND)
_FASTEST = 60.0  # Metres a second.
_GRACE = 2.0  # Seconds for one stream to follow another, as when stamps have stepped back.


@dataclass
class WaitingCloud:
    cloud: Cloud
    size: int
    arrived: float
    epoch: int = 0
    requested_run: int = 0


class Paired(NamedTuple):
    cloud: Cloud
    pose: Array
    source: StampedPose  # For its frames and its run.
    route: Trajectory | None = None  # Round the stamp, for a cloud whose points have times.
    requested_run: int = 0
    arrived: float = 0.0


def _unbroken(route: Trajectory, stamp: int, max_gap: float) -> Trajectory | None:
    """The part round a stamp with no jump, as a reset or a loop closure is no motion."""
    seconds = np.diff(route.stamps) / SECOND
    jumps = separation(route.poses[1:], route.poses[:-1], 4.0) > 0.3 + _FASTEST * seconds
    parts = np.cumsum(np.r_[0, jumps | (seconds > max_gap)])
    own = parts == parts[np.abs(route.stamps - stamp).argmin()]
    return Trajectory(route.stamps[own], route.poses[own]) if own.sum() > 1 else None


class Pairer:
    """Clouds leave in the order they came. An epoch is a stretch in which stamps go forward.

    With a `timeout` of 0, every pose is known before the first cloud, and nothing waits.
    """

    def __init__(self, max_gap: float, timeout: float) -> None:
        self.max_gap, self._timeout = max_gap, timeout
        self._clouds: deque[WaitingCloud] = deque()
        self._poses = {0: PoseHistory(POSES_KEPT if timeout else 0)}
        self._pose_epoch = self._cloud_epoch = 0
        self._stepped_at = 0.0
        self.bytes = self.requested_runs = 0
        self.cloud_stamp: int | None = None  # The newest of each.
        self.pose_stamp: int | None = None

    def __len__(self) -> int:
        return len(self._clouds)

    def add_pose(self, pose: StampedPose, now: float) -> int:
        """Returns the nanoseconds by which the clock has stepped back, usually 0."""
        history = self._poses[self._pose_epoch]
        if step := history.step_back_to(pose.stamp) if self._timeout else 0:
            self._poses = {self._pose_epoch: history, self._pose_epoch + 1: PoseHistory(POSES_KEPT)}
            self._pose_epoch, self._stepped_at = self._pose_epoch + 1, now
        self._poses[self._pose_epoch].add(pose)
        self.pose_stamp = self._poses[self._pose_epoch].poses[-1].stamp
        return step

    def add_cloud(self, cloud: Cloud, size: int, now: float) -> None:
        if self._timeout and cloud.stamp and (self.cloud_stamp or 0) - cloud.stamp > STEP_BACK:
            self._cloud_epoch, self._stepped_at = self._cloud_epoch + 1, now
        self.cloud_stamp = cloud.stamp
        self._clouds.append(WaitingCloud(cloud, size, now, self._cloud_epoch, self.requested_runs))
        self.bytes += size

    def drop_oldest(self) -> None:
        self.bytes -= self._clouds.popleft().size

    def next_pair(self, now: float) -> Paired | None:
        """The oldest cloud with its pose, or None if it must wait. Raises if it gets no pose."""
        if self._cloud_epoch != self._pose_epoch and now - self._stepped_at > _GRACE:
            # Only one stream stepped back: a stray message, or the other had not begun.
            self._cloud_epoch = self._pose_epoch
            for waiting in self._clouds:
                waiting.epoch = self._pose_epoch
        if not self._clouds:
            return None
        oldest = self._clouds[0]
        is_over = not self._timeout or oldest.epoch < self._pose_epoch == self._cloud_epoch
        waited = math.inf if is_over else now - oldest.arrived
        if waited <= self._timeout and not self._is_ready(oldest, waited):
            return None
        self.drop_oldest()
        paired = self._posed(oldest)._replace(
            requested_run=oldest.requested_run, arrived=oldest.arrived
        )
        if oldest.cloud.has_times:
            return paired._replace(
                route=_unbroken(self._route(oldest, paired), oldest.cloud.stamp, self.max_gap)
            )
        return paired

    def places_after(self, stamp: int) -> Iterator[tuple[int, Array]]:
        """The positions known ahead."""
        poses = self._poses[self._pose_epoch].around(stamp, 2**62)
        return ((pose.stamp, np.array(pose.vector[:3])) for pose in poses)

    @staticmethod
    def _needed_until(waiting: WaitingCloud, waited: float) -> int:
        """A sweep may end after its stamp, but a run's last one gets no later pose."""
        is_sweep = waiting.cloud.has_times and waited < _GRACE
        return waiting.cloud.stamp + (_SWEEP if is_sweep else -SAME_INSTANT)

    def _route(self, waiting: WaitingCloud, paired: Paired) -> Trajectory:
        stamp = waiting.cloud.stamp
        near = self._poses[waiting.epoch].around(stamp - _SWEEP, stamp + _SWEEP)
        return trajectory_of([pose for pose in near if pose.run == paired.source.run])

    def _is_ready(self, waiting: WaitingCloud, waited: float) -> bool:
        poses = self._poses.get(waiting.epoch, PoseHistory()).poses
        return bool(poses) and poses[-1].stamp >= self._needed_until(waiting, waited)

    def _posed(self, waiting: WaitingCloud) -> Paired:
        cloud, history = waiting.cloud, self._poses.get(waiting.epoch, PoseHistory())
        near = history.around(cloud.stamp - SAME_INSTANT, cloud.stamp - SAME_INSTANT)
        if not near or near[-1].stamp < cloud.stamp - SAME_INSTANT:
            raise RejectedScanError(
                "no_pose", f"no pose came for the cloud at {show(cloud.stamp)} s"
            )
        if not cloud.stamp and (self.pose_stamp or 0) > 1_000_000 * SECOND:
            raise RejectedScanError("zero_stamp", "the cloud's stamp is zero")
        before, after = near[0], near[-1]
        (pose,), (found,) = trajectory_of(near).at(np.array([cloud.stamp]), self.max_gap)
        if found and (before.run == after.run or after.stamp - cloud.stamp <= SAME_INSTANT):
            return Paired(cloud, pose, after)
        if before is after:
            raise RejectedScanError(
                "no_pose", f"the cloud at {show(cloud.stamp)} s is older than the poses"
            )
        raise RejectedScanError(
            "pose_gap" if self._timeout else "no_pose",
            f"the poses round the cloud at {show(cloud.stamp)} s are "
            f"{show(after.stamp - before.stamp)} s apart, across a restart or above max_pose_gap",
        )


class TfPairer(Pairer):
    """The poses are those of each cloud's frame in TF. An empty `world` is found there."""

    def __init__(self, max_gap: float, timeout: float, tree: TransformTree, world: str) -> None:
        super().__init__(max_gap, timeout)
        self._tree, self._world, self._body = tree, world, ""

    def _is_ready(self, waiting: WaitingCloud, waited: float) -> bool:
        cloud = waiting.cloud
        if not self._world and waited > _GRACE:  # By now a SLAM's map frame has shown itself too.
            self._world = next(iter(self._tree.worlds_of(cloud.frame)), "")
        if self._tree.known_until(self._world, cloud.frame) >= self._needed_until(waiting, waited):
            return True
        # A link that never changes may be sent seldom.
        return waited > _GRACE and self._lookup(cloud) is not None

    def places_after(self, stamp: int) -> Iterator[tuple[int, Array]]:
        until = self._tree.known_until(self._world, self._body)
        if not math.isfinite(until) or until <= stamp:
            return iter(())
        stamps = np.arange(stamp, int(until), max(SECOND // 10, (int(until) - stamp) // 20_000))
        poses, _ = self._tree.lookup(self._world, self._body, stamps)
        return zip(stamps.tolist(), poses[:, :3, 3], strict=True)

    def _route(self, waiting: WaitingCloud, paired: Paired) -> Trajectory:
        stamps = waiting.cloud.stamp + np.arange(-25, 26) * (_SWEEP // 25)
        poses, found = self._tree.lookup(self._world, waiting.cloud.frame, stamps, self.max_gap)
        return Trajectory(stamps[found], poses[found])

    def _lookup(self, cloud: Cloud) -> Array | None:
        stamps = np.array([cloud.stamp])
        (pose,), (found,) = self._tree.lookup(self._world, cloud.frame, stamps, self.max_gap)
        return pose if found else None

    def _posed(self, waiting: WaitingCloud) -> Paired:
        cloud, self._body = waiting.cloud, self._tree.body_of(waiting.cloud.frame)
        self._world = self._world or next(iter(self._tree.worlds_of(cloud.frame)), "")
        if (pose := self._lookup(cloud)) is None:
            raise RejectedScanError(
                "no_pose",
                f"TF does not place {cloud.frame!r} in {self._world or 'a world frame'} at "
                f"{show(cloud.stamp)} s",
            )
        return Paired(cloud, pose, StampedPose(cloud.stamp, (), self._world, cloud.frame))
