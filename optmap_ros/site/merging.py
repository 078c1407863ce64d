"""The use case 'merge visits into a site'."""

import math
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from optmap_ros.changes.report import ChangedObject
from optmap_ros.core.errors import DamagedScanError, OptMapError
from optmap_ros.core.files import PathLike, new_folder, user_path
from optmap_ros.core.limits import MB
from optmap_ros.core.progress import Progress, silently
from optmap_ros.optimization.survey import survey
from optmap_ros.places.consensus import NoSharedPlaceError
from optmap_ros.site.bounding import fit_within, leaves_room_for_undo
from optmap_ros.site.folding import Folded, fold, visit_of
from optmap_ros.site.report import Merge
from optmap_ros.store import editing
from optmap_ros.store.runs import recorded_runs
from optmap_ros.store.scan_rows import StoredScans
from optmap_ros.store.sites import draft_of, publish, size_of, undo_merge, visits_in
from optmap_ros.store.summary import info
from optmap_ros.store.writer import StoreWriter

_LEAST_USED = 0.8  # Of a point file. One with less in use is rewritten, so the cost is spread.


def _runs_of(store: Path, site: Path) -> Iterator[StoredScans]:
    """Each run of a folder is a visit: after an odometry reset, it has a frame of its own."""
    if store.resolve() == site.resolve():
        raise OptMapError(f"{store} is the site itself; name the visits after it")
    runs = [StoredScans(folder) for folder in recorded_runs(store) or [store]]
    if not (usable := [run for run in runs if not run.suspect.all()]):
        what = "only suspect scans; see `optmap check`" if any(runs) else "no scans"
        raise OptMapError(f"there is nothing to merge: {store} holds {what}")
    yield from usable


def _fold_all(
    draft: StoreWriter, runs: list[StoredScans], notes: list[str], progress: Progress
) -> list[Folded]:
    """A visit that shares no place with the site may yet share one with a later visit."""
    done, refused = list[Folded](), 0
    while runs:
        stored = runs.pop(0)
        visit = visit_of(stored)
        if any(old.fingerprint == visit.fingerprint for old in visits_in(draft.meta)):
            notes.append(f"{visit.name} is in the site already")
            continue
        try:
            done.append(fold(draft, stored, progress))
            refused = 0
        except NoSharedPlaceError as refusal:
            runs, refused = [*runs, stored], refused + 1
            if refused >= len(runs):
                cause = str(refusal).replace(str(draft.folder), "the site")
                raise NoSharedPlaceError(f"nothing was merged, as {cause}") from refusal
    return done


def _outcome(done: list[Folded]) -> dict[str, Any]:
    def listed(kind: str) -> list[ChangedObject]:
        things = (thing for each in done for thing in getattr(each.update, kind))
        found: list[ChangedObject] = []
        for thing in (
            ChangedObject.around(xyz, np.zeros(3)) for xyz in sorted(things, key=len)[::-1]
        ):
            offsets = (2 * np.abs(np.subtract(thing.center, o.center)) - o.size for o in found)
            if not any((offset < 0).all() for offset in offsets):  # Else it is a part of that.
                found.append(thing)
        return found

    appeared, disappeared = listed("appeared"), listed("disappeared")
    names, ground = [each.name for each in done], sum(each.ground for each in done)
    kept, replaced = (sum(getattr(each, name) for each in done) for name in ("kept", "replaced"))
    headline = (
        f"merged {', '.join(names)}: {ground:,.0f} m² of new ground, {len(appeared)} appeared, "
        f"{len(disappeared)} disappeared; {kept:,} scans came in and {replaced:,} went"
    )
    return {
        "headline": headline if done else "no visit was merged",
        "visits": names,
        "ground_added": ground,
        "appeared": appeared,
        "disappeared": disappeared,
        "warnings": [text for each in done for text in each.warnings],
        "_routes": [each.route for each in done],
    }


def _merged(
    site: Path, runs: list[StoredScans], max_mb: float | None, progress: Progress
) -> dict[str, Any]:
    notes = list[str]()
    with draft_of(site) as draft:
        is_new, limit = "visits" not in draft.meta, draft.meta.get("max_mb", 0)
        done = _fold_all(draft, runs, notes, progress)
        outcome = _outcome(done)
        notes += [text for each in done for text in each.notes]
        if done or max_mb not in (None, limit):
            with draft.transaction():
                limit = draft.meta["max_mb"] = limit if max_mb is None else max_mb
                editing.compact(draft, _LEAST_USED)
            editing.shrink_index(draft)
            if limit and (removed := fit_within(site, draft, int(limit * MB))):
                notes.append(f"{removed:,} more scans went, to fit in {limit:g} MB")
            keeps_undo = not limit or leaves_room_for_undo(site, draft, int(limit * MB))
            notes += [f"{limit:g} MB leave no room to undo this merge"] * (not keeps_undo)
            publish(site, draft, keeps_undo)
    if is_new and done:
        outcome["warnings"] += [finding.cause for finding in survey(site)]
    return {**outcome, "notes": notes}


def merge(
    site: PathLike,
    stores: PathLike | Sequence[PathLike] = (),
    *,
    max_mb: float | None = None,
    undo: bool = False,
    progress: Progress = silently,
) -> Merge:
    """Fold visits into a site, which is made if it is absent. All or nothing; the visits stay.

    `max_mb` bounds the site from now on, and 0 lifts that. `undo` takes the last merge back.
    """
    started, folder = time.perf_counter(), user_path(site)
    names = [stores] if isinstance(stores, str | os.PathLike) else stores
    if max_mb is not None and not 0 <= max_mb < math.inf:
        raise OptMapError(f"max_mb must be a number of megabytes, or 0 for no bound, not {max_mb}")
    if undo and (names or max_mb is not None):
        raise OptMapError("undo takes the last merge back, so it goes with no visit and no max_mb")
    if not undo and not names and (max_mb is None or not folder.exists()):
        raise OptMapError("name the site, and then the stores to merge into it")
    if undo:
        if not undo_merge(folder):
            raise OptMapError(
                f"{folder} has no merge to undo: only the last one is kept, if it fits"
            )
        outcome: dict[str, Any] = {"headline": "took the last merge back"}
    else:
        runs = [run for name in names for run in _runs_of(user_path(name), folder)]
        try:
            with nullcontext(folder) if folder.exists() else new_folder(folder) as target:
                outcome = _merged(target, runs, max_mb, progress)
        except DamagedScanError as damage:
            raise OptMapError(f"nothing was merged, as the site is damaged: {damage}") from damage
    scans, size = info(folder).scans, size_of(folder, folder)
    outcome["headline"] += f"; the site holds {scans:,} scans in {size / MB:,.1f} MB"
    elapsed = 1000 * (time.perf_counter() - started)
    return Merge(scans=scans, bytes=size, merge_ms=elapsed, _site=folder, **outcome)
