"""The one way in: from the messages of a topic, a bag or a folder to a store."""

from collections.abc import Callable, Iterable
from typing import TypeVar

from optmap_ros.core.errors import OptMapError, RejectedScanError
from optmap_ros.core.geometry import separation
from optmap_ros.core.settings import IngestSettings
from optmap_ros.core.stamps import show
from optmap_ros.recording.intake import Intake
from optmap_ros.recording.placing import Placer
from optmap_ros.recording.recording import Scan
from optmap_ros.recording.runs import Runs

Given = TypeVar("Given")
Made = TypeVar("Made")
_SAME_POSE = 0.02  # Metres.


class Pipeline:
    def __init__(self, intake: Intake, runs: Runs, settings: IngestSettings) -> None:
        self.intake, self.runs, self.tally = intake, runs, intake.tally
        self._placer = Placer(settings, intake)
        self._seen: set[int] = set()  # A file's stamps so far.
        self._run = self._uncommitted = 0
        self._commit_failure: OptMapError | None = None

    def step(self, patience: float = 0.0) -> bool:
        """Take the oldest cloud through every step. Returns whether there was one."""
        paired = self.intake.pair(patience)
        scans = self._each(self._placer.place, paired)
        self._each(self._describe_and_store, scans)
        return bool(paired)

    def _each(self, step: Callable[[Given], Made], items: Iterable[Given]) -> list[Made]:
        """A scan that fails is counted, and the rest go on."""
        made = []
        for item in items:
            try:
                made.append(step(item))
            except Exception as error:
                self.intake.drop(error)
        return made

    def _describe_and_store(self, scan: Scan) -> None:
        if self._commit_failure:
            raise self._commit_failure
        may_resume = not self.intake.is_live and scan.stamp not in self._seen
        self._seen.update([scan.stamp] * may_resume)
        stored = self.runs.recording.writer.odometry_at(scan.stamp)
        if stored is not None and separation(stored, scan.pose) <= _SAME_POSE:
            if separation(scan.pose, scan.mount) > 2:  # All runs agree at the origin.
                self._run = scan.run  # The same bag again is no new run.
            if may_resume:
                self.tally.resumed += 1
                return
            raise RejectedScanError(
                "duplicate", f"the scan at {show(scan.stamp)} s is already stored"
            )
        if scan.run != self._run:
            self.commit()
            self._run = scan.run
            if self.runs.start_new_run():
                self.tally.warn(
                    f"the odometry restarted, so a new run begins in {self.runs.recording.folder}"
                )
        elif stored is not None and may_resume:
            raise OptMapError(
                f"{self.runs.recording.folder} holds another run: its scan at {show(scan.stamp)} s "
                "has a different pose; name a new store"
            )
        self.runs.require_room(scan)
        self.runs.recording.require_frame(scan.frame)
        self.runs.recording.add_scan(scan)
        self._uncommitted += 1
        self.tally.note("stored")

    def commit(self) -> int | None:
        """Follow the newest Path, and make the scans so far safe. See `StoreWriter.commit`."""
        try:
            if path := self.intake.take_path():
                self.runs.recording.correct(*path)
        except RejectedScanError as rejection:
            self.tally.ignore(rejection)
        try:
            moved = self.runs.recording.commit()
        except OptMapError as error:
            self._commit_failure = error
            raise
        self.tally.stored += self._uncommitted
        self.tally.corrected_scans += moved or 0
        self._uncommitted, self._commit_failure = 0, None
        return moved
