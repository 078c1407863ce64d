"""A folder of scans as a source: each way to give its files their poses and times."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from optmap_ros.core.errors import OptMapError, RejectedScanError
from optmap_ros.core.settings import IngestSettings
from optmap_ros.core.stamps import SAME_INSTANT, SECOND
from optmap_ros.sources.columns import xyzi
from optmap_ros.sources.field_columns import dropped_names, kept_fields
from optmap_ros.sources.folders.association import (
    Association,
    Scans,
    associations,
    first_numbers,
    lines_from,
    numbers_in_names,
)
from optmap_ros.sources.folders.pose_search import find_pose_file
from optmap_ros.sources.folders.saved_run import SavedRun
from optmap_ros.sources.folders.scan_files import (
    FieldReader,
    a_few,
    field_reader,
    stamps_in_names,
)
from optmap_ros.sources.messages import Cloud, Sweep, stamped_poses
from optmap_ros.sources.point_times import TIME_NAMES, sweep_times
from optmap_ros.sources.poses.pose_files import read_times
from optmap_ros.sources.poses.pose_interpretations import PoseInterpretation, pose_interpretations
from optmap_ros.sources.poses.pose_table import PoseTable
from optmap_ros.sources.source import Interpretation, Source, SourceOptions

_ASSUMED_PERIOD = SECOND // 10
_COARSE = 0.01  # Metres between one float32 and the next, from 131 km out.


def _sweep(read: FieldReader, file: Path, stamp: int) -> Sweep:
    try:
        fields = read(file)
    except OptMapError as error:
        raise RejectedScanError("unreadable", str(error)) from error
    times = next((values for name, values in fields.items() if name.lower() in TIME_NAMES), None)
    times, (kept, used) = None if times is None else sweep_times(times, stamp), kept_fields(fields)
    return Sweep(xyzi(fields), times, kept, dropped_names(fields, used))


def _lost_precision(sweep: Sweep) -> float:
    """The step to which far coordinates were rounded by being float32, else 0."""
    points = sweep.points[:, :3]
    far = points[(np.abs(points) > _COARSE * 2**23) & (np.abs(points) < 1e8)]
    if 4 * len(far) < np.count_nonzero(np.nan_to_num(points)) or len(far) < 100:
        return 0.0
    steps = np.spacing(np.abs(far).astype(np.float32))
    # An ascii file has them rounded once more.
    is_rounded = np.abs(far - far.astype(np.float32)) <= steps / 8
    return float(steps.max()) if steps.max() > _COARSE and is_rounded.mean() > 0.7 else 0.0


class _Clouds:
    """One for each file, so that all interpretations share its `read`."""

    def __init__(self, run: SavedRun, source: Source) -> None:
        self._read = run.read or field_reader(run.files, source.notes)
        self._made: dict[Path, Cloud] = {}
        samples = []
        for file in a_few(run.files, 3):
            with suppress(OptMapError):
                samples.append(_sweep(self._read, file, 0))
        self._have_times = any(sweep.times is not None for sweep in samples)
        if step := max(map(_lost_precision, samples), default=0):
            source.warnings.append(
                f"the scans are float32 and far from their origin, so they are rounded to "
                f"{step:.2g} m; save them as float64 or LAS, or in the sensor's frame"
            )

    def of(self, file: Path, stamp: int) -> Cloud:
        cloud = Cloud(stamp, partial(_sweep, self._read, file, stamp), has_times=self._have_times)
        return self._made.setdefault(file, cloud)._replace(stamp=stamp)


def _distinct(stamps: list[int], notes: list[str]) -> list[int]:
    taken: dict[int, None] = {}
    last_given: dict[int, int] = {}
    for stamp in stamps:
        given = last_given.get(stamp, stamp)
        while given in taken:
            given += 10 * SAME_INSTANT
        taken[given], last_given[stamp] = None, given
    if list(taken) != stamps:
        notes.append("scans that share a time were set 10 microseconds apart")
    return list(taken)


def _pose_interpretations(
    run: SavedRun, options: SourceOptions, settings: IngestSettings, source: Source
) -> list[PoseInterpretation]:
    poses = options.poses or run.poses or find_pose_file(run.homes, run.files[0].parent)
    if not isinstance(poses, Path):
        return [PoseInterpretation(poses(source.warnings))]
    if not options.poses and poses.name != "poses.txt":
        source.notes.append(f"the poses are those in {poses}")
    ways = pose_interpretations(poses, options, run.calib)
    if run.mounted and not settings.sensor_pose:
        return [mounted for way in ways for mounted in run.mounted(way)]
    return ways


def _timed_scans(
    run: SavedRun, options: SourceOptions, table: PoseTable | None, source: Source
) -> tuple[Scans, list[int] | None]:
    """The scans, and the poses' times if a file of times proves to be for those."""
    stamps, held = stamps_in_names(run.files), len(run.files)
    scans = Scans(run.files, stamps, None if stamps else numbers_in_names(run.files))
    # Another's poses need not have a line for each number.
    is_own = not options.poses or options.poses.parent in run.files[0].parents[:2]
    is_own = is_own or bool(table and table.is_kitti and table.frames)
    scans = scans._replace(is_numbered=run.is_numbered and is_own)
    has_own = table and table.stamps and not table.frames and len(table.poses) == held
    if not (file := options.times or (None if has_own else run.times)):
        return scans, None
    times = read_times(file)
    scans = scans._replace(saved=len(times))
    if len(times) == held:
        return scans._replace(stamps=times), None
    if table and len(times) == len(table.poses) and not (table.is_kitti and table.frames):
        return scans, times
    for first in first_numbers(scans, len(times)):
        if (lines := lines_from(first, scans, len(times))) and scans.numbers:
            if len(lines) < held:
                source.warnings.append(f"{held - len(lines):,} scans have no line in {file}")
            files, numbers = [run.files[n] for n in lines], [scans.numbers[n] for n in lines]
            stamps = [times[line] for line in lines.values()]
            return scans._replace(files=files, numbers=numbers, stamps=stamps), None
    if table and table.stamps and len(table.poses) == held and not options.times:
        return scans._replace(saved=0), None
    raise OptMapError(f"{file} has {len(times)} times for {held} scans; --times takes one a scan")


def _interpretation(
    scans: Scans, clouds: _Clouds, table: PoseTable | None, link: Association
) -> Interpretation:
    lines, notes = link.lines or {n: n for n in range(len(scans.files))}, []
    if scans.stamps:
        stamps = [scans.stamps[place] for place in lines]
    elif table and table.stamps:
        stamps = [table.stamps[line] for line in lines.values()]
    else:
        stamps = [line * _ASSUMED_PERIOD for line in lines.values()]
        notes.append("the scans have no usable times, so they are 0.1 s apart from 0; see --times")
    stamps = _distinct(stamps, notes)
    if left_out := [file for place, file in enumerate(scans.files) if place not in lines]:
        notes.append(f"{len(left_out):,} scans have no pose and were left out: {left_out[0].name}")
    poses = []
    if table and link.lines:
        poses = stamped_poses(stamps, table.poses[list(lines.values())])
        if unused := len(table.poses) - len(lines):
            notes.append(f"{unused:,} poses have no scan; the rest were paired by name or number")
        elif scans.lacks_a_few and not (table.files or left_out):
            notes.append("the scans' numbers have a gap, and the poses were taken line by line")
    elif table and table.stamps:
        poses = stamped_poses(table.stamps, table.poses)
    made = [clouds.of(scans.files[place], at) for place, at in zip(lines, stamps, strict=True)]
    return Interpretation(made, poses, notes=notes)


def _described(way: Interpretation, posed: PoseInterpretation, link: Association) -> Interpretation:
    _, name, flag, notes, is_allowed, is_guess = posed.then(
        PoseInterpretation(posed.table, link.name, "", tuple(way.notes), is_guess=link.is_guess)
    )
    return replace(way, notes=notes, name=name, flag=flag, is_allowed=is_allowed, is_guess=is_guess)


def _posed(
    run: SavedRun, options: SourceOptions, settings: IngestSettings, source: Source
) -> list[Interpretation]:
    ways = _pose_interpretations(run, options, settings, source)
    scans, times = _timed_scans(run, options, ways[0].table, source)
    if times:
        ways = [way._replace(table=replace(way.table, stamps=times, frames=None)) for way in ways]
    table, held = ways[0].table, len(scans.files)
    found = associations(scans, table, settings.max_pose_gap)
    if len(found) == 1:
        found = [found[0]._replace(name="")]
    missing = held - len(found[0].lines or scans.files)
    if missing > max(5, held // 10) and not table.frames:  # More than await an optimisation.
        source.warnings.append(f"only {held - missing:,} of the {held:,} scans have a pose")
    clouds = _Clouds(run, source)
    return [
        _described(_interpretation(scans, clouds, way.table, link), way, link)
        for link in found
        for way in ways
    ]


def folder_source(run: SavedRun, options: SourceOptions, settings: IngestSettings) -> Source:
    source = Source([], notes=[*run.notes])
    if others := [stray.name for stray in run.strays if stray not in (options.poses, run.poses)]:
        source.notes.append(
            f"{len(others)} files are not named like the scans and were skipped: {others[0]}"
        )
    if options.computes_poses:
        scans, _ = _timed_scans(run, options, None, source)
        ways = [_interpretation(scans, _Clouds(run, source), None, Association(None, ""))]
    else:
        ways = _posed(run, options, settings, source)
    for way in ways:
        source.interpretations.append(
            replace(way, world_frame=settings.world_frame, in_world=run.in_world)
        )
    return source
