"""Which of a scan's points lie on something that other scans show to have moved."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from optmap_ros.core.arrays import Array
from optmap_ros.core.cells import cells_of
from optmap_ros.core.geometry import invert
from optmap_ros.core.planes import NORMAL, THICKNESS, WEIGHT, fit_planes
from optmap_ros.matching.rays import Rays

SPARSE = 30_000  # Points, below which a scan is sparse.
_CELL = 0.1  # Metres. The points of one cell share a label.
_QUICK_CELL = 0.3
_NARROWLY = (0.15, 0.8, 0.06)  # The margin, gap and clearance of `Rays.passed`.
_WIDELY = (0.6, 0.3, 0.24)  # The same for a pass that noise cannot explain.
_TOUCHING = 0.1  # Metres from a point within which a ray counts as its return.
_FEW_CELLS = 20  # So few in common show nothing about a pose.

# Votes, where a reference whose rays passed a point has one for its being gone.
_WIDE_WORTH = 3  # More for each wide pass but the first.
_ENOUGH_WIDE = 4  # So many outvote all returns, so nothing more is asked.
_RETURN_WORTH = 0.5
_LINGERING_WORTH = 0.15
_SEVERAL_PASSES = 3
_NEIGHBOUR_WORTH = 1.0
_LONELINESS = 0.2  # For staying, for each neighbour that a point lacks.

_SPREAD = 1.0  # Metres over which a label may spread.
_NEIGHBOURS = 8
_BESIDE = 0.6  # Metres between neighbours.
_ROUNDS = 30

_AMID = 0.2  # Metres from a point within which a ray ended on the same tree.
_MOSTLY_THERE = 2.0  # References that found a thing, for each that saw through it.
_EMPTIED = 10.0  # Passes for each return, by which one reference shows a thing's place empty.
_HEAD_ON = np.radians(35)  # The widest angle of incidence at which glass gives a return.
_PANE_THICKNESS = 0.035  # Metres, as a standard deviation.
_PANE_PASSES = 0.05  # Passes for each return, among the head-on looks, that glass may have.


class Reference(NamedTuple):
    """Another scan of the same place."""

    rays: Rays
    pose: Array  # From the judged scan's frame to this one's.
    delay: float  # Its time less the judged scan's.


def _near(points: Array, seeds: Array) -> Array:
    """Whether each point shares a cell with a seed, on any of four staggered grids."""
    near = np.zeros(len(points), bool)
    for shift in (0.0, 0.25, 0.5, 0.75):
        cells, count = cells_of(points, _SPREAD, shift)
        near |= np.bincount(cells[seeds], minlength=count)[cells] > 0
    return near


def _smoothed(points: Array, gone: Array, stayed: Array, asked: Array) -> Array:
    """Each point's label, from its own votes and, if `asked`, its neighbours' labels.

    That takes in the parts of a thing that no ray could pass, as against the sky, and spares a
    leaf or a wire that some rays missed.
    """
    (open_,) = np.nonzero(asked & ((gone > 0) | (stayed <= 1)))
    tree = cKDTree(points, balanced_tree=False, compact_nodes=False)
    neighbours = tree.query(
        points[open_], np.arange(_NEIGHBOURS) + 2, distance_upper_bound=_BESIDE
    )[1]
    linked = (neighbours < len(points)).sum(axis=1)
    total = (gone + stayed)[open_] + _NEIGHBOUR_WORTH * linked
    total += _LONELINESS * (_NEIGHBOURS - linked)
    firsts = np.arange(len(open_) + 1) * _NEIGHBOURS
    links = sparse.csr_matrix(
        (np.full(neighbours.size, _NEIGHBOUR_WORTH), neighbours.ravel(), firsts),
        (len(open_), len(points) + 1),
    )
    belief = np.append(gone > stayed, False).astype(float)
    for _ in range(_ROUNDS):
        belief[open_] = (gone[open_] + links @ belief) / total
    return belief[:-1] > 0.5


def _voxel_samples(scan: Array, size: float) -> tuple[Array, Array]:
    """One point of each cell, and each point's cell."""
    cell_of, count = cells_of(scan[:, :3].astype(np.float64), size, 0.0)
    samples = np.empty(count, np.intp)
    samples[cell_of] = np.arange(len(scan))
    return scan.take(samples, axis=0), cell_of


def _passes(points: Array, references: Sequence[Reference]) -> tuple[Array, Array, Array]:
    """Whether each reference passed each point; its votes for being gone; and its wide passes."""
    passes, wide = np.empty((len(references), len(points)), bool), np.zeros(len(points), np.int32)
    for passed, (rays, pose, _) in zip(passes, references, strict=True):
        passed[:] = rays.passed(points, pose, *_NARROWLY)
        (which,) = np.nonzero(passed & (wide < _ENOUGH_WIDE))
        wide[which] += rays.passed(points.take(which, axis=0), pose, *_WIDELY)
    return passes, passes.sum(axis=0) + _WIDE_WORTH * np.maximum(wide - 1, 0), wide


def _returns(points: Array, passes: Array, references: Sequence[Reference]) -> Array:
    """Each reference's votes for each point's having stayed.

    What lingers is met again until it leaves. So where several rays passed, a return counts in
    full only if one of them came between it and the scan.
    """
    votes = np.empty(passes.shape, np.float32)
    unproven = passes.sum(axis=0) < _SEVERAL_PASSES
    was_empty = {True: unproven, False: unproven}  # Later than the scan, and earlier.
    for i in np.argsort([abs(reference.delay) for reference in references]):
        rays, pose, delay = references[i]
        worth = np.where(was_empty[delay > 0], _RETURN_WORTH, _LINGERING_WORTH)
        votes[i] = worth * rays.ended(points, pose, _TOUCHING)
        was_empty[delay > 0] = was_empty[delay > 0] | passes[i]
    return votes


def _telling(points: Array, proven: Array, passes: Array) -> Array:
    """Whether each reference's return at each point would show that the point stays.

    Beside a proven mover, only those that saw the mover's place empty do: the others may have
    met the same long lorry.
    """
    telling = np.ones((len(passes), len(points)), bool)
    if len(proven):
        tree = cKDTree(proven, balanced_tree=False, compact_nodes=False)
        nearest = tree.query(points, distance_upper_bound=_BESIDE)[1]
        beside = nearest < tree.n
        telling[:, beside] = passes[:, nearest[beside]]
    return telling


def _clusters(points: Array) -> Array:
    """Each point's connected cluster, numbered from 0."""
    cells = cells_of(points[:, :3].astype(np.float64), _BESIDE / 2, 0.0)[0]
    tree = cKDTree(points[np.unique(cells, return_index=True)[1], :3])
    links = tree.sparse_distance_matrix(tree, _BESIDE, output_type="coo_matrix")
    return connected_components(links, directed=False)[1][cells]


def _is_porous(
    points: Array, clusters: Array, passes: Array, references: Sequence[Reference]
) -> Array:
    """Whether each point is on a thing, such as a bare tree, that most references found there.

    A long lorry is found there by most too, but some see its whole place empty.
    """
    sizes = np.bincount(clusters)
    present, absent, emptied = np.zeros((3, len(sizes)))
    for passed, (rays, pose, _) in zip(passes, references, strict=True):
        ended = rays.ended(points, pose, _AMID)
        ends, passing = np.bincount(clusters, ended), np.bincount(clusters, passed)
        present, absent = present + (ends > passing), absent + (passing > ends)
        emptied += passing > _FEW_CELLS + _EMPTIED * ends
    return ((present >= _MOSTLY_THERE * absent) & (emptied == 0))[clusters]


def _is_glass(
    points: Array, patches: Array, passes: Array, references: Sequence[Reference]
) -> Array:
    """Whether each point is on a flat cluster that was met head-on, and only passed at a slant."""
    xyz, count = points[:, :3].astype(np.float64), int(patches.max()) + 1
    planes = fit_planes(xyz, patches, np.ones(len(xyz)), count, _PANE_THICKNESS / 2)

    def incidences(which: Array, viewpoint: Array) -> Array:
        rays = xyz[which] - viewpoint
        along = np.abs(np.einsum("ij,ij->i", rays, planes[patches[which], NORMAL]))
        return np.arccos(np.minimum(along / (np.linalg.norm(rays, axis=1) + 1e-9), 1))

    cones = np.zeros(count)
    np.maximum.at(cones, patches, incidences(np.arange(len(xyz)), np.zeros(3)))
    is_pane = (
        (planes[:, WEIGHT] > 0) & (planes[:, THICKNESS] < _PANE_THICKNESS) & (cones < _HEAD_ON)
    )
    (which,), balance = np.nonzero(is_pane[patches]), np.zeros(count)
    for passed, (rays, pose, _) in zip(passes, references, strict=True) if len(which) else ():
        head_on = which[incidences(which, invert(pose)[:3, 3]) < 0.8 * cones[patches[which]]]
        votes = _PANE_PASSES * rays.ended(points[head_on], pose, _TOUCHING) - passed[head_on]
        balance += np.bincount(patches[head_on], votes, count)
    return (is_pane & (balance >= 0))[patches]


def outlier_ratios(scan: Array, references: Sequence[Reference]) -> Array:
    """For each reference, the fraction that it saw through of the scan's surfaces in its view.

    By area, what moves is a few hundredths of a scene. Much more means that a pose is wrong.
    """
    points, ratios = _voxel_samples(scan[:: 1 + len(scan) // 20_000], 1.0)[0], []
    for rays, pose, _ in references:
        passed = rays.passed(points, pose, *_NARROWLY).sum()
        ratios.append(passed / (passed + rays.ended(points, pose, _TOUCHING).sum() + _FEW_CELLS))
    return np.array(ratios)


def _candidates(scan: Array, references: Sequence[Reference]) -> Array:
    """Whether each point is near something that a quick look at a few points finds gone."""
    points, cell_of = _voxel_samples(scan, _QUICK_CELL)
    passes, gone, wide = _passes(points, references)
    moved, asked = gone > 0, (gone > 0) & (wide < _ENOUGH_WIDE)
    moved[asked] = gone[asked] > _returns(points[asked], passes[:, asked], references).sum(axis=0)
    return _near(points[:, :3].astype(np.float64), moved)[cell_of]


def moving_points(scan: Array, references: Sequence[Reference], static: Array) -> Array:
    """A bool for each of a scan's n x 4 sensor-frame points. Those in `static` never move."""
    moving = ~static
    if moving.any():
        moving[~static] = _candidates(scan[moving], references)
    if moving.any():
        points, cell_of = _voxel_samples(scan[moving], _CELL)
        passes, gone, wide = _passes(points, references)
        asked, stayed = wide < _ENOUGH_WIDE, np.zeros(len(points))
        returns = _returns(points[asked], passes[:, asked], references)
        stayed[asked] = returns.sum(axis=0)
        proven = (wide > 1) & (gone > stayed)
        telling = _telling(points[asked, :3], points[proven, :3], passes[:, proven])
        stayed[asked] = (returns * telling).sum(axis=0)
        moved = _smoothed(points[:, :3], gone, stayed, asked)
        if moved.any():
            things = points[moved], _clusters(points[moved]), passes[:, moved], references
            # In a dense scan, enough rays end on a tree for its own votes to keep it.
            moved[moved] = ~(_is_glass(*things) | (len(scan) < SPARSE and _is_porous(*things)))
        moving[moving] = moved[cell_of]
    return moving
