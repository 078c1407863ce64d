"""The one way in: from the messages of a topic, a bag or a folder to a store."""

from collections.abc import Callable, Iterable
from typing import TypeVar

from optmap_ros.core.arrays import Array
from optmap_ros.core.settings import IngestSettings
from optmap_ros.recording import mounts
from optmap_ros.recording.checking import remedies
from optmap_ros.recording.checking.checker import Checker
from optmap_ros.recording.deskewing import Deskewer
from optmap_ros.recording.filtering import Filters
from optmap_ros.recording.intake import Intake
from optmap_ros.recording.placing import Placer
from optmap_ros.recording.preparing import Preparer
from optmap_ros.recording.runs import Runs
from optmap_ros.recording.scan import Scan
from optmap_ros.recording.storing import Storer

Given = TypeVar("Given")
Made = TypeVar("Made")


class Pipeline:
    """`known_fault` is what a look ahead has found wrong with the whole input."""

    def __init__(
        self,
        intake: Intake,
        runs: Runs,
        settings: IngestSettings,
        known_fault: str = "",
        computes_poses: bool = False,
    ) -> None:
        self.intake, self._filters = intake, Filters(settings)
        self._placer = Placer(settings, intake, self._remount)
        self.deskewer = Deskewer(settings.deskew, intake.tally.say, computes_poses)
        self.storer = Storer(intake, runs, self._filters.require_movement)
        self._checker = Checker(intake.places_after, self.storer.carried_on_by, known_fault)
        self._preparer = Preparer(runs, intake.is_live)

    def step(self, patience: float = 0.0) -> bool:
        """Take the oldest cloud through every step. Returns whether there was one."""
        paired = self.intake.pair(patience)
        scans = self._each(self._placer.place, paired)
        scans = self._each(self.storer.unless_stored, scans)
        scans = self._each(self._filters.trim, scans)
        scans = self.deskewer.take(scans)
        events = self._checker.take(scans)
        events = self._preparer.take(events)
        self._each(self.storer.describe_and_store, events)
        if not paired and self.intake.is_idle:
            self.flush(is_final=self.intake.is_closed)
        self._reconsider_bodies()
        return bool(paired)

    def flush(self, is_final: bool) -> None:
        """Deskewing and the check hold scans while they lack evidence. Store those too."""
        events = self._checker.take(self.deskewer.take([], flushes=True))
        events = self._preparer.take(events + self._checker.flush(is_final), flushes=True)
        self._each(self.storer.describe_and_store, events)

    def _each(self, step: Callable[[Given], Made], items: Iterable[Given]) -> list[Made]:
        """A scan that fails is counted, and the rest go on."""
        made = []
        for item in items:
            try:
                made.append(step(item))
            except Exception as error:
                self.intake.drop(
                    error, is_scan=isinstance(item, Scan) or step == self._placer.place
                )
        return made

    def _reconsider_bodies(self) -> None:
        """Poses that name no frame were taken as the body's, but may prove the sensor's own."""
        for sensor, basis in self._placer.bases.items():
            if (
                basis == mounts.GUESSED
                and self._checker.advice_on(sensor) == remedies.NO_MOUNT.advice
            ):
                self._placer.mounts.guesses_body = False

    def _remount(self, sensor: str, mount: Array) -> None:
        self.flush(is_final=True)
        self.storer.remount(sensor, mount)
        self._checker.restart()
        self.deskewer.forget(sensor)
