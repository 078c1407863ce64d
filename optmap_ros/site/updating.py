"""The newest visit that saw a place wins: what its rays show to be gone leaves the older scans."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from optmap_ros.changes.objects import (
    SMALLEST_CHANGE,
    VOXEL_SIZE,
    Pass,
    Scale,
    objects_missing_from,
    typical_spacing,
)
from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import transform
from optmap_ros.core.progress import Progress
from optmap_ros.core.sampling import spread
from optmap_ros.core.voxel_grid import VoxelGrid
from optmap_ros.distillation.assembly import shifted
from optmap_ros.places.atlas import apart
from optmap_ros.site.scan_sets import ScanSet

SIGHT = 60.0  # Metres from which a scan may hold a thing.
_STEP = 20.0  # Metres between the places at which the visits are compared,
_AREA = 30.0  # and round each, unless another is nearer.
_OVERLAP = 3.0  # Metres by which those areas overlap, so that no object is cut in two.
_RAY_SCANS = 30  # Of each side, for one area.
_FEW_SCANS, _THIN = 10, 0.4  # The rays of so few, as in an export, can all miss a pole so wide (m).
# A thing's foot and far side are never seen through. Metres: all within the first of it goes too,
# and so does what the newer scans lack, by the second, in a few steps of the third.
_RIM, _CONFIRMED, _STRIDE, _STRIDES = 0.15, 0.1, 0.3, 3


class Update(NamedTuple):
    """The xyz of each object, in the site's frame."""

    appeared: list[Array]
    disappeared: list[Array]


def _points_round(centre: Array, sets: Sequence[ScanSet]) -> Array:
    grid = VoxelGrid(VOXEL_SIZE)
    for scans in (each.near(centre, SIGHT) for each in sets):
        poses = shifted(scans.catalog.poses[scans.rows], centre).astype(np.float32)
        for pose, scan in zip(poses, scans.scans(), strict=True):
            scan[:, :3] = scan[:, :3] @ pose[:3, :3].T + pose[:3, 3]
            grid.add(
                scan[np.einsum("ij,ij->i", scan[:, :3], scan[:, :3]) < (_AREA + _OVERLAP) ** 2]
            )
    return grid.points()


def _with_rays(points: Array, centre: Array, scans: ScanSet) -> Pass:
    near = scans.near(centre, _AREA)
    near = near.only(spread(np.arange(len(near)), _RAY_SCANS))
    return Pass(points, shifted(near.catalog.poses[near.rows], centre), near.scans)


def _last_visit(scans: ScanSet) -> ScanSet:
    """Earlier ones may have seen through a thing before it came."""
    visits = scans.catalog.visit_of[scans.rows]
    return scans.only(visits == visits.max(initial=0))


def _whole(thing: Array, own: Array, newer: Array) -> Array:
    """All the points of an object that rays have shown a part of."""
    reach = _RIM + _STRIDE * _STRIDES + _CONFIRMED
    low, high = thing.min(axis=0) - reach, thing.max(axis=0) + reach
    own, newer = (p[((p[:, :3] > low) & (p[:, :3] < high)).all(axis=1), :3] for p in (own, newer))
    is_lacking, core = cKDTree(newer).query(own)[0] > _CONFIRMED, thing
    for _ in range(_STRIDES):
        core = np.r_[thing, own[is_lacking & (cKDTree(core).query(own)[0] < _STRIDE)]]
    return own[cKDTree(core).query(own)[0] < _RIM]


def _cut_out(things: list[Array], scans: ScanSet) -> None:
    if not things:
        return
    gone = cKDTree(np.concatenate(things), balanced_tree=False)
    centres = cKDTree([thing.mean(axis=0) for thing in things])
    for row in scans.rows[centres.query(scans.positions)[0] < SIGHT + _AREA].tolist():
        placed = transform(scans.catalog.poses[row], scans.catalog.points(row))
        distances = gone.query(placed, distance_upper_bound=2 * VOXEL_SIZE)[0]
        if len(found := np.flatnonzero(np.isfinite(distances))):
            scans.cut[row] = np.union1d(scans.cut.get(row, found), found)


class _Area:
    def __init__(self, centres: cKDTree, number: int) -> None:
        self.centre = centres.data[number]
        self._others = cKDTree(centres.data - self.centre)

    def _holds(self, points: Array, margin: float) -> Array:
        distances = np.linalg.norm(points[:, :3], axis=1)
        return distances < np.minimum(self._others.query(points[:, :3])[0] + 1e-3, _AREA) + margin

    def missing(
        self, points: Array, own_rays: ScanSet, others: Array, rays: ScanSet
    ) -> Iterator[Array]:
        """The objects among some points that `rays` saw through and `others` lack.

        What their own visit saw through too, such as leaves and wires, is no change.
        """
        other = _with_rays(others, self.centre, rays)
        if len(points) and len(others) and len(other.poses):
            spacing = max(typical_spacing(points), typical_spacing(others))
            scale = Scale(SMALLEST_CHANGE, max(0.3, 3 * spacing), widens=True)
            own = _with_rays(points, self.centre, own_rays)
            found = objects_missing_from(other, own, lambda p: self._holds(p, _OVERLAP), scale)
            if min(len(own.poses), len(other.poses)) < _FEW_SCANS:
                found = [thing for thing in found if np.ptp(thing[:, :2], axis=0).max() > _THIN]
            yield from (thing for thing in found if self._holds(thing.mean(axis=0)[None], 0)[0])


def update(visit: ScanSet, older: ScanSet, newer: ScanSet, progress: Progress) -> Update:
    """Cut what has gone out of the older scans, and out of the visit if newer ones show it."""
    centres = cKDTree(visit.positions[apart(visit.positions, _STEP, len(visit))])
    found, gone, outdated = Update([], []), list[Array](), list[Array]()
    for number in progress(range(centres.n), centres.n, "Comparing"):
        area = _Area(centres, number)
        centre = area.centre
        if not len(older.near(centre, SIGHT)) + len(newer.near(centre, SIGHT)):
            continue
        seen, before, after = (_points_round(centre, [each]) for each in (visit, older, newer))
        since = np.concatenate([seen, after])
        for thing in area.missing(before, _last_visit(older.near(centre, _AREA)), since, visit):
            found.disappeared.append(thing + centre)
            gone.append(_whole(thing, before, since) + centre)
        own_gone = [_whole(thing, seen, after) for thing in area.missing(seen, visit, after, newer)]
        outdated += [thing + centre for thing in own_gone]
        undone = cKDTree(np.concatenate([np.empty((0, 3)), *own_gone]))
        for thing in area.missing(seen, visit, np.concatenate([before, after]), older):
            if np.median(undone.query(thing)[0]) > _RIM:
                found.appeared.append(thing + centre)
    _cut_out(gone, older)
    _cut_out(outdated, visit)
    return found
