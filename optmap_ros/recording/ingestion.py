"""Filling a store from a bag or a folder of scans."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from optmap_ros.core.errors import OptMapError, RejectedScanError
from optmap_ros.core.files import PathLike, user_path
from optmap_ros.core.geometry import separation
from optmap_ros.core.points import measured_points
from optmap_ros.core.progress import Progress, silently
from optmap_ros.core.settings import IngestSettings
from optmap_ros.core.stamps import show
from optmap_ros.recording.maintenance import refresh_samples
from optmap_ros.recording.recording import Recording
from optmap_ros.sources.opening import open_source
from optmap_ros.sources.poses.kiss_odometry import KissOdometry
from optmap_ros.sources.scan_source import SourceOptions, SourceScan

_SAME_POSE = 0.02  # Metres.


@dataclass
class IngestReport:
    store: str
    stored: int = 0
    already_stored: int = 0  # By an earlier ingest that this one resumed.
    skipped: Counter[str] = field(default_factory=Counter)  # By reason.
    unreadable: list[str] = field(default_factory=list)  # Each file's error.
    interrupted: bool = False
    notes: list[str] = field(default_factory=list)

    @property
    def message(self) -> str:
        parts = [f"stored {self.stored:,} scans in {self.store}"]
        if self.already_stored:
            parts.append(f"{self.already_stored:,} were there already")
        return "; ".join([*parts, *self.notes])


class _Ingest:
    def __init__(self, recording: Recording, odometry: KissOdometry | None) -> None:
        self.report = IngestReport(str(recording.folder))
        self._recording, self._odometry = recording, odometry
        self._seen: set[int] = set()
        self._first_causes: dict[str, str] = {}

    def take(self, scan: SourceScan) -> None:
        try:
            self._store(scan)
        except RejectedScanError as rejection:
            self.report.skipped[rejection.reason] += 1
            self._first_causes.setdefault(rejection.reason, str(rejection))

    def _store(self, scan: SourceScan) -> None:
        if scan.stamp in self._seen:
            raise RejectedScanError("duplicate", f"two scans are stamped {show(scan.stamp)} s")
        points, pose = None, scan.pose
        stored_pose = self._recording.writer.odometry_at(scan.stamp)
        if self._odometry or (stored_pose is None and pose is not None):
            try:
                points = scan.read()
            except RejectedScanError:
                raise
            except OptMapError as error:
                self.report.unreadable.append(str(error))
                return
            if self._odometry:
                pose = self._odometry.register(measured_points(points))
        if pose is None:
            raise RejectedScanError("no_pose", f"no pose lies at or around {show(scan.stamp)} s")
        if stored_pose is not None:
            if separation(stored_pose, pose) > _SAME_POSE:
                raise OptMapError(
                    f"{self.report.store} holds another run: its scan at {show(scan.stamp)} s has "
                    "a different pose; name a new store"
                )
            self.report.already_stored += 1
        elif points is not None:
            if scan.mount is not None:
                self._recording.note_mount(scan.mount)
            self._recording.add(scan.stamp, points, pose, scan.in_world)
            self.report.stored += 1
        self._seen.add(scan.stamp)

    def skip_notes(self) -> list[str]:
        return [
            f"skipped {count:,} as {reason} ({self._first_causes[reason]})"
            for reason, count in self.report.skipped.items()
        ]


def ingest(
    source: PathLike,
    store: PathLike,
    *,
    poses: PathLike | None = None,
    times: PathLike | None = None,
    calib: PathLike | None = None,
    quaternion_order: str | None = None,
    world_frame: str | None = None,
    odometry: str | None = None,
    progress: Progress = silently,
    should_stop: Callable[[], bool] = lambda: False,
    **settings: Any,
) -> IngestReport:
    """Store the scans that the store lacks. `settings` are the fields of `IngestSettings`.

    Files that cannot be read do not stop it; the report lists them. Raises if no scan is usable.
    """
    chosen = IngestSettings(**settings)
    if odometry not in (None, "kiss-icp"):
        raise OptMapError(f"odometry must be kiss-icp, not {odometry!r}")
    if odometry and (poses or chosen.cloud_frame == "world"):
        raise OptMapError("--odometry is for sensor-frame scans with no --poses")
    kiss = KissOdometry() if odometry else None
    poses, times, calib = (user_path(file) if file else None for file in (poses, times, calib))
    options = SourceOptions(poses, times, calib, quaternion_order, world_frame, bool(kiss))
    with (
        open_source(user_path(source), options, chosen) as opened,
        Recording(store, chosen) as recording,
    ):
        recording.require_frame(opened.frame)
        job, held_before = _Ingest(recording, kiss), len(recording.writer)
        report = job.report
        for scan in progress(opened.scans, opened.total, "Ingesting"):
            if should_stop():
                report.interrupted = True
                return report
            job.take(scan)
            if recording.commit_is_due:
                recording.commit()
        report.notes = [*opened.notes, *job.skip_notes()]
        if not report.stored + report.already_stored:
            causes = "; ".join([*job.skip_notes(), *report.unreadable[:1]])
            raise OptMapError(f"no scan could be stored: {causes}")
        if held_before and not report.already_stored:
            report.notes.append(f"they join {held_before:,} others, whose frame they must share")
        if opened.corrected:
            recording.correct(opened.corrected, opened.corrected_frame)
        if recording.commit() is None:
            report.notes.append("the Path's stamps miss the scans', so it corrected nothing")
        refresh_samples(recording.writer, progress)
    return report
