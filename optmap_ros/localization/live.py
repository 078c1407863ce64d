"""The tracker on a live stream, where the newest scan matters more than every scan."""

import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from optmap_ros.core.arrays import Array
from optmap_ros.localization.tracker import Estimate, State, Tracker
from optmap_ros.recording.front_end import Sink
from optmap_ros.recording.scan import Scan

# Seconds. An estimate is not vouched for while the next scan takes this long, or none comes.
_SLOW_STEP, _STALE = 0.5, 3.0


class Outcome(NamedTuple):
    estimate: Estimate
    scan: Scan
    made_at: float


class LiveTracker(Sink):
    """The front end's thread does the work. Another may call `set_pose` and `current`."""

    def __init__(self, tracker: Tracker, announce: Callable[[Outcome], None]) -> None:
        self._tracker, self._announce = tracker, announce
        self._newest: dict[str, Scan] = {}  # Of each sensor, until it is tracked.
        self._given = deque[tuple[Array, bool]](maxlen=1)
        self._last: Outcome | None = None
        self._is_working, self._began = False, time.monotonic()
        self.release: Callable[[], None] = lambda: None  # The scans that the front end holds.
        self.tracked = self.skipped = 0

    def set_pose(self, body: Array, knows_height: bool) -> None:
        self._given.append((body, knows_height))

    def take(self, scan: Scan) -> None:
        self.skipped += scan.sensor in self._newest
        self._newest[scan.sensor] = scan

    def tend(self, is_busy: bool) -> bool:
        if is_busy and time.monotonic() - self._began < _STALE:
            return True  # A newer scan may be waiting.
        self.release()
        scans, self._newest = sorted(self._newest.values(), key=lambda scan: scan.stamp), {}
        for scan in scans:
            self._is_working, self._began = True, time.monotonic()
            try:
                self._track(scan)
            finally:
                self._is_working = False
        return False

    def _track(self, scan: Scan) -> None:
        if self._given:
            body, knows_height = self._given.pop()
            self._tracker.set_pose(body @ scan.mount, knows_height)
        self._last = Outcome(self._tracker.step(scan), scan, time.monotonic())
        self.tracked += 1
        self._announce(self._last)

    def current(self) -> Outcome | None:
        last, now = self._last, time.monotonic()
        if last and last.estimate.state == State.TRACKING:
            is_slow = self._is_working and now - self._began > _SLOW_STEP
            if is_slow or now - last.made_at > _STALE:
                cause = "the newest scan is still being checked" if is_slow else "no scans come"
                return last._replace(
                    estimate=last.estimate._replace(state=State.ODOMETRY, cause=cause)
                )
        return last
