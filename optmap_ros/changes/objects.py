"""The objects that one submap has and another lacks."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import compress, product

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from optmap_ros.core.arrays import Array
from optmap_ros.core.cells import KEY_STEPS, voxel_keys
from optmap_ros.core.geometry import invert, transform
from optmap_ros.core.voxel_grid import VoxelGrid
from optmap_ros.matching.rays import RANGE_ERROR, times_seen_through

SMALLEST_CHANGE = 0.08  # Metres: above sensor noise and a few centimetres of drift.
VOXEL_SIZE = 0.04  # Two points in one voxel are closer than the smallest change.
_NEIGHBOURS = 3
_FEWEST_POINTS = 6
_SCANS_SEEING_THROUGH = 2
_PASSING_SHARE = 0.25
# Of the range: a far beam is wide, and may return from the wall behind a ledge or a floor.
_BLUR = 0.05
_SURROUNDINGS = 1.0  # Metres round an object in which the passes' disagreement is measured.
_STANDING_OUT = 3.5  # The least change is so many times that disagreement,
_WIDEST = 0.35  # up to so many metres: in sparse scans it is only the spacing of the points.
_ARMS_REACH = 1.5  # Metres. Within it lie the operator, and the ghosts of a sensor's blind zone.
_CONFIRMING_RETURNS = 4  # Fewer may be strays.


@dataclass(frozen=True)
class Scale:
    least: float  # The smallest distance that counts.
    gap: float  # About the spacing of useful rays.
    widens: bool  # Whether more is asked far from the sensor, and where the passes disagree.


@dataclass(frozen=True)
class Pass:
    """The submap of one pass through a place."""

    points: Array  # One for each voxel.
    poses: Array
    scans: Callable[[], Iterable[Array]]  # The sensor-frame points for each pose.

    def times_seen_through(self, points: Array, scale: Scale) -> Array:
        scans = zip(self.poses, self.scans(), strict=True)
        range_error = _BLUR if scale.widens else RANGE_ERROR
        return times_seen_through(points, scans, scale.least, scale.gap, range_error)


def _near(points: Array, places: Array, reach: float) -> Array:
    """The xyz of at least those points within `reach` of any place, so that trees stay small."""
    around = np.array(list(product((-1, 0, 1), repeat=3))) @ KEY_STEPS
    wanted = np.unique(np.unique(voxel_keys(places, reach))[:, None] + around)
    held = voxel_keys(points, reach)
    return points[wanted[np.searchsorted(wanted, held) % len(wanted)] == held, :3]


def _in_voxels_of_its_own(submap: Pass, other: Pass) -> Array:
    grid = VoxelGrid(VOXEL_SIZE)
    grid.add(other.points)
    shared = len(grid)
    grid.add(submap.points)
    return grid.points()[shared:]


def _proven(submap: Pass, other: Pass, candidates: Array, scale: Scale) -> Array:
    """The candidates that the other pass saw through, and that their own pass did not."""
    empty = other.times_seen_through(candidates, scale)
    # One scan with a slightly wrong attitude sees through a far floor. Two rarely agree on it.
    is_empty = empty >= min(_SCANS_SEEING_THROUGH, 1 + len(other.poses) // 8)
    candidates, empty = candidates[is_empty], empty[is_empty]
    # Something that moved during its own pass, such as a passer-by, is no lasting change.
    passing = submap.times_seen_through(candidates, scale)
    return candidates[passing < _PASSING_SHARE * empty, :3]


def _groups(points: Array, reach: float) -> Array:
    """A label for each point, shared along chains of steps of about `reach`."""
    _, firsts, cell_of = np.unique(voxel_keys(points, reach / 2), True, True)
    cells = np.floor(points[firsts] / (reach / 2))
    pairs = cKDTree(cells).query_pairs(2, output_type="ndarray")
    links = sparse.coo_matrix((np.ones(len(pairs)), pairs.T), (len(cells), len(cells)))
    return sparse.csgraph.connected_components(links, directed=False)[1][cell_of]


def _stands_out(points: Array, own: cKDTree, others: cKDTree) -> bool:
    """Whether an object is farther from the other pass than the surfaces round it are."""
    depth = np.quantile(others.query(points, distance_upper_bound=_WIDEST)[0].clip(0, _WIDEST), 0.9)
    if depth >= _WIDEST:
        return True
    reach = np.ptp(points, axis=0) / 2 + _SURROUNDINGS
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    around = own.data[own.query_ball_point(middle, reach.max(), p=np.inf)]
    around = around[(np.abs(around - middle) < reach).all(axis=1)]
    apart = others.query(around, distance_upper_bound=_WIDEST)[0]
    apart = apart[np.isfinite(apart)]
    return not len(apart) or depth > _STANDING_OUT * np.quantile(apart, 0.75)


def _rides_along(points: Array, submap: Pass) -> bool:
    """Whether an object was seen only from within arm's reach, by a pass that also went farther."""
    is_far = np.linalg.norm(submap.poses[:, :3, 3] - points.mean(axis=0), axis=1) > _ARMS_REACH
    if is_far.all() or not is_far.any():
        return False
    from_afar = 0
    for pose, scan in compress(zip(submap.poses, submap.scans(), strict=True), is_far):
        own = transform(invert(pose), points)
        from_afar += (cKDTree(own).query(_near(scan, own, _WIDEST))[0] < VOXEL_SIZE).sum()
        if from_afar >= _CONFIRMING_RETURNS:
            return False
    return True


def objects_missing_from(
    other: Pass, submap: Pass, in_region: Callable[[Array], Array], scale: Scale
) -> list[Array]:
    """The xyz of each object of `submap` whose place `other` shows to be empty, largest first."""
    least, gap = scale.least, scale.gap
    candidates = _in_voxels_of_its_own(submap, other)
    proven = _proven(submap, other, candidates[in_region(candidates)], scale)
    if not len(proven):
        return []
    own = cKDTree(_near(submap.points, proven, max(2 * gap, _SURROUNDINGS)))
    others = cKDTree(_near(other.points, proven, max(2 * gap, _SURROUNDINGS)))

    def is_changed(points: Array) -> Array:
        """The paper's noise filter and nearest-neighbour test, scaled by the local density."""
        spacing = own.query(points, [1 + _NEIGHBOURS])[0][:, 0]
        nearest = others.query(points, distance_upper_bound=2 * gap)[0]
        return (spacing < gap / 2) & (nearest > np.maximum(least, 1.5 * spacing))

    seeds = proven[is_changed(proven)]
    if not len(seeds):
        return []
    labels = _groups(seeds, gap)
    solid = np.bincount(labels)[labels] >= _FEWEST_POINTS
    if not solid.any():
        return []
    # Rays cannot surround an object's edges and foot, so its unmatched neighbours join it.
    distances, nearest_seed = cKDTree(seeds[solid]).query(own.data, distance_upper_bound=gap / 2)
    joins = np.isfinite(distances)
    joins[joins] = is_changed(own.data[joins])
    members, labels = own.data[joins], labels[solid][nearest_seed[joins]]
    objects = [members[labels == label] for label in np.unique(labels)]
    if scale.widens:
        objects = [points for points in objects if _stands_out(points, own, others)]
    objects = [points for points in objects if not _rides_along(points, submap)]
    return sorted(objects, key=len, reverse=True)


def typical_spacing(points: Array) -> float:
    """About how far apart the bulk of a submap's points lie on their surfaces."""
    grid = VoxelGrid(1.0)
    grid.add(points)
    counts = np.sort(grid.counts())
    if not len(counts):
        return 0.0
    return float(counts[np.searchsorted(np.cumsum(counts), counts.sum() / 2)] ** -0.5)
