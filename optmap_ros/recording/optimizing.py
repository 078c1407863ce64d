"""The store's sink with loop closing and levelling as the scans come."""

import time
from collections.abc import Callable

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.settings import RecorderSettings
from optmap_ros.recording.gnss import GnssSink
from optmap_ros.recording.intake import Intake
from optmap_ros.recording.optimizer_process import Job, OptimizerProcess
from optmap_ros.recording.runs import Runs
from optmap_ros.sources.messages import CorrectedPath
from optmap_ros.store.scan_rows import StoredScans
from optmap_ros.store.writer import StoreWriter

_PERIOD = 1.0  # Seconds at least from one search to the next.
_REST = 10  # Times as long as it took to write the poses, so that scans keep most of this thread.
_LAST_SEARCH = 3.0  # Seconds at shutdown, of the 5 that launch allows by default.


class OptimizingSink(GnssSink):
    """The optimiser reads the store from another process, and this sink writes what it finds."""

    def __init__(
        self,
        intake: Intake,
        runs: Runs,
        settings: RecorderSettings,
        new_path: Callable[[], CorrectedPath | None],
    ) -> None:
        super().__init__(intake, runs, settings, new_path=lambda: self._screened(new_path()))
        self._map_frame, self._process = settings.map_frame, OptimizerProcess()
        self._remounts, self._due = 0, 0.0
        self._searched: tuple[Job, int] | None = None  # With how many scans.
        self.stopped_by = ""  # Why it has stood down.
        self.loops = 0
        # The odometry's frame and its pose in the maps', while there is one to publish.
        self.transform: tuple[str, Array] | None = None

    @property
    def _writer(self) -> StoreWriter:
        return self.runs.recording.writer

    def stand_down(self, cause: str) -> None:
        """For good. Any thread may call."""
        if not self.stopped_by:
            self.stopped_by, self.transform = cause, None
            self._tally.warn(f"optimize stands down: {cause}")

    def _screened(self, path: CorrectedPath | None) -> CorrectedPath | None:
        """A Path that only repeats the odometry would undo the optimisation."""
        if path and not self.stopped_by:
            if not self._writer.departs_from_odometry(path.trajectory):
                return None
            self.stand_down("the Path brings loop closures, and is followed instead")
        return path

    def remount(self, sensor: str, mount: Array) -> None:
        self._writer.undo_optimization()
        self._remounts += 1
        super().remount(sensor, mount)

    def tend(self, is_busy: bool) -> bool:
        has_more = super().tend(is_busy)
        self._optimize()
        return has_more

    def finish(self) -> None:
        try:
            super().finish()
            deadline = time.monotonic() + _LAST_SEARCH
            while time.monotonic() < deadline and (
                self._is_searching() or self._writer.resample(8)
            ):
                self._process.has_answered(0.05)
            if self._process.job and not self.stopped_by:
                self._tally.warn(
                    "the last scans were not searched for loops; `optmap optimize` does"
                )
        finally:
            self._process.close()

    def _is_searching(self) -> bool:
        self._due = 0.0
        self._optimize()
        return self._process.job is not None and not self.stopped_by

    def _optimize(self) -> None:
        writer, frame = self._writer, self._writer.meta.get("frame") or ""
        if frame == self._map_frame:
            self.stand_down(f"the poses are in {frame!r} already; to go on, set another map_frame")
        details = writer.meta.get("optimization", {})
        if self.stopped_by:
            self._process.close()
            if details.get("frame") == self._map_frame:  # Nothing makes that name true any more.
                self.commit()
                writer.undo_optimization()
            return
        if writer.committed_scans:
            # From the start, so that RViz keeps its frame.
            if details.get("frame") != self._map_frame:
                stored = StoredScans(writer.folder, every_row=True)
                self._write(stored.ids, stored.poses, details)
            self._exchange(Job(writer.folder, self._remounts))
        correction = np.eye(4) if writer.correction is None else writer.correction
        self.loops = writer.meta.get("optimization", {}).get("loops", 0)
        self.transform = (frame, correction) if frame and not self.stopped_by else None

    def _exchange(self, job: Job) -> None:
        """Take the optimiser's answer, and give it the scans that have come since."""
        process, state = self._process, (job, self._writer.committed_scans)
        try:
            if process.has_answered():
                asked, answer = process.job, process.answer()
                if answer and asked == job:
                    self._write(*answer)
            if not process.job and state != self._searched and time.monotonic() >= self._due:
                process.begin(job)
                self._searched, self._due = state, time.monotonic() + _PERIOD
        except (EOFError, OSError):
            self.stand_down("its process has ended; run `optmap optimize` on the store afterwards")

    def _write(self, ids: Array, poses: Array, details: dict[str, object]) -> None:
        self.commit()
        if not self.stopped_by:  # The commit may have followed a Path.
            started = time.monotonic()
            self._writer.set_optimized_poses(ids, poses, {**details, "frame": self._map_frame})
            self._due = max(self._due, started + _REST * (time.monotonic() - started))
