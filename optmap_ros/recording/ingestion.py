"""Filling a store from a bag or a folder of scans."""

from collections import Counter
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from optmap_ros.core.errors import OptMapError
from optmap_ros.core.files import PathLike, user_path
from optmap_ros.core.progress import Progress, silently
from optmap_ros.core.stamps import SECOND, show_span
from optmap_ros.optimization.optimizer import Optimizer
from optmap_ros.optimization.optimizing import optimize_folder
from optmap_ros.optimization.survey import survey
from optmap_ros.recording.gnss import GnssSink
from optmap_ros.recording.input_files import open_input
from optmap_ros.recording.interpreting.units import Scale
from optmap_ros.recording.maintenance import settle, warnings_on
from optmap_ros.recording.runs import Runs
from optmap_ros.recording.tally import Tally
from optmap_ros.sources.source import Interpretation
from optmap_ros.store.summary import info


@dataclass
class IngestReport:
    store: str
    stored: int = 0
    already_stored: int = 0  # By an earlier ingest that this one resumed.
    skipped: Counter[str] = field(default_factory=Counter)  # By reason.
    unreadable: list[str] = field(default_factory=list)  # Each file's error.
    interrupted: bool = False
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # What puts the map in doubt.
    suspect: int = 0  # Scans of the store whose poses are doubted.

    @property
    def message(self) -> str:
        parts = [f"stored {self.stored:,} scans in {self.store}"]
        if self.already_stored:
            parts.append(f"{self.already_stored:,} were there already")
        return "; ".join([*parts, *self.notes])


def _skips(tally: Tally) -> list[str]:
    return [
        f"skipped {count:,} as {reason} ({tally.first_causes[reason]})"
        for reason, count in tally.dropped.items()
    ]


def _nothing_stored(tally: Tally, chosen: Interpretation) -> OptMapError:
    if list(tally.dropped) != ["no_pose"]:
        causes = "; ".join([*_skips(tally), *tally.unreadable[:1]])
        return OptMapError(f"no scan could be stored: {causes}")
    poses = f", the poses {show_span(p.stamp for p in chosen.poses)}" if chosen.poses else ""
    return OptMapError(
        "no cloud has a pose within --max-pose-gap: the clouds are stamped "
        f"{show_span(cloud.stamp for cloud in chosen.clouds)}{poses}"
    )


def _optimize_or_survey(
    folder: Path, optimize: bool, report: IngestReport, progress: Progress
) -> None:
    summary = info(folder)
    if optimize and summary.suspect < summary.scans:
        result = optimize_folder(folder, Optimizer(), progress)
        report.notes += [result.headline, *result.notes]
        report.warnings += result.warnings
    else:
        report.warnings += [finding.cause for finding in survey(folder)]
        if summary.fixes and not summary.georeference:
            report.notes.append(
                f"kept {summary.fixes:,} GNSS fixes, by which `optmap optimize` places the map"
            )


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
    point_scale: Scale = None,
    pose_scale: Scale = None,
    progress: Progress = silently,
    should_stop: Callable[[], bool] = lambda: False,
    optimize: bool = False,
    **settings: Any,
) -> IngestReport:
    """Store the scans that the store lacks. `settings` are the fields of `IngestSettings`.

    With `optimize`, it then closes the loops and levels the map; without, it warns if they need it.
    Files that cannot be read do not stop it; the report lists them. Raises if no scan is usable.
    """
    report = IngestReport(str(user_path(store)))
    stated = (poses, times, calib, quaternion_order, world_frame, odometry, point_scale, pose_scale)
    with open_input(source, *stated, **settings) as opened:
        stamps, fault = [cloud.stamp for cloud in opened.chosen.clouds], opened.fault
        span = range(min(stamps) - SECOND, max(stamps) + SECOND)
        with closing(Runs(user_path(store), opened.settings, stamps=span)) as runs:
            held_before, intake = len(runs.recording.writer), opened.intake()
            intake.fixes.extend(opened.source.fixes)
            sink, tally = GnssSink(intake, runs, opened.settings, fault), intake.tally
            try:  # If it is stopped, the scans that are held are left for a resumed ingest.
                report.interrupted = not opened.play(
                    intake, sink, progress, "Ingesting", should_stop
                )
            except OptMapError:
                sink.commit()
                raise
            if sink.commit(None if report.interrupted else opened.source.path) is None:
                tally.say("the Path's stamps miss the scans', so it corrected nothing")
            if not report.interrupted:
                sink.store_fixes()
            if not tally.stored + tally.resumed + report.interrupted:
                raise _nothing_stored(tally, opened.chosen)
            if held_before and not tally.resumed:
                tally.say(f"they join {held_before:,} others, whose frame they must share")
            if tally.repaired:
                tally.say(f"repaired the points of {tally.repaired:,} damaged scans")
            settle(runs.recording.writer, progress)
    report.stored, report.already_stored = tally.stored, tally.resumed
    report.skipped, report.unreadable = tally.dropped, tally.unreadable
    report.notes = [*opened.notes, *tally.notes, *_skips(tally)]
    report.warnings = [
        *opened.warnings,
        *tally.warnings,
        *(f"{text}; `--run` chooses among them" for text in tally.new_runs),
    ]
    for folder in runs.folders:
        report.suspect += info(folder).suspect
        report.warnings += warnings_on(folder)
        if not report.interrupted:
            _optimize_or_survey(folder, optimize, report, progress)
    if not report.interrupted:
        runs.recording.prepare_for_readers()
    return report
