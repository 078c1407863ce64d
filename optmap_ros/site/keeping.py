"""Which scans a site keeps: those that hold the route, a change or surface, the newer first."""

import heapq
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from optmap_ros.core.arrays import Array
from optmap_ros.core.cells import voxel_keys
from optmap_ros.core.geometry import transform
from optmap_ros.core.overlap import VOXEL_SIZE, incidence
from optmap_ros.core.sampling import spread
from optmap_ros.site.scan_sets import ScanSet

# Metres between the scans that hold a route: within one visit, so that a grid can follow it from
# scan to scan; and from a newer visit's, whose lane may differ.
_STRIDE, _LANE = 1.25, 3.0
_GAZE = 2.0  # Metres that a unit of gaze counts for: looking back is another place.
# Of its voxels, which no other scan may hold: to stay if there is room, and to stay regardless.
_WORTH_KEEPING, _IRREPLACEABLE = 0.02, 0.3
# Times the scans that one visit needs, from the third visit on. Far surfaces are sampled anew each
# time, so without it a simulated car park grew to three times that. Its second visit needs 1.6.
_ROOM = 1.55
_OLD_SURFACE, _NEW_THINGS = 0.99, 0.9  # The shares that stay, at least.
_NEWER_WORTH = 1.3  # What the newest visit's voxels count for, beside the oldest's.
_FINE = 0.1  # Metres: the voxels of a thing that has appeared.
_MOST_VOXELS = 4000  # Of a typical scan. Of denser ones, the same share of all voxels is compared.


class Footprint(NamedTuple):
    view: Array  # Its position and its gaze.
    voxels: Array
    changed: Array  # The fine voxels of new things.


def sampling_for(scans: ScanSet) -> int:
    """One voxel in so many is compared."""
    return 1 + int(np.median(scans.catalog.samples.voxels.values[scans.rows])) // _MOST_VOXELS


def footprints(scans: ScanSet, sampling: int, new_things: Sequence[Array] = ()) -> list[Footprint]:
    wanted, found = voxel_keys(np.concatenate([np.empty((0, 3)), *new_things]), _FINE), []
    for pose, points in zip(scans.catalog.poses[scans.rows], scans.scans(), strict=True):
        placed = transform(pose, points)
        rays = spread(placed, 300) - pose[:3, 3]
        gaze = (rays / np.linalg.norm(rays, axis=1, keepdims=True)).sum(axis=0) / max(len(rays), 1)
        voxels = np.unique(voxel_keys(placed, VOXEL_SIZE))
        voxels = voxels[(voxels * 0x51B54A32D192ED03 >> 40) % sampling == 0]
        changed = np.intersect1d(voxel_keys(placed, _FINE), wanted) if len(wanted) else wanted
        found.append(Footprint(np.r_[pose[:3, 3], _GAZE * gaze], voxels, changed))
    return found


def _keep_route(views: Array, ages: Array, kept: Array) -> None:
    tree, is_open = cKDTree(views), np.ones(len(views), bool)
    for scan in np.lexsort((np.arange(len(views)), ages)).tolist():
        if is_open[scan] or kept[scan]:
            kept[scan], near = True, np.array(tree.query_ball_point(views[scan], _LANE))
            is_close = np.linalg.norm(views[near] - views[scan], axis=1) < _STRIDE
            is_open[near[is_close | (ages[near] > ages[scan])]] = False


def _cover(
    sets: Sequence[Array],
    counted: Array,
    worth: Array,
    kept: Array,
    *,
    share: float = 1.0,
    least: float = 0.0,
    most: float = np.inf,
) -> None:
    """Lazy greedy, until a `share` of what the `counted` sets hold is kept, or `most` sets.

    A set that would add under `least` of itself is passed over.
    """
    matrix = incidence(sets)
    members = np.split(matrix.indices, matrix.indptr[1:-1])
    is_wanted = matrix.T @ counted.astype(np.float32) > 0
    is_lacking = is_wanted & (matrix.T @ kept.astype(np.float32) == 0)
    spare, lacking = (1 - share) * is_wanted.sum(), int(is_lacking.sum())
    heap = [(-np.inf, scan) for scan in np.flatnonzero(~kept).tolist()]
    room = most - kept.sum()
    while heap and lacking > spare and room > 0:
        bound, scan = heapq.heappop(heap)
        gain = int(is_lacking[members[scan]].sum())
        if gain <= least * len(members[scan]):
            continue
        if -gain * worth[scan] > bound:
            heapq.heappush(heap, (-gain * worth[scan], scan))
        else:
            kept[scan], is_lacking[members[scan]], lacking = True, False, lacking - gain
            room -= 1


def _scans_a_stride(scans: Sequence[Footprint]) -> float:
    """How many scans one visit alone would keep, for each that holds its route."""
    kept, every = np.zeros(len(scans), bool), np.ones(len(scans), bool)
    _keep_route(np.array([scan.view for scan in scans]), np.zeros(len(scans)), kept)
    strides = kept.sum()
    _cover([scan.voxels for scan in scans], every, np.ones(len(scans)), kept, least=_WORTH_KEEPING)
    return kept.sum() / strides


def choose(scans: Sequence[Footprint], ages: Array, is_old: Array, is_fixed: Array) -> Array:
    """Whether each stays. `ages` count visits back from the newest. `is_old` are the site's."""
    kept, every = is_fixed.copy(), np.ones(len(scans), bool)
    worth = _NEWER_WORTH ** (1 - ages / max(ages.max(), 1))
    voxels = [scan.voxels for scan in scans]
    _keep_route(np.array([scan.view for scan in scans]), ages, kept)
    replaceable, most = is_old & ~is_fixed, np.inf
    if len(np.unique(ages[replaceable])) > 1:
        density = _scans_a_stride(list(compress(scans, ~is_old)))
        most = is_fixed.sum() + _ROOM * density * (kept & ~is_fixed).sum()
    _cover([scan.changed for scan in scans], every, worth, kept, share=_NEW_THINGS)
    _cover(voxels, every, worth, kept, least=_WORTH_KEEPING, most=most)
    _cover(voxels, replaceable, worth, kept, share=_OLD_SURFACE, most=most)
    _cover(voxels, every, worth, kept, least=_IRREPLACEABLE)
    return kept


def carried_weights(positions: Array, weights: Array, kept_positions: Array) -> Array:
    """For each scan that is kept, the weight of the others that lie nearest to it."""
    return np.bincount(cKDTree(kept_positions).query(positions)[1], weights, len(kept_positions))
