"""The sink that checks each scan and puts it in the store of its run, with the doubts about it."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import DamagedScanError, OptMapError, RejectedScanError
from optmap_ros.core.geometry import separation
from optmap_ros.core.settings import IngestSettings
from optmap_ros.core.stamps import show
from optmap_ros.recording.checking import remedies
from optmap_ros.recording.checking.checker import JOINED, Checker, Event, NewRun
from optmap_ros.recording.checking.store_check import stored_scan
from optmap_ros.recording.filtering import StationaryFilter
from optmap_ros.recording.front_end import Sink
from optmap_ros.recording.intake import Intake
from optmap_ros.recording.preparing import Preparer
from optmap_ros.recording.runs import Runs
from optmap_ros.recording.scan import Scan
from optmap_ros.select.spacing import evenly_spaced, metres_moved
from optmap_ros.sources.messages import CorrectedPath
from optmap_ros.store.doubts import Doubt
from optmap_ros.store.packing import pack
from optmap_ros.store.scan_rows import StoredScans

_SAME_POSE = 0.02  # Metres.
_RESAMPLED_AT_ONCE = 8
_FIELDS_NAMED = 30


class StoreSink(Sink):
    """`new_path` gives a loop-closed trajectory, once, when there is a new one.

    `known_fault` is what a look ahead has found wrong with the whole input.
    """

    def __init__(
        self,
        intake: Intake,
        runs: Runs,
        settings: IngestSettings,
        known_fault: str = "",
        new_path: Callable[[], CorrectedPath | None] = lambda: None,
    ) -> None:
        self._intake, self._tally, self.runs, self._new_path = intake, intake.tally, runs, new_path
        self._checker = Checker(intake.places_after, self._carried_on_by, known_fault)
        self._preparer = Preparer(runs, intake.is_live)
        self._stationary = StationaryFilter() if settings.skip_stationary else None
        self._checks_anew = not intake.is_live and not known_fault  # After a correction.
        self._stored_until = runs.recording.writer.newest_stamp
        self._heard: set[tuple[int, str]] = set()  # The scans so far of a file.
        self._run = (0, 0)  # The odometry's latest restart, and how many of them began a run.
        self._new_run: NewRun | None = None
        self._uncommitted = 0
        self._dropped_fields: set[str] = set()
        self._commit_failure: OptMapError | None = None

    def _is_stored(self, scan: Scan) -> bool | None:
        """None if no scan has its stamp, and False if one with another pose has."""
        stored = self.runs.recording.odometry_at(scan.stamp, scan.sensor)
        return None if stored is None else bool(separation(stored, scan.pose) <= _SAME_POSE)

    def admit(self, scan: Scan) -> Scan:
        """A resumed file goes through the steps again, so that they decide as they did."""
        key, (restarts, requests) = (scan.stamp, scan.sensor), scan.run
        if self._intake.is_live:
            is_duplicate = self._is_stored(scan)
            if is_duplicate and separation(scan.pose, scan.mount) > 2:  # All runs share the origin.
                self._run = (restarts, self._run[1])  # The same bag again is no new run.
        else:
            is_duplicate = key in self._heard
            self._heard.add(key)
        if is_duplicate:
            raise RejectedScanError("duplicate", f"two scans are stamped {show(scan.stamp)} s")
        self._name_dropped(scan.dropped_fields)
        self._run = (restarts, self._run[1] + (restarts != self._run[0]))
        return scan._replace(run=(self._run[1], requests))

    def _name_dropped(self, fields: tuple[str, ...]) -> None:
        new = [name for name in fields if name not in self._dropped_fields]
        if new := new[: _FIELDS_NAMED - len(self._dropped_fields)]:
            self._dropped_fields.update(new)
            self._tally.say(
                f"fields that are not kept: {', '.join(repr(name[:60]) for name in new)} "
                "(a store holds intensity, colour and whole-number labels)"
            )

    def take(self, scan: Scan) -> None:
        self._follow(self._preparer.take(self._checker.take([scan])))

    def flush(self, is_final: bool) -> None:
        self._follow(self._preparer.take(self._checker.flush(is_final), flushes=True))

    def tend(self, is_busy: bool) -> bool:
        recording, tally = self.runs.recording, self._tally
        if recording.commit_is_due and self.commit() is None and tally.is_recent("stored"):
            tally.note_fault("the Path's stamps miss the scans', so it corrects nothing")
        # Samples that a loop closure has outdated are refreshed in the gaps between scans.
        return not is_busy and recording.writer.resample(_RESAMPLED_AT_ONCE) > 0

    def finish(self) -> None:
        self._intake.guard.run(self.commit)
        if lost := max(self._tally.counts()["queued"], 0):
            reason = "write_failed" if self._commit_failure else "internal_error"
            self._tally.dropped[reason] += lost
            raise OptMapError(f"the last {lost:,} scans could not be stored: {self._tally.fault}")

    def refutes_mount(self, sensor: str) -> bool:
        return self._checker.advice_on(sensor) == remedies.NO_MOUNT.advice

    def _carried_on_by(self, scan: Scan) -> list[Scan]:
        """A few trusted scans from all over the store, then its last, if `scan` follows them."""
        recording = self.runs.recording
        if not recording.writer.committed_scans:
            return []
        stored, sensor = StoredScans(recording.folder), recording.sensor_number(scan.sensor)
        rows = np.flatnonzero((stored.sensors == sensor) & ~stored.suspect)
        if not len(rows) or self._is_stored(scan) is not None:
            return []
        spread = evenly_spaced(metres_moved(stored.odometry[rows, :3, 3]), min(len(rows), 12))
        with suppress(DamagedScanError):
            chosen = [rows[0], *rows[spread], *rows[-JOINED:]] if len(rows) > JOINED else rows
            return [
                stored_scan(stored, int(row), stored.odometry)._replace(sensor=scan.sensor)
                for row in chosen
            ]
        return []

    def _follow(self, events: list[Event]) -> None:
        for event in events:
            if isinstance(event, Scan):
                self._intake.guard.each(self._store, [event])
            else:
                self._intake.guard.run(self._note, event)

    def _note(self, event: NewRun | Doubt | str) -> None:
        if isinstance(event, NewRun):
            self._new_run = event
            self._begin_run()
        elif isinstance(event, Doubt):
            (writer := self.runs.recording.writer).doubt(event)
            is_of_stored = event.start <= self._stored_until
            if self._checks_anew and is_of_stored and writer.correction is not None:
                writer.await_check()  # This doubt is of the odometry, which has been corrected.
            self._tally.alarm(f"suspect scans: {event}" if event.cause else "")
        else:
            self._tally.say(event)

    def _begin_run(self) -> None:
        """Tried again before each scan, so that none goes into the wrong run if it fails."""
        if event := self._new_run:
            self.commit()
            if self.runs.start_new_run():
                text = f"{event.cause}, so a new run begins in {self.runs.recording.folder}"
                (self._tally.say if event.was_requested else self._tally.begin_run)(text)
            self._new_run = None

    def _store(self, scan: Scan) -> None:
        self._begin_run()
        if self._commit_failure:
            raise self._commit_failure
        if self._stationary:
            self._stationary.require_movement(scan)
        recording, is_stored = self.runs.recording, self._is_stored(scan)
        if is_stored is not None and not self._intake.is_live:
            if not is_stored:
                raise OptMapError(
                    f"{recording.folder} holds another run: its scan at {show(scan.stamp)} s has a "
                    "different pose; name a new store"
                )
            self._tally.resumed += 1
            self._tally.repaired += recording.writer.repair(scan.stamp, scan.sensor, scan.cloud)
            return
        packed = scan.packed or pack(scan.cloud, scan.pose)
        self.runs.require_room(len(packed.block), self.commit)
        recording.require_frame(scan.frame)
        recording.add_scan(scan._replace(packed=packed))
        self._uncommitted += 1
        self._tally.note("stored")

    def remount(self, sensor: str, mount: Array) -> None:
        self.commit()
        moved = self.runs.recording.remount(sensor, mount)
        self._checker.restart(sensor)
        if not self.runs.recording.writer.meta.get("doubts"):
            self._tally.alarm("")
        self._tally.say(
            f"the mount of {sensor} is now known, and its {moved} scans so far were put right"
        )

    def commit(self, path: CorrectedPath | None = None) -> int | None:
        """Follow the newest Path, and make the scans so far safe. See `StoreWriter.commit`."""
        try:
            if path := path or self._new_path():
                self.runs.recording.correct(*path, needs_check=self._checks_anew)
        except RejectedScanError as rejection:
            self._tally.ignore(rejection)
        try:
            moved = self.runs.recording.commit()
        except OptMapError as error:
            self._commit_failure = error
            raise
        self._tally.stored += self._uncommitted
        self._tally.corrected_scans += moved or 0
        self._uncommitted, self._commit_failure = 0, None
        return moved
