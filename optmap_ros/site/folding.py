"""Folding one visit into a site's draft: place it, clean it, update the site, and thin both."""

from typing import NamedTuple

import numpy as np
import xxhash
from scipy.spatial import cKDTree

from optmap_ros.core.arrays import Array
from optmap_ros.core.cells import KEY_STEPS
from optmap_ros.core.descriptors import directions
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.geometry import separation
from optmap_ros.core.overlap import VOXEL_SIZE
from optmap_ros.core.progress import Progress
from optmap_ros.core.stamps import SECOND
from optmap_ros.descriptor.weights import included_weights
from optmap_ros.distillation.cleaning import find_moving
from optmap_ros.optimization.keyframes import Keyframes
from optmap_ros.optimization.odometry_model import OdometryModel
from optmap_ros.places.atlas import Atlas, describer
from optmap_ros.site import keeping
from optmap_ros.site.placing import Placement, place_first, place_visit
from optmap_ros.site.scan_sets import ScanSet
from optmap_ros.site.updating import SIGHT, Update, update
from optmap_ros.store import editing
from optmap_ros.store.catalog import Catalog
from optmap_ros.store.damage import damage_in
from optmap_ros.store.index import frame_of
from optmap_ros.store.loop_closure import georeference_of
from optmap_ros.store.scan_rows import StoredScans
from optmap_ros.store.sites import Visit, visits_in
from optmap_ros.store.writer import StoreWriter

WEIGHTS = next(iter(included_weights()))  # All of a site's descriptors come from these.
_DATES_FROM = 10**9 * SECOND  # 2001. An earlier stamp counts from some start, and is no date.
_SPACING = 0.5  # Metres, with a turn counted at 2 m, between the scans that are candidates.
_REPLACEABLE = 10.0  # Metres from the visit's route, within which the site's scans may go.
_NOTICED = 0.1  # Metres by which mapped ground may move unsaid.


class Folded(NamedTuple):
    name: str
    kept: int  # Of the visit's scans.
    replaced: int  # Of the site's.
    ground: float  # Square metres that are new.
    update: Update
    route: Array
    notes: list[str]
    warnings: list[str]


def visit_of(stored: StoredScans) -> Visit:
    """Before it has any sensors in a site."""
    content = np.r_[stored.stamps, [location.checksum for location in stored.locations]]
    span = int(stored.stamps.min()), int(stored.stamps.max())
    is_later_run = stored.folder.parent.name == "runs"
    name = "/".join(stored.folder.parts[-3:]) if is_later_run else stored.folder.name
    return Visit(name, xxhash.xxh3_128_hexdigest(content.tobytes()), *span, len(stored), [])


def _place_in_time(visits: list[Visit], visit: Visit) -> tuple[int, list[str]]:
    """How many of the site's visits are older, and a note if their clocks cannot tell."""
    unclear = [
        old
        for old in visits
        if (old.start >= _DATES_FROM) != (visit.start >= _DATES_FROM)
        or (old.start <= visit.end and visit.start <= old.end)
    ]
    older = [n + 1 for n, old in enumerate(visits) if old in unclear or old.end < visit.start]
    notes = [
        f"{visit.name} is taken to be newer than {old.name}, as their clocks cannot tell"
        for old in unclear[-1:]
    ]
    return max(older, default=0), notes


def _descriptors(catalog: Catalog, rows: Array) -> Array:
    if catalog.weights_identity == WEIGHTS:
        return catalog.descriptors[rows]
    return np.array([describer().describe(catalog.points(row)) for row in rows])


def _candidates(catalog: Catalog) -> Array:
    """Trusted scans of each sensor, apart enough to differ."""
    chosen = []
    for sensor in np.unique(catalog.sensor_of):
        rows = np.flatnonzero((catalog.sensor_of == sensor) & ~catalog.suspect)
        moved = np.cumsum(separation(catalog.poses[rows[:-1]], catalog.poses[rows[1:]], 2.0))
        chosen += [rows[:1], rows[1:][np.diff(moved // _SPACING, prepend=0) > 0]]
    return np.sort(np.concatenate(chosen))


def _placed(
    draft: StoreWriter, site: Catalog, stored: StoredScans, progress: Progress
) -> tuple[Catalog, Placement]:
    catalog, keyframes = Catalog([stored.folder]), Keyframes(stored, stored.poses)
    if not np.array_equal(catalog.stamps, stored.stamps):
        raise OptMapError(f"{stored.folder} is still being recorded; merge it once that has ended")
    if catalog.weights_identity != WEIGHTS:
        keyframes.directions = directions(_descriptors(catalog, keyframes.rows))
    model = OdometryModel.measure(keyframes)
    noise, drift = map(np.array, draft.meta.get("odometry", model[:2]))
    worst = OdometryModel(noise, drift)
    if not len(site):
        draft.meta["odometry"] = [model.noise.tolist(), model.drift.tolist()]
        draft.meta.update(frame=frame_of(stored.meta), weights=WEIGHTS)
        if place := georeference_of(stored.meta):  # Its loops were closed with its fixes.
            draft.meta["georeference"] = place.to_json()
            return catalog, Placement(stored.poses)
        return catalog, place_first(keyframes, model, progress)
    if site.weights_identity != WEIGHTS:
        raise OptMapError(
            "the site was described with other weights; run `optmap redescribe` on it"
        )
    placement = place_visit(Atlas(site), Atlas(catalog), keyframes, (worst, model), progress)
    # The site may be bent as far as the worst odometry that went into it.
    draft.meta["odometry"] = [np.maximum(worst[i], model[i]).tolist() for i in (0, 1)]
    return catalog, placement


def _bend(draft: StoreWriter, site: Catalog, ids: Array, poses: Array) -> tuple[Catalog, list[str]]:
    rows = Atlas(site).rows
    shifts = np.linalg.norm(poses[:, :3, 3] - site.positions[rows], axis=1)
    with draft.transaction():
        editing.set_site_poses(draft, ids[rows], poses)
    x, y, _ = site.positions[rows[shifts.argmax()]]
    moved = (
        f"a new loop moved mapped ground by up to {shifts.max():.2f} m, round x {x:.0f} y {y:.0f}, "
        "so waypoints there must move too"
    )
    return site.with_poses(rows, poses), [moved] * int(shifts.max() > _NOTICED)


def _new_ground(old: list[keeping.Footprint], new: list[keeping.Footprint], sampling: int) -> float:
    """Square metres of the voxel columns that only the new scans reach."""

    def columns(scans: list[keeping.Footprint]) -> Array:
        voxels = np.concatenate([np.empty(0, np.int64), *(scan.voxels for scan in scans)])
        return (voxels + KEY_STEPS[1] // 2) // KEY_STEPS[1]

    return len(np.setdiff1d(columns(new), columns(old))) * sampling * VOXEL_SIZE**2


def _write(draft: StoreWriter, visit: Visit, scans: ScanSet, weights: Array) -> Visit:
    """Append a visit's scans, under sensor names of its own."""
    catalog, names = scans.catalog, draft.meta.get("sensors", [])
    number, descriptors = len(visits_in(draft.meta)) + 1, _descriptors(catalog, scans.rows)
    for row, descriptor, weight in zip(
        scans.rows.tolist(), descriptors, weights.tolist(), strict=True
    ):
        scan = catalog.record(row)._replace(
            descriptor=descriptor, step=weight, weight=weight, reduced=True
        )
        points = scans.cloud(row) if len(scans.cut.get(row, ())) else scan.points
        draft.append(scan._replace(points=points, sensor=f"visit {number} {scan.sensor}".strip()))
    return visit._replace(sensors=list(range(len(names), len(draft.meta.get("sensors", [])))))


def fold(draft: StoreWriter, stored: StoredScans, progress: Progress) -> Folded:
    """Raises NoSharedPlaceError, and leaves the draft as it was, if the visit cannot be placed."""
    if damage := damage_in(stored.folder, is_thorough=True):
        raise OptMapError(damage)
    site, ids, visits = (
        Catalog([draft.folder]),
        StoredScans(draft.folder).ids,
        visits_in(draft.meta),
    )
    catalog, placement = _placed(draft, site, stored, progress)
    catalog, warnings = (
        catalog.with_poses(np.arange(len(catalog)), placement.poses),
        [*placement.warnings],
    )
    if placement.site_poses is not None:
        site, moved = _bend(draft, site, ids, placement.site_poses)
        warnings += moved
    rank, notes = _place_in_time(visits, visit := visit_of(stored))
    rows = _candidates(catalog)
    new = ScanSet(catalog, rows, find_moving(catalog, rows, progress)[0])
    distances = cKDTree(new.positions).query(site.positions)[0]
    old = ScanSet(site, np.flatnonzero(distances < SIGHT))
    ranks = site.visit_of[old.rows]
    changes = update(new, old.only(ranks < rank), old.only(ranks >= rank), progress)

    sampling = keeping.sampling_for(new)
    prints = [keeping.footprints(each, sampling, changes.appeared) for each in (old, new)]
    ages = len(visits) - np.r_[ranks + (ranks >= rank), np.full(len(new), rank)]
    is_old, is_fixed = np.arange(len(ages)) < len(old), np.zeros(len(ages), bool)
    is_fixed[is_old] = distances[old.rows] > _REPLACEABLE
    kept = keeping.choose(prints[0] + prints[1], ages, is_old, is_fixed)
    kept &= [len(each.voxels) > 0 for each in prints[0] + prints[1]]  # Some may be cut to nothing.
    stay, leave, come = old.only(kept[is_old]), old.only(~kept[is_old]), new.only(kept[~is_old])
    weights = keeping.carried_weights(
        np.r_[leave.positions, catalog.positions[~catalog.suspect]],
        np.r_[site.steps[leave.rows], catalog.steps[~catalog.suspect]],
        np.r_[stay.positions, come.positions],
    )
    visits.insert(rank, _write(draft, visit, come, weights[len(stay) :]))
    draft.meta["visits"] = [each._asdict() for each in visits]
    draft.commit()
    with draft.transaction():
        for row in set(stay.rows.tolist()) & stay.cut.keys():
            editing.replace_points(draft, int(ids[row]), stay.cloud(row))
        editing.add_weights(draft, ids[stay.rows], weights[: len(stay)])
        editing.remove_scans(draft, ids[leave.rows])
    draft.resample_all(progress)
    if suspect := int(catalog.suspect.sum()):
        warnings.append(
            f"{suspect:,} suspect scans of {visit.name} were left out; see `optmap check`"
        )
    ground = _new_ground(prints[0], prints[1], sampling)
    return Folded(
        visit.name, len(come), len(leave), ground, changes, new.positions, notes, warnings
    )
