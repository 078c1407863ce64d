"""The one way in: from the messages of a topic, a bag or a folder to scans, with no store."""

import time
from collections.abc import Callable, Iterable

from optmap_ros.core.arrays import Array
from optmap_ros.core.settings import IngestSettings
from optmap_ros.recording.deskewing import Deskewer
from optmap_ros.recording.filtering import Filters
from optmap_ros.recording.intake import Intake
from optmap_ros.recording.placing import Placer
from optmap_ros.recording.scan import Scan
from optmap_ros.sources.messages import Cloud, StampedPose

# A stream has paused after this many seconds, and this many of its last period, with no scan.
_QUIET, _QUIET_PERIODS, _LONGEST_PERIOD = 1.5, 3, 2.0


class Sink:
    """Where the scans go. Only `take` must be given. RejectedScanError drops a scan, counted."""

    def admit(self, scan: Scan) -> Scan:
        """Sees each scan once it is placed, before any more work is spent on it."""
        return scan

    def take(self, scan: Scan) -> None:
        raise NotImplementedError

    def flush(self, is_final: bool) -> None:
        """The input has paused or ended, so whatever waits for later scans should not."""

    def tend(self, is_busy: bool) -> bool:
        """Called between scans. Returns whether it has more to do when there is time."""
        return False

    def finish(self) -> None:
        """No more scans will come."""

    def remount(self, sensor: str, mount: Array) -> None:
        """The sensor's scans so far had another mount than this, which TF has now given."""

    def refutes_mount(self, sensor: str) -> bool:
        """Whether the scans show that the poses are the sensor's own, and not a body's."""
        return False


class FrontEnd:
    """Pairs, places, filters and deskews. Every step runs under the intake's error guard."""

    def __init__(
        self, intake: Intake, sink: Sink, settings: IngestSettings, computes_poses: bool = False
    ) -> None:
        self.intake, self.sink, self._guard = intake, sink, intake.guard
        self._placer = Placer(settings, intake, self._remount)
        self._filters = Filters(settings, intake.tally.say)
        self.deskewer = Deskewer(settings.deskew, intake.tally.say, computes_poses)
        self._paired_at, self._period = time.monotonic(), 0.0

    def step(self, patience: float = 0.0) -> bool:
        """Take the oldest cloud through every step. Returns whether there was one."""
        each, paired = self._guard.each, self.intake.pair(patience)
        scans = each(self._placer.place, paired)
        scans = each(self.sink.admit, scans)
        scans = each(self._filters.trim, scans)
        each(self.deskewer.hold, scans)
        self._pass_on(flushes=False)
        waited = time.monotonic() - self._paired_at
        has_paused = self.intake.is_live and waited > max(_QUIET, _QUIET_PERIODS * self._period)
        if paired:
            self._paired_at, self._period = self._paired_at + waited, min(waited, _LONGEST_PERIOD)
        elif has_paused or self.intake.is_closed:
            self.flush(is_final=self.intake.is_closed)
        self._guard.run(self._placer.reconsider_bodies, self.sink.refutes_mount)
        return bool(paired)

    def _pass_on(self, flushes: bool) -> None:
        scans = self._guard.each(self.deskewer.deskew, self.deskewer.release(flushes))
        self._guard.each(self.sink.take, scans)

    def flush(self, is_final: bool) -> None:
        """Deskewing and the sink hold scans while they lack evidence. Let those go too."""
        self._pass_on(flushes=True)
        self._guard.run(self.sink.flush, is_final)

    def _remount(self, sensor: str, mount: Array) -> None:
        self.flush(is_final=True)
        self.sink.remount(sensor, mount)
        self.deskewer.forget(sensor)

    def play(
        self,
        messages: Iterable[Cloud | StampedPose],
        should_stop: Callable[[], bool] = lambda: False,
    ) -> bool:
        """A file's. Returns whether it reached the end; if not, held scans stay held."""
        for message in messages:
            if should_stop():
                return False
            self.intake.add(message)
            self.step()
            self.sink.tend(is_busy=True)
        self.flush(is_final=True)
        return True
