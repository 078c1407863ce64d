"""Describing and compressing a file's next scans on other cores."""

from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor

from optmap_ros.descriptor.describer import Describer
from optmap_ros.recording.checking.checker import Event
from optmap_ros.recording.runs import Runs
from optmap_ros.recording.scan import Scan
from optmap_ros.store.packing import pack

_THREADS, _AHEAD = 2, 8
_DENSE = 20_000  # Points. For fewer, taking turns at Python costs more than threads save.


def _prepared(scan: Scan, describer: Describer) -> Event:
    descriptors = {describer.identity: describer.describe(scan.points)}
    return scan._replace(packed=pack(scan.cloud, scan.pose), descriptors=descriptors)


class Preparer:
    """Events leave in the order they came. Live, it does nothing: the cores are the robot's."""

    def __init__(self, runs: Runs, is_live: bool) -> None:
        self._runs, self._kept = runs, 0 if is_live else _AHEAD
        self._threads = ThreadPoolExecutor(_THREADS, "prepare")
        self._held: deque[Event | Future[Event]] = deque()

    def _begun(self, event: Event) -> Event | Future[Event]:
        recording = self._runs.recording
        if not self._kept or not isinstance(event, Scan) or len(event.points) < _DENSE:
            return event
        if recording.odometry_at(event.stamp, event.sensor) is None:  # Unless it is resumed.
            return self._threads.submit(_prepared, event, recording.describer)
        return event

    def take(self, events: list[Event], flushes: bool = False) -> list[Event]:
        self._held.extend(map(self._begun, events))
        due = (self._held.popleft() for _ in range(len(self._held) - self._kept * (not flushes)))
        return [each.result() if isinstance(each, Future) else each for each in due]
