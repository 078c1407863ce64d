"""Compressing a file's next scans on a second core, while the first describes and stores."""

from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor

from optmap_ros.recording.checking.watcher import Event
from optmap_ros.recording.scan import Scan
from optmap_ros.store.packing import pack

_AHEAD = 3


def _packed(event: Event) -> Event:
    if isinstance(event, Scan):
        return event._replace(packed=pack(event.points, event.pose))
    return event


class Packer:
    """Events leave in the order they came. Live, it does nothing: the core is the odometry's."""

    def __init__(self, is_live: bool) -> None:
        self._thread = None if is_live else ThreadPoolExecutor(1, "pack")
        self._held: deque[Future[Event]] = deque()

    def take(self, events: list[Event], flushes: bool = False) -> list[Event]:
        if not self._thread:
            return events
        self._held.extend(self._thread.submit(_packed, event) for event in events)
        due = len(self._held) - (0 if flushes else _AHEAD)
        return [self._held.popleft().result() for _ in range(due)]
