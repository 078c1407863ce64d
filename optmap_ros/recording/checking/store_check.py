"""Checking a finished store, of any age."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import DamagedScanError, OptMapError
from optmap_ros.core.files import PathLike, user_path
from optmap_ros.core.geometry import transform
from optmap_ros.core.progress import Progress, silently
from optmap_ros.core.stamps import SECOND
from optmap_ros.core.voxel_grid import voxel_filter
from optmap_ros.optimization.survey import survey
from optmap_ros.recording.checking.checker import Checker
from optmap_ros.recording.checking.diagnosis import BASELINE
from optmap_ros.recording.checking.odometry_monitor import NewRun
from optmap_ros.recording.scan import Scan
from optmap_ros.select.spacing import evenly_spaced, metres_moved
from optmap_ros.store.damage import damage_in, damaged_rows
from optmap_ros.store.doubts import UNCHECKED, Doubt, doubts_in, with_doubt
from optmap_ros.store.runs import named_run, run_note
from optmap_ros.store.scan_rows import StoredScans
from optmap_ros.store.writer import mark_doubts

_PLACES = 16


@dataclass(frozen=True)
class CheckReport:
    ok: bool
    agreement: float | None  # From 0 to 1; None if no two scans can be compared.
    problems: list[dict[str, Any]]  # `start` and `end` in seconds, and `cause`.
    notes: list[str]


def stored_scan(stored: StoredScans, row: int, poses: Array) -> Scan:
    sensor = stored.sensor_names[stored.sensors[row]]
    return Scan(
        int(stored.stamps[row]), stored.points(row), poses[row], stored.mounts[row], sensor=sensor
    )


def _readable(stored: StoredScans, rows: Array, progress: Progress) -> Iterator[Scan]:
    for row in progress(rows, len(rows), "Checking"):
        try:
            yield stored_scan(stored, row, stored.poses)
        except DamagedScanError:
            continue  # `check` and queries report it.


def find_doubts(stored: StoredScans, progress: Progress = silently) -> list[Doubt]:
    """As the pipeline would have. A store has one frame, so all but its longest run is doubted."""
    rows = np.argsort(stored.stamps, kind="stable")
    stamps, places = stored.stamps[rows], stored.bodies[rows, :3, 3]

    def ahead(stamp: int) -> Iterator[tuple[int, Array]]:
        first = np.searchsorted(stamps, stamp)
        return zip(stamps[first:].tolist(), places[first:], strict=True)

    checker = Checker(ahead, is_continuous="anchor" in stored.meta)  # An export is not.
    doubts: list[Doubt] = []
    runs: list[list[int]] = [[]]

    def events() -> Iterator[Any]:
        for scan in _readable(stored, rows, progress):
            yield from checker.take([scan])
        yield from checker.flush(is_final=True)

    for event in events():
        if isinstance(event, Scan):
            runs[-1].append(event.stamp)
        elif isinstance(event, Doubt):
            doubts = with_doubt(doubts, event)
        elif isinstance(event, NewRun):
            runs.append([])
    runs.remove(max(runs, key=len))
    cause = "the scans are in another frame than most, as the odometry restarted; ingest them again"
    for run in filter(None, runs):
        doubts = with_doubt(doubts, Doubt(min(run), max(run), cause))
    return doubts


def _agreement(stored: StoredScans) -> float | None:
    """The share of a scan within 0.3 m of three scans about 2.5 m earlier: the median of 16.

    It is no inlier ratio, which allows for planes: users compare this figure across releases.
    """
    rows = np.flatnonzero(stored.sensors == stored.sensors[0])
    steps = np.minimum(metres_moved(stored.poses[rows, :3, 3]), 2 * BASELINE)
    along, found = np.cumsum(steps), []

    def in_world(place: int) -> Array:
        return transform(stored.poses[rows[place]], voxel_filter(stored.points(rows[place]), 0.2))

    for place in evenly_spaced(steps[1:], min(_PLACES, len(rows) - 1)) + 1 if len(rows) > 1 else ():
        last = np.clip(np.searchsorted(along, along[place] - BASELINE, "right") - 1, 0, place - 1)
        try:
            earlier = np.concatenate([in_world(i) for i in range(max(last - 2, 0), last + 1)])
            distances = cKDTree(earlier).query(in_world(place), distance_upper_bound=0.3)[0]
        except DamagedScanError:
            continue
        found.append(np.isfinite(distances).mean())
    return float(np.median(found)) if found else None


def _marked(folder: Path, stored: StoredScans, doubts: list[Doubt]) -> list[str]:
    try:
        mark_doubts(folder, stored.meta["revision"], doubts)
    except OptMapError as error:
        return [f"queries will not know of these problems, as they could not be marked: {error}"]
    said = "the problems are now marked in the store, and queries leave those scans out"
    return [said] if doubts else []


def check(store: PathLike, *, run: int = 0, progress: Progress = silently) -> CheckReport:
    """Test whether a store's points are whole and its scans agree, and mark those that do not."""
    folder = named_run(user_path(store), run)
    stored = StoredScans(folder)
    if not len(stored.stamps):
        raise OptMapError(f"the store is empty: {folder} holds no scans yet")
    damage, marked = damage_in(folder, is_thorough=True), doubts_in(stored.meta)
    # Those marked on the way in were judged on more evidence, and name the flag to try.
    doubts = kept = [old for old in marked if damage or old.cause != UNCHECKED]
    for new in find_doubts(stored, progress):
        if not any(old.start <= new.end and new.start <= old.end for old in kept):
            doubts = with_doubt(doubts, new)
    notes = run_note(user_path(store), folder)
    if doubts != marked:
        notes += _marked(folder, stored, doubts)
    if damage:  # Not marked: its poses are sound, and a repair must leave no trace.
        lost = [stored.stamps[row] for row, _ in damaged_rows(stored, range(len(stored)))]
        doubts = [Doubt(int(min(lost, default=0)), int(max(lost, default=0)), damage), *doubts]
    doubts = doubts + survey(folder)
    problems = [
        {"start": d.start / SECOND, "end": d.end / SECOND, "cause": d.cause} for d in doubts
    ]
    return CheckReport(not doubts, _agreement(stored), problems, notes)
