"""The scans in whose map the whole route can be localised.

Each scan of the route has a loss of exp(-c / _SCALE), where c is the share of its voxels that the
chosen scans hold. The fall in their sum is submodular, and a well-covered place adds little to it.
"""

import heapq
from bisect import bisect_left

import numpy as np
from scipy import sparse

from optmap_ros.core.arrays import Array
from optmap_ros.core.compiled import njit
from optmap_ros.core.voxel_samples import HASH_RANGE, rounded_bound, voxel_offsets
from optmap_ros.select.problem import Problem
from optmap_ros.select.route import POOR_OVERLAP, overlaps, probes_of
from optmap_ros.select.spacing import evenly_spaced

_SCALE = 0.15  # Of overlap. GICP's failures on real runs fall off about as fast, or faster.
_GROUND_WEIGHT = 0.25
_PLANE_TRIALS = 48  # RANSAC then finds a plane that holds 40% of the voxels 19 times in 20.
_ON_PLANE = 1.1  # Voxels.
# Where more than _CROWD scans see a voxel, some stand for the others. Each is judged by _JUDGED of
# its voxels, and offers _OFFERED. On real runs, 3 times the work lowers the loss by 6%.
_CROWD, _JUDGED, _OFFERED = 4, 64, 128
_FEWEST_CANDIDATES, _CANDIDATES_A_SCAN = 96, (3, 6)
# With no k, the mean loss must come down to _NEEDED_LOSS: on real runs the fix rate is then about
# 0.97. A margin for another day's scans is added while under _AMPLE_SHARE of the scans is taken. A
# map of a few scans needs more still, as the errors of their poses are not averaged out: two scans
# of a 64 m run had a loss of 0.05, and a fix rate of 0.84.
_NEEDED_LOSS, _AMPLE_LOSS, _AMPLE_LOSS_A_SCAN, _AMPLE_SHARE = 0.12, 0.04, 0.002, 0.08


@njit(cache=True, nogil=True, fastmath=True)
def on_main_plane(offsets: Array, counts: Array) -> Array:
    """By RANSAC, in each scan. `offsets` has x, y and z, each with a row of voxels for a scan.

    That plane is the ground, as a rule. However much of it there is, it pins three of six motions.
    """
    is_on, draw = np.zeros(offsets.shape[1:], np.bool_), 1
    for scan, count in enumerate(counts):
        x, y, z, most = offsets[0, scan], offsets[1, scan], offsets[2, scan], 0
        for _ in range(_PLANE_TRIALS):
            draw = draw * 6364136223846793005 + 1442695040888963407
            a, b = (draw >> 16 & 0xFFFF) * count >> 16, (draw >> 32 & 0xFFFF) * count >> 16
            c = (draw >> 48 & 0xFFFF) * count >> 16
            ux, uy, uz = x[b] - x[a], y[b] - y[a], z[b] - z[a]
            vx, vy, vz = x[c] - x[a], y[c] - y[a], z[c] - z[a]
            nx, ny, nz = uy * vz - uz * vy, uz * vx - ux * vz, ux * vy - uy * vx
            height = nx * x[a] + ny * y[a] + nz * z[a]
            reach, inliers = np.float32(_ON_PLANE) * np.sqrt(nx * nx + ny * ny + nz * nz), 0
            for i in range(count):
                inliers += abs(nx * x[i] + ny * y[i] + nz * z[i] - height) < reach
            if inliers > most:
                most = inliers
                for i in range(count):
                    is_on[scan, i] = abs(nx * x[i] + ny * y[i] + nz * z[i] - height) < reach
    return is_on


@njit(cache=True, nogil=True)
def _lazy_greedy(
    offered: Array, starts: Array, scans: Array, factors: Array, losses: Array, first: Array, k: int
) -> Array:
    """k rows of `offered`, which lists voxels, starting with the ascending rows `first`.

    To hold a voxel multiplies some scans' losses. Those scans and factors are the voxel's part of
    a sparse matrix. Voxel 0 has none.
    """
    is_held, chosen = np.zeros(len(starts), np.bool_), np.empty(k, np.int64)
    left, touched = np.ones(len(losses), np.float32), np.empty(len(losses) + 1, np.int32)
    heap, count = [(-1e300, candidate, -1) for candidate in range(len(offered))], 0
    for turn, candidate in enumerate(first):
        heap[candidate] = (-np.inf, candidate, turn)
    heapq.heapify(heap)
    while count < k:
        _, candidate, counted_at = heapq.heappop(heap)
        takes, reached, gain = counted_at == count, 0, 0.0
        for voxel in offered[candidate]:
            if not is_held[voxel]:
                is_held[voxel] = takes
                for place in range(starts[voxel], starts[voxel + 1]):
                    scan = touched[reached] = scans[place]
                    reached += left[scan] == 1
                    left[scan] *= factors[place]
        for scan in touched[:reached]:
            gain += losses[scan] * (1 - left[scan])
            losses[scan] *= left[scan] if takes else 1
            left[scan] = 1
        if takes:
            chosen[count], count = candidate, count + 1
        else:
            heapq.heappush(heap, (-gain, candidate, count))
    return chosen


def _samples(problem: Problem, rows: Array, count: int) -> tuple[Array, Array]:
    """For each scan, a row of its voxels' ids, and which of those are no padding."""
    table = problem.scans.samples
    # The lower hashes are left to judge the choice by, as in `Coverage`.
    low = rounded_bound(table.ceilings.values[rows].min() // 2)
    ranges = table.ranges(rows, low, HASH_RANGE)
    places = ranges[:, :1] + np.arange(count)
    return table.ids.values.take(places, mode="clip"), places < ranges[:, 1:]


def _numbered(problem: Problem, ids: Array) -> Array:
    """For each of the store's voxels, 1 + its last place in `ids`, or 0."""
    numbers = np.zeros(len(problem.scans.samples.hash_of_id), np.int32)
    numbers[ids] = np.arange(1, len(ids) + 1)
    return numbers


def _spacing(problem: Problem, probes: Array) -> Array:
    """The share of a candidate that each probe is, so that about `_CROWD` see a voxel."""
    ids, is_real = _samples(problem, probes, _JUDGED // 4)
    numbers = _numbered(problem, ids[is_real])[ids] * is_real
    sharers = (np.bincount(numbers.ravel())[numbers] * is_real).sum(axis=1)
    return np.minimum(_CROWD * (is_real.sum(axis=1) + 1) / (sharers + 1), 1)


def _greedy(problem: Problem, probes: Array, picked: Array, first: Array, k: int) -> Array:
    """k of the `picked` probes, which stand for those round them. It starts with `first`."""
    rows, hashes = probes[picked], problem.scans.samples.hash_of_id.values
    ids, is_real = _samples(problem, rows, _OFFERED)
    judged, is_judged = ids[:, :_JUDGED], is_real[:, :_JUDGED]
    offsets, counts = (
        voxel_offsets(hashes[judged], problem.scans.positions[rows]),
        is_judged.sum(axis=1),
    )
    weights = np.where(on_main_plane(offsets, counts), _GROUND_WEIGHT, 1) * is_judged
    shares = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-9)
    numbers = _numbered(problem, wanted := judged[is_judged])
    entries = np.exp(-shares[is_judged] / _SCALE).astype(np.float32), numbers[wanted]
    factors = sparse.csr_matrix(
        (*entries, np.append(0, np.cumsum(counts))), (len(rows), len(wanted) + 1)
    ).tocsc()
    losses = np.diff(np.concatenate([[-0.5], (picked[1:] + picked[:-1]) / 2, [len(probes) - 0.5]]))
    return rows[
        _lazy_greedy(
            numbers[ids] * is_real,
            factors.indptr,
            factors.indices,
            factors.data,
            losses,
            rows.searchsorted(first),
            k,
        )
    ]


def localization(problem: Problem) -> Array:
    fewest, most = (max(each * problem.k, _FEWEST_CANDIDATES) for each in _CANDIDATES_A_SCAN)
    probes = probes_of(problem, fewest)
    spacing = _spacing(problem, probes)
    count = min(int(np.clip(spacing.sum(), fewest, most)), len(probes))
    return _greedy(problem, probes, evenly_spaced(spacing, count), probes[:0], problem.k)


def fewest_to_localize(problem: Problem, routes: Array) -> Array:
    """As few scans as leave the route as a whole well covered, and no stretch of it poorly.

    `routes` numbers each scan's own. Their ends are taken, as robots start there with no pose.
    """
    rows = problem.rows
    ends = np.union1d(*(each[np.unique(routes[each], True)[1]] for each in (rows, rows[::-1])))
    probes = np.union1d(probes_of(problem), ends)
    spacing = _spacing(problem, probes)
    count = min(max(round(spacing.sum()), _FEWEST_CANDIDATES), len(probes))
    picked = np.union1d(evenly_spaced(spacing, count), probes.searchsorted(ends))
    order = _greedy(problem, probes, picked, ends, len(picked))

    def is_enough(taken: int) -> bool:
        has_room = taken + 1 < _AMPLE_SHARE * len(rows)
        allowed = min(_AMPLE_LOSS_A_SCAN * taken, _AMPLE_LOSS) if has_room else _NEEDED_LOSS
        return bool(np.exp(-overlaps(problem, order[:taken], probes) / _SCALE).mean() <= allowed)

    chosen = order[: bisect_left(range(len(order)), True, len(ends), key=is_enough)]
    while len(poor := np.flatnonzero(overlaps(problem, chosen, probes) < POOR_OVERLAP)):
        stretches = np.split(poor, np.flatnonzero(np.diff(poor) > 1) + 1)
        chosen = np.append(chosen, [probes[stretch[len(stretch) // 2]] for stretch in stretches])
    return chosen
