"""Filling a store from a bag or a folder of scans."""

from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

from optmap_ros.core.errors import OptMapError
from optmap_ros.core.files import PathLike, user_path
from optmap_ros.core.progress import Progress, silently
from optmap_ros.core.stamps import SECOND, show_span
from optmap_ros.recording.input_files import open_input
from optmap_ros.recording.maintenance import settle, warnings_on
from optmap_ros.recording.pipeline import Pipeline
from optmap_ros.recording.runs import Runs
from optmap_ros.recording.tally import Tally
from optmap_ros.sources.messages import Cloud, Keyframes, StampedPose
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


def _play(
    messages: Iterable[Cloud | StampedPose],
    path: Keyframes | None,
    pipeline: Pipeline,
    should_stop: Callable[[], bool],
) -> bool:
    """Returns whether it reached the end. If not, held scans are left for a resumed ingest."""
    intake, storer = pipeline.intake, pipeline.storer
    try:
        for message in messages:
            if should_stop():
                storer.commit()
                return False
            intake.add(message)
            pipeline.step()
            if storer.runs.recording.commit_is_due:
                storer.commit()
        pipeline.flush(is_final=True)
    except OptMapError:
        storer.commit()
        raise
    if path:
        intake.add(path)
    if storer.commit() is None:
        intake.tally.say("the Path's stamps miss the scans', so it corrected nothing")
    return True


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
    report = IngestReport(str(user_path(store)))
    stated = (poses, times, calib, quaternion_order, world_frame, odometry)
    with open_input(source, *stated, **settings) as opened:
        stamps, fault = [cloud.stamp for cloud in opened.chosen.clouds], opened.fault
        span = range(min(stamps) - SECOND, max(stamps) + SECOND)
        with closing(Runs(user_path(store), opened.settings, stamps=span)) as runs:
            held_before, intake = len(runs.recording.writer), opened.intake()
            pipeline = Pipeline(intake, runs, opened.settings, fault, opened.computes_poses)
            messages = opened.messages(progress, "Ingesting", lambda: pipeline.deskewer.finds_raw)
            report.interrupted = not _play(messages, opened.source.path, pipeline, should_stop)
            tally = intake.tally
            if not tally.stored + tally.resumed + report.interrupted:
                raise _nothing_stored(tally, opened.chosen)
            if held_before and not tally.resumed:
                tally.say(f"they join {held_before:,} others, whose frame they must share")
            settle(runs.recording.writer, tally.corrected_scans > 0 and not fault, progress)
    if not report.interrupted:
        runs.recording.prepare_for_readers()
    report.stored, report.already_stored = tally.stored, tally.resumed
    report.skipped, report.unreadable = tally.dropped, tally.unreadable
    report.notes = [*opened.notes, *tally.notes, *_skips(tally)]
    report.warnings = [
        *opened.warnings,
        *(f"{text}; `--run` chooses among them" for text in tally.new_runs),
    ]
    for folder in runs.folders:
        report.suspect += info(folder).suspect
        report.warnings += warnings_on(folder)
    return report
