"""The queue between whatever yields messages and the pipeline."""

import math
import threading
import time
import traceback
from collections.abc import Callable, Iterable

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError, RejectedScanError
from optmap_ros.core.geometry import pose_from_vector, separation
from optmap_ros.core.settings import IngestSettings
from optmap_ros.core.stamps import show
from optmap_ros.recording.pairing import POSES_KEPT, Paired, Pairer, TfPairer
from optmap_ros.recording.tally import Tally
from optmap_ros.sources.messages import Cloud, Keyframes, StampedPose, Transforms, parse_path
from optmap_ros.sources.poses.transform_tree import TransformTree
from optmap_ros.sources.source import Interpretation

_PATH_STAMP_END = 12  # A serialised Path's bytes up to the end of its header's stamp.
_QUIET = 1.5  # Seconds.
_PAUSE = 0.3  # Seconds. No process restarts faster.
_NEAR_ORIGIN, _JUMP = 1.5, 0.5  # Metres, as `separation` gives them.


class Intake:
    """Clouds wait `timeout` seconds for their poses, in at most `room` bytes.

    With `tf_world`, empty or not, the poses come from TF.
    """

    def __init__(
        self, max_gap: float, tf_world: str | None, timeout: float = 0, room: float = math.inf
    ) -> None:
        self.tally, self.transforms = Tally(), TransformTree(limit=POSES_KEPT if timeout else 0)
        self.pairer = Pairer(max_gap, timeout)
        if tf_world is not None:
            self.pairer = TfPairer(max_gap, timeout, self.transforms, tf_world)
        self.is_live, self.is_closed, self.needs_tf = bool(timeout), False, tf_world is not None
        self.is_by_tf, self.is_paused = tf_world is not None, False
        self.in_world: bool | None = None  # Whether the points are, where a look ahead has told.
        self._paired_at, self._pace = time.monotonic(), 0.0
        self.publishers: Callable[[], set[bytes]] = set  # The ids of those that now send poses.
        self.room = self._usual_room = (
            room  # More may be lent for a start. It shrinks as it empties.
        )
        self._changed = threading.Condition()
        self._known_publishers: set[bytes] = set()
        self._last_pose: StampedPose | None = None
        self._path: bytes | Keyframes | None = None
        self._cloud_frame = ""
        self._followed_path, self._last_pose_at = b"", 0.0

    @classmethod
    def ahead_of(
        cls,
        reading: Interpretation,
        transforms: Iterable[Transforms],
        settings: IngestSettings,
        computes_poses: bool = False,
    ) -> "Intake":
        """A file can be read ahead, so all but its clouds come first."""
        by_tf = not reading.poses and not computes_poses
        intake = cls(settings.max_pose_gap, reading.world_frame if by_tf else None)
        intake.in_world = reading.in_world
        for message in transforms:
            intake.add(message)
        for pose in sorted(reading.poses, key=lambda pose: pose.stamp):
            intake.add(pose)
        return intake

    def add(
        self, message: Cloud | StampedPose | Transforms | Keyframes | bytes, size: int = 0
    ) -> None:
        """Bytes are a serialised Path. Each is whole, so only the newest is kept."""
        with self._changed:
            if isinstance(message, Cloud):
                self._add_cloud(message, size)
            elif isinstance(message, StampedPose):
                self._add_pose(message)
            elif isinstance(message, Transforms):
                self.transforms.add(message)
                if self.is_by_tf and not message.is_static:
                    self.tally.poses += 1
                    self.tally.note("pose")
            else:
                self._path = message
            if len(self.pairer):
                self._changed.notify()

    def _add_cloud(self, cloud: Cloud, size: int) -> None:
        self.tally.received += 1
        self.tally.note("cloud")
        self.tally.note(cloud.topic)
        self._cloud_frame = cloud.frame
        if self.is_paused:
            self.tally.drop(RejectedScanError("paused", "the recorder is paused"))
            return
        self.pairer.add_cloud(cloud, size, time.monotonic())
        while self.pairer.bytes > self.room and len(self.pairer) > 1:
            self.pairer.drop_oldest()
            cause = "clouds come faster than they get poses or are stored, and fill queue_mb"
            self.tally.drop(RejectedScanError("queue_full", cause))

    def _add_pose(self, pose: StampedPose) -> None:
        try:
            pose = self._in_its_run(pose)
        except RejectedScanError as rejection:
            self.tally.ignore(rejection)
            return
        self.tally.poses += 1
        self.tally.note("pose")
        if step := self.pairer.add_pose(pose, time.monotonic()):
            self.tally.clock_steps += 1
            self.tally.warn(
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
        known, self._known_publishers = self._known_publishers, self.publishers()
        self._last_pose_at = time.monotonic()
        if not self._known_publishers - known:
            return False
        before, now = pose_from_vector(last.vector), pose_from_vector(pose.vector)
        return bool(separation(now, np.eye(4)) < _NEAR_ORIGIN and separation(now, before) > _JUMP)

    def foresee_tf(self) -> None:
        """While no pipeline runs to find it out: a moving mount must be heard from the start."""
        with self._changed:
            pose, frame = self._last_pose, self._cloud_frame
            if pose and pose.child and frame not in ("", pose.parent, pose.child):
                self.needs_tf |= frame not in self.transforms.routes_from(pose.child)

    def take_path(self) -> Keyframes | None:
        with self._changed:
            path, self._path = self._path, None
        if not isinstance(path, bytes):
            return path
        followed, self._followed_path = self._followed_path, path[_PATH_STAMP_END:]
        return None if followed == self._followed_path else parse_path(path)

    def pair(self, patience: float) -> list[Paired]:
        """The next cloud that has a pose, if any. Once closed, none means an empty queue."""
        with self._changed:
            self.room = min(self.room, self.pairer.bytes + self._usual_room)
            while True:
                try:
                    paired = self.pairer.next_pair(math.inf if self.is_closed else time.monotonic())
                except RejectedScanError as rejection:
                    self.tally.drop(rejection)
                    continue
                if paired:
                    now = time.monotonic()
                    self._paired_at, self._pace = now, min(now - self._paired_at, 2.0)
                if paired or self.is_closed or not patience:
                    return [paired] if paired else []
                self._changed.wait(patience)
                patience = 0

    @property
    def is_idle(self) -> bool:
        """Whether more scans are not to be waited for."""
        is_quiet = time.monotonic() - self._paired_at > max(_QUIET, 3 * self._pace)
        return self.is_closed or (self.is_live and is_quiet)

    def places_after(self, stamp: int) -> Iterable[tuple[int, Array]]:
        with self._changed:
            return self.pairer.places_after(stamp)

    def request_run(self) -> None:
        """For the clouds that come from now on."""
        with self._changed:
            self.pairer.requested_runs += 1

    def drop(self, error: Exception, is_scan: bool = True) -> None:
        """Count a scan as lost. A file can be read again, so there a worse failure is raised."""
        if not isinstance(error, RejectedScanError):
            if not self.is_live:
                raise error
            if not isinstance(error, OptMapError):
                self.tally.warn(traceback.format_exc())
            reason = "write_failed" if isinstance(error, OptMapError) else "internal_error"
            error = RejectedScanError(reason, str(error))
        with self._changed:
            if is_scan:
                self.tally.drop(error)
            else:
                self.tally.note_fault(str(error))

    def close(self) -> None:
        with self._changed:
            self.is_closed = True
            self._changed.notify()
