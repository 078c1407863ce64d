"""The use case 'compare two passes', shared by the server, the CLI and the library."""

import os
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from optmap_ros.changes.alignment import aligned_poses, under
from optmap_ros.changes.objects import (
    SMALLEST_CHANGE,
    VOXEL_SIZE,
    Pass,
    Scale,
    objects_missing_from,
    typical_spacing,
)
from optmap_ros.changes.report import ChangedObject, Changes
from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.geometry import invert, separation
from optmap_ros.core.limits import SUBMAP_SCANS
from optmap_ros.core.progress import Progress, silently
from optmap_ros.core.voxel_grid import voxel_filter
from optmap_ros.distillation.assembly import in_box, shifted
from optmap_ros.distillation.distilled_map import DistilledMap
from optmap_ros.distillation.distiller import Distiller, Stores
from optmap_ros.distillation.eligibility import eligible_rows, in_place
from optmap_ros.distillation.query import Query, Region
from optmap_ros.places.aligning import Alignment, align_atlases
from optmap_ros.places.atlas import Atlas
from optmap_ros.places.consensus import Agreement, NoSharedPlaceError, trial

_SIGHT = 10.0  # Metres outside the region from which scans are drawn, if it holds too few.
_MANY_OBJECTS = 5
_LEAST_OVERLAP = 0.5  # Of the second store's upright points, that lie on the first's map.
_NOT_ONE_PLACE = "the passes cannot be aligned; are they of one place?"
_MOST_CHANGED = 0.05  # Of a submap's 1 m voxels.


@dataclass(frozen=True, kw_only=True)
class ChangeQuery:
    before: Region  # Its balls and polygon also bound where changes are reported.
    after: Region
    k: int = SUBMAP_SCANS
    threshold: float = 0.0
    align: bool = False

    def __post_init__(self) -> None:
        Query(k=self.k)
        if self.threshold != 0 and not 0.01 <= self.threshold <= 10:
            raise OptMapError(f"threshold must be 0 or from 0.01 to 10 m, not {self.threshold}")


def _distilled(
    distiller: Distiller, region: Region, k: int, name: str, progress: Progress
) -> DistilledMap:
    catalog = distiller.refreshed()
    try:
        in_sight = eligible_rows(catalog, region.widened(_SIGHT))
        if in_place(catalog.positions[in_sight], region).sum() < k:
            region = region.widened(_SIGHT)
        return distiller.distill(
            Query(**asdict(region), k=k, voxel_size=VOXEL_SIZE), progress=progress
        )
    except OptMapError as error:
        raise OptMapError(f"{name}: {error}") from error


def _submap(distilled: DistilledMap, origin: Array) -> Pass:
    points, poses = distilled.points, shifted(distilled.poses, origin)
    if (origin != distilled.origin).any():
        points = (points + [*(distilled.origin - origin), 0]).astype(np.float32)
    return Pass(points, poses, distilled.scans)


class _Frames:
    """Whether two stores share a frame, as the places in both tell."""

    def __init__(self, first: Distiller, second: Distiller, progress: Progress) -> None:
        self._atlases = Atlas(first.refreshed(), progress), Atlas(second.refreshed(), progress)
        self.alignment: Alignment | None = None  # If they do not.
        self._refusal: NoSharedPlaceError | None = None
        if not _is_borne_out(trial(*self._atlases, np.eye(4))):
            try:
                self.alignment = align_atlases(*self._atlases, progress, expects_changes=True)
            except NoSharedPlaceError as refusal:
                self._refusal = refusal  # Short or bare passes may yet lie where their poses say.

    def confirm(self, motion: Array) -> list[str]:
        """Raises if the stores could not be aligned and do not fit under the drift found either."""
        if not self._refusal or _is_borne_out(tried := trial(*self._atlases, motion)):
            return []
        if tried.contradicting > len(tried.agreeing) or tried.overlap < _LEAST_OVERLAP:
            raise NoSharedPlaceError(f"{_NOT_ONE_PLACE} {self._refusal}")
        return [f"the stores were taken to be in one frame, as {self._refusal}"]


def _is_borne_out(tried: Agreement) -> bool:
    return len(tried.agreeing) > max(2, 4 * tried.contradicting)


def _aligned(
    before: Pass, after: Pass, origin: Array, frames: _Frames | None, progress: Progress
) -> tuple[Pass, Pass, str, list[str]]:
    """With a note and any warnings."""
    poses = aligned_poses(before, after, progress)
    if poses is None:
        raise OptMapError(f"{_NOT_ONE_PLACE} They overlap too little")
    given, found = (shifted(each[len(each) // 2], -origin) for each in (after.poses, poses[1]))
    warnings = frames.confirm(found @ invert(given)) if frames else []
    moved = np.linalg.norm((poses[1] - after.poses)[:, :3, 3], axis=1).mean()
    with ThreadPoolExecutor(2) as threads:
        before, after = progress(threads.map(under, (before, after), poses), 2, "Merging scans")
    return before, after, f"alignment moved the second pass by {moved:.3f} m", warnings


def _doubts(
    before: Pass, after: Pass, objects: list[Array], query: ChangeQuery, progress: Progress
) -> Iterator[str]:
    """Many objects may be one wrong pose."""
    if len(objects) < _MANY_OBJECTS:
        return
    changed = np.concatenate(objects)[:, [0, 1, 2, 0]]
    share = len(voxel_filter(changed, 1.0)) / len(voxel_filter(before.points, 1.0))
    if share > _MOST_CHANGED:
        advice = "are they in one frame, to within a metre?" if query.align else "try align"
        yield f"the passes differ over {share:.0%} of their surfaces; {advice}"
    elif not query.align and (poses := aligned_poses(before, after, progress)):
        apart = separation(poses[1], after.poses).mean()
        if apart > (query.threshold or SMALLEST_CHANGE):
            yield f"the passes are about {apart:.2f} m apart, which may pass for changes; try align"


def compare(
    first: Distiller, second: Distiller, query: ChangeQuery, progress: Progress = silently
) -> Changes:
    """Both may be the same store. The result is in the frame of the first."""
    regions = (query.before, query.after)
    if first is second and not all(len(r.windows) + len(r.relative_windows) for r in regions):
        raise OptMapError("give a before and an after window, or two stores")
    started, frames, alignments = time.perf_counter(), None, []
    if query.align and first is not second and len(first.catalog) and len(second.catalog):
        frames = _Frames(first, second, progress)
        if frames.alignment:
            second, alignments = second.moved(frames.alignment.transform), [frames.alignment]
    doubts = [text for found in alignments for text in found.warnings]
    earlier = _distilled(first, query.before, query.k, "before", progress)
    later = _distilled(second, query.after, query.k, "after", progress)
    origin, notes = earlier.origin, [*dict.fromkeys([*first.run_notes, *second.run_notes])]
    if first is second and (shared := len(np.intersect1d(earlier.stamps_ns, later.stamps_ns))):
        notes.append(f"the windows overlap, and {shared} scans are in both submaps")
    notes += [found.headline for found in alignments]
    if earlier.frame != later.frame and not alignments:
        notes.append(f"the frames {earlier.frame} and {later.frame} were taken to be the same")
    before, after = _submap(earlier, origin), _submap(later, origin)
    if query.align:
        before, after, note, warnings = _aligned(before, after, origin, frames, progress)
        notes, doubts = [*notes, note], doubts + warnings

    def in_region(points: Array) -> Array:
        return in_place(points[:, :3] + origin, query.before) & in_box(
            points, query.before.crop, origin
        )

    with ThreadPoolExecutor(2) as threads:
        spacing = max(threads.map(typical_spacing, (before.points, after.points)))
        least = query.threshold or SMALLEST_CHANGE
        scale = Scale(least, max(0.3, 3 * spacing, 3 * least), widens=not query.threshold)
        objects = threads.map(
            lambda pair: objects_missing_from(pair[0], pair[1], in_region, scale),
            [(before, after), (after, before)],
        )
        appeared, disappeared = progress(objects, 2, "Comparing")
    doubts += [
        *(f"before: {text}" for text in earlier.warnings),
        *(f"after: {text}" for text in later.warnings),
        *_doubts(before, after, appeared + disappeared, query, progress),
    ]
    return Changes(
        appeared=[ChangedObject.around(points, origin) for points in appeared],
        disappeared=[ChangedObject.around(points, origin) for points in disappeared],
        origin=origin,
        frame=earlier.frame,
        compare_ms=1000 * (time.perf_counter() - started),
        notes=notes,
        warnings=doubts,
        _background=after.points,
    )


def detect_changes(
    stores: Stores,
    before: Sequence[float] | None = None,
    after: Sequence[float] | None = None,
    *,
    relative: bool = False,
    k: int = SUBMAP_SCANS,
    threshold: float = 0.0,
    align: bool = False,
    progress: Progress = silently,
    run: int = 0,
    **place: Any,
) -> Changes:
    """Compare two windows of one store, or two stores, which need `align` unless in one frame.

    `place` is `balls`, `polygon` and `polygon_margin`. `relative` windows are as in `Query`.
    """
    names = [stores] if isinstance(stores, str | os.PathLike) else list(stores)
    if len(names) not in (1, 2):
        raise OptMapError(f"changes are found in one store or between two, not {len(names)}")

    def during(window: Sequence[float] | None) -> Region:
        region, windows = Region(**place), [] if window is None else [window]
        return (
            replace(region, relative_windows=windows)
            if relative
            else replace(region, windows=windows)
        )

    query = ChangeQuery(
        before=during(before), after=during(after), k=k, threshold=threshold, align=align
    )
    distillers = [Distiller(name, run=run) for name in names]
    return compare(distillers[0], distillers[-1], query, progress)
