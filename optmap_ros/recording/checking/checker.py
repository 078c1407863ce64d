"""The pipeline's check: scans in; scans, doubts and new runs out."""

from collections.abc import Callable, Iterable

from optmap_ros.matching.agreement import Sketch, sketch
from optmap_ros.recording.checking.consistency import ConsistencyMonitor
from optmap_ros.recording.checking.odometry_monitor import Event, NewRun, OdometryMonitor
from optmap_ros.recording.checking.recovery import Ahead
from optmap_ros.recording.scan import Scan
from optmap_ros.store.doubts import Doubt

JOINED = 7  # A store's last scans, from which the check carries on.


class Checker:
    """`stored` gives a few early scans and the last ones of the store that a scan carries on.

    `known_fault` is what a look ahead has found wrong with the whole input.
    """

    def __init__(
        self,
        ahead: Ahead,
        stored: Callable[[Scan], list[Scan]] = lambda scan: [],
        known_fault: str = "",
        is_continuous: bool = True,
    ) -> None:
        self._ahead, self._stored, self._known_fault = ahead, stored, known_fault
        self._is_continuous = is_continuous
        self._sketches: dict[int, Sketch] = {}  # Of the scans that are held, by their id.
        self._sensors: dict[str, ConsistencyMonitor] = {}
        self._run: tuple[int, int] | None = None
        self.restart()

    def restart(self, sensor: str = "") -> None:
        """Forget the scans so far, none of which may be held, but not other sensors' verdicts."""
        self._odometry, self._doubted = OdometryMonitor(self._ahead), Doubt(0, -1, "")
        self._sensors = {
            name: kept for name, kept in self._sensors.items() if sensor not in ("", name)
        }

    def advice_on(self, sensor: str) -> str:
        return self._sensors[sensor].advice if sensor in self._sensors else ""

    def take(self, scans: Iterable[Scan]) -> list[Event]:
        return [event for scan in scans for event in self._take(scan)]

    def flush(self, is_final: bool) -> list[Event]:
        events = self._compared(self._odometry.flush(is_final))
        return events + self._last_words() if is_final else events

    def _last_words(self) -> list[Event]:
        return [doubt for monitor in self._sensors.values() for doubt in monitor.finish()]

    def _take(self, scan: Scan) -> list[Event]:
        events: list[Event] = []
        if self._run is None and scan.run == (0, 0) and (stored := self._stored(scan)):
            sketched = [(earlier, sketch(earlier.points)) for earlier in stored]
            self._odometry.join(sketched, min(JOINED, len(stored)))
        elif (last := self._run or (0, 0)) != scan.run:
            was_requested = last[1] != scan.run[1]
            cause = "new_run was called" if was_requested else "the odometry restarted"
            events = [*self.flush(is_final=True), NewRun(cause, was_requested)]
            self.restart()
        self._run, self._sketches[id(scan)] = scan.run, sketch(scan.points)
        # Under poses that are wrong throughout, a jump means nothing.
        if self.advice_on(scan.sensor) or self._known_fault or not self._is_continuous:
            if self._odometry.leader == scan.sensor:
                events += self._compared(self._odometry.flush(is_final=True))
                self._odometry = OdometryMonitor(self._ahead)
            if not self._odometry.leader:
                return events + self._compared([scan])
        return events + self._compared(self._odometry.take(scan, self._sketches[id(scan)]))

    def _compared(self, events: list[Event]) -> list[Event]:
        compared: list[Event] = []
        for event in events:
            if isinstance(event, Scan):
                if (sensor := event.sensor) not in self._sensors:
                    self._sensors[sensor] = ConsistencyMonitor(sensor, self._known_fault)
                monitor, sketched = self._sensors[sensor], self._sketches.pop(id(event))
                monitor.name = sensor.rpartition(" ")[2] if len(self._sensors) > 1 else ""
                is_suspect = self._doubted.start <= event.stamp <= self._doubted.end
                compared += monitor.take(event, sketched, is_suspect)
            elif isinstance(event, NewRun):
                compared += self._last_words()
                self._sensors.clear()
            elif isinstance(event, Doubt):
                self._doubted = event
            else:
                for monitor in self._sensors.values():
                    monitor.interrupt()
            compared.append(event)
        return compared
