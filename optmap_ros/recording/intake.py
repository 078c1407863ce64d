"""The bounded queue between the thread that receives messages and the one that stores them."""

import math
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from optmap_ros.core.errors import RejectedScanError
from optmap_ros.core.geometry import pose_from_vector, separation
from optmap_ros.core.settings import RecorderSettings
from optmap_ros.core.stamps import show, stamp_of
from optmap_ros.recording.live_store import MB
from optmap_ros.recording.pairing import Paired, Pairer, WaitingCloud
from optmap_ros.recording.tally import Tally
from optmap_ros.sources.pose_messages import StampedPose

Log = Callable[[str], None]
_MESSAGE_OVERHEAD = 4096  # Bytes, so that empty clouds fill the queue too.
_PAUSE = 0.3  # Seconds. No process restarts faster.
_NEAR_ORIGIN, _JUMP = 1.5, 0.5  # Metres, as `separation` gives them.


class Intake:
    """`publishers` gives the ids of those that now publish poses."""

    def __init__(
        self, settings: RecorderSettings, publishers: Callable[[], set[bytes]], warn: Log
    ) -> None:
        self.tally = Tally()
        self.pairer = Pairer(settings.max_pose_gap, settings.pose_timeout)
        self.is_closed = False
        self._settings, self._publishers, self._warn = settings, publishers, warn
        self._changed = threading.Condition()
        self._known_publishers: set[bytes] = set()
        self._last_pose: StampedPose | None = None
        self._path: bytes | None = None
        self._last_pose_at = 0.0

    def add_cloud(self, message: Any) -> None:
        size = len(message.data) + _MESSAGE_OVERHEAD
        with self._changed:
            self.tally.received += 1
            self.tally.note("cloud")
            stamp = stamp_of(message.header.stamp)
            self.pairer.add_cloud(WaitingCloud(message, stamp, size, time.monotonic()))
            while self.pairer.bytes > self._settings.queue_mb * MB and len(self.pairer) > 1:
                self.pairer.drop_oldest()
                cause = "clouds come faster than they get poses or are stored, and fill queue_mb"
                self.tally.drop(RejectedScanError("queue_full", cause))
            self._changed.notify()

    def add_pose(self, pose: StampedPose) -> None:
        try:
            pose = self._in_its_run(pose)
        except RejectedScanError as rejection:
            self.tally.ignore(rejection)
            return
        with self._changed:
            self.tally.poses += 1
            self.tally.note("pose")
            step = self.pairer.add_pose(pose, time.monotonic())
            if len(self.pairer):
                self._changed.notify()
        if step:
            self.tally.clock_steps += 1
            self._warn(
                f"time stepped back by {show(step)} s, as when a bag loops; stored scans are "
                "kept, and clouds with their stamps are skipped as duplicates"
            )

    def _in_its_run(self, pose: StampedPose) -> StampedPose:
        if not pose.is_valid:
            raise RejectedScanError("bad_pose", "the pose holds NaN, infinity or a zero quaternion")
        last = self._last_pose or pose
        if not pose.stamp and last.stamp:
            return pose
        run = last.run + self._has_restarted(last, pose)
        if run == last.run and pose.parent and last.parent and pose.parent != last.parent:
            raise RejectedScanError(
                "other_frame",
                f"a pose is in the frame {pose.parent!r}, the others in {last.parent!r}",
            )
        self._last_pose = pose._replace(run=run, parent=pose.parent or last.parent)
        return self._last_pose

    def _has_restarted(self, last: StampedPose, pose: StampedPose) -> bool:
        """A new publisher that jumps to the origin. A loop closure alone can do the jump."""
        if time.monotonic() - self._last_pose_at < _PAUSE and self._known_publishers:
            self._last_pose_at = time.monotonic()
            return False
        known, self._known_publishers = self._known_publishers, self._publishers()
        self._last_pose_at = time.monotonic()
        if self._settings.append or not self._known_publishers - known:
            return False
        before, now = pose_from_vector(last.vector), pose_from_vector(pose.vector)
        return bool(separation(now, np.eye(4)) < _NEAR_ORIGIN and separation(now, before) > _JUMP)

    def add_path(self, serialised: bytes) -> None:
        """Each Path is whole, so only the newest is kept."""
        with self._changed:
            self._path = serialised

    def take_path(self) -> bytes | None:
        with self._changed:
            path, self._path = self._path, None
        return path

    def take_scan(self, patience: float) -> Paired | None:
        """The next cloud that has a pose. Once closed, None means that the queue is empty."""
        with self._changed:
            while True:
                try:
                    paired = self.pairer.next_pair(math.inf if self.is_closed else time.monotonic())
                except RejectedScanError as rejection:
                    self.tally.drop(rejection)
                    continue
                if paired or self.is_closed or not patience:
                    return paired
                self._changed.wait(patience)
                patience = 0

    def drop(self, rejection: RejectedScanError) -> None:
        with self._changed:
            self.tally.drop(rejection)

    def close(self) -> None:
        with self._changed:
            self.is_closed = True
            self._changed.notify()
