"""The queue between whatever yields messages and the front end."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import RejectedScanError
from optmap_ros.core.stamps import show
from optmap_ros.recording.guard import ErrorGuard
from optmap_ros.recording.pairing import POSES_KEPT, Paired, Pairer, TfPairer
from optmap_ros.recording.restarts import RestartDetector
from optmap_ros.recording.tally import Tally
from optmap_ros.sources.gnss import FixMessage
from optmap_ros.sources.messages import Cloud, StampedPose, Transforms
from optmap_ros.sources.poses.transform_tree import TransformTree


class Intake:
    """Clouds wait `timeout` seconds for their poses, in at most `room` bytes.

    With `tf_world`, empty or not, the poses come from TF. `first_room` is lent for the start, and
    is given back as the queue empties. `in_world` is what a look ahead has told of the points.
    """

    def __init__(
        self,
        max_gap: float,
        tf_world: str | None,
        timeout: float = 0,
        room: float = math.inf,
        first_room: float = 0,
        publishers: Callable[[], set[bytes]] = set,
        in_world: bool | None = None,
    ) -> None:
        self.tally, self.transforms = Tally(), TransformTree(limit=POSES_KEPT if timeout else 0)
        self.pairer = Pairer(max_gap, timeout)
        if tf_world is not None:
            self.pairer = TfPairer(max_gap, timeout, self.transforms, tf_world)
        self.is_live, self.is_closed, self.is_paused = bool(timeout), False, False
        self.in_world, self.guard = in_world, ErrorGuard(self.tally, self.is_live)
        self._room, self._usual_room = max(room, first_room), room
        self._restarts, self._changed = RestartDetector(publishers), threading.Condition()
        self.fixes = deque[FixMessage](maxlen=POSES_KEPT if timeout else None)  # For the sink.
        self.body = ""  # The poses' child frame, if they name it.

    @property
    def is_by_tf(self) -> bool:
        return isinstance(self.pairer, TfPairer)

    def add(self, message: Cloud | StampedPose | Transforms, size: int = 0) -> None:
        with self._changed:
            if isinstance(message, Cloud):
                self._add_cloud(message, size)
            elif isinstance(message, StampedPose):
                self._add_pose(message)
            else:
                self.transforms.add(message)
                if self.is_by_tf and not message.is_static:
                    self.tally.count_pose()
            if len(self.pairer):
                self._changed.notify()

    def _add_cloud(self, cloud: Cloud, size: int) -> None:
        self.tally.count_cloud(cloud.topic)
        if self.is_paused:
            self.tally.drop(RejectedScanError("paused", "the recorder is paused"))
            return
        self.pairer.add_cloud(cloud, size, time.monotonic())
        while self.pairer.bytes > self._room and len(self.pairer) > 1:
            self.pairer.drop_oldest()
            cause = "clouds come faster than they get poses or are stored, and fill queue_mb"
            self.tally.drop(RejectedScanError("queue_full", cause))

    def _add_pose(self, pose: StampedPose) -> None:
        try:
            pose = self._restarts.in_its_run(pose)
        except RejectedScanError as rejection:
            self.tally.ignore(rejection)
            return
        self.tally.count_pose()
        self.body = pose.child
        if step := self.pairer.add_pose(pose, time.monotonic()):
            self.tally.clock_steps += 1
            self.tally.warn(
                f"time stepped back by {show(step)} s, as when a bag loops; stored scans are "
                "kept, and clouds with their stamps are skipped as duplicates"
            )

    def pair(self, patience: float) -> list[Paired]:
        """The next cloud that has a pose, if any. Once closed, none means an empty queue."""
        with self._changed:
            self._room = min(self._room, self.pairer.bytes + self._usual_room)
            while True:
                paired, waiting = None, len(self.pairer)
                try:
                    paired = self.pairer.next_pair(math.inf if self.is_closed else time.monotonic())
                except Exception as error:
                    self.guard.count(error, costs_a_scan=len(self.pairer) < waiting)
                    if len(self.pairer) < waiting:
                        continue
                if paired or self.is_closed or not patience:
                    return [paired] if paired else []
                self._changed.wait(patience)
                patience = 0

    def places_after(self, stamp: int) -> Iterable[tuple[int, Array]]:
        with self._changed:
            return self.pairer.places_after(stamp)

    def pause(self, is_paused: bool) -> None:
        self.is_paused = is_paused

    def request_run(self) -> None:
        """For the clouds that come from now on."""
        with self._changed:
            self.pairer.requested_runs += 1

    def close(self) -> None:
        with self._changed:
            self.is_closed = True
            self._changed.notify()
