"""The scans in whose map the whole route can be localised.

Each scan of the route adds 1 - exp(-c / _SCALE), where c is the share of its voxels that the chosen
scans hold. That sum is submodular, and once a place can be localised, more of it adds little.
"""

import heapq
from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.compiled import njit
from optmap_ros.core.sampling import spread
from optmap_ros.core.voxel_samples import HASH_RANGE, rounded_bound, voxel_offsets
from optmap_ros.select.problem import Problem
from optmap_ros.select.route import POOR_OVERLAP, SAMPLES, first_samples, overlaps, probes_of

_SCALE = 0.15
_ENOUGH = 0.05
_GROUND_WEIGHT = 0.25
_CROWD = 16
_HELD = 4 * SAMPLES  # Of a candidate's samples: all that a neighbour a quarter its size has.
_PLANE_TRIALS = 48  # RANSAC then finds a plane that holds 40% of the voxels 19 times in 20.
_ON_PLANE = 1.1  # Voxels.


class _Clients(NamedTuple):
    """The scans that are to be localised, listed by the voxels that they have."""

    starts: Array  # For each voxel, in the next two.
    scans: Array
    factors: Array  # By which holding that voxel multiplies the scan's loss, exp(-c / _SCALE).


@njit(cache=True, nogil=True, fastmath=True)
def pinning_weights(offsets: Array) -> Array:
    """For a scan's voxels, as rows of x, y and z. Those of its main plane count for less.

    That is the ground, as a rule. However much of it there is, it pins three of six motions.
    """
    x, y, z = offsets[0], offsets[1], offsets[2]
    count, most, draw = len(x), 0, 1
    weights = np.ones(count, np.float32)
    for _ in range(_PLANE_TRIALS if count else 0):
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
                is_on = abs(nx * x[i] + ny * y[i] + nz * z[i] - height) < reach
                weights[i] = _GROUND_WEIGHT if is_on else 1
    return weights / max(weights.sum(), 1e-9)


@njit(cache=True, nogil=True)
def _crowds(ids: Array, ranges: Array, voxel_count: int) -> Array:
    """For each scan, how many of them share one of its voxels, on average."""
    counts, crowds = np.zeros(voxel_count, np.uint16), np.ones(len(ranges))
    for i in range(len(ranges)):
        for voxel in ids[ranges[i, 0] : ranges[i, 1]]:
            counts[voxel] += counts[voxel] < 65535
    for i in range(len(ranges)):
        if ranges[i, 1] > ranges[i, 0]:
            crowds[i] = counts[ids[ranges[i, 0] : ranges[i, 1]]].mean()
    return crowds


@njit(cache=True, nogil=True)
def _clients(ids: Array, ranges: Array, hashes: Array, positions: Array) -> tuple[_Clients, Array]:
    """With each voxel's number in the lists, or 0 if no client has it."""
    numbers, count = np.zeros(len(hashes), np.int32), 1
    starts = np.zeros((ranges[:, 1] - ranges[:, 0]).sum() + 3, np.int64)
    for scan in range(len(ranges)):
        for voxel in ids[ranges[scan, 0] : ranges[scan, 1]]:
            if not numbers[voxel]:
                numbers[voxel], count = count, count + 1
            starts[numbers[voxel] + 2] += 1
    starts = np.cumsum(starts[: count + 2])
    scans, factors = np.empty(starts[-1], np.int32), np.empty(starts[-1], np.float32)
    for scan in range(len(ranges)):
        voxels = ids[ranges[scan, 0] : ranges[scan, 1]]
        weights = pinning_weights(voxel_offsets(hashes[voxels], positions[scan]))
        for i in range(len(voxels)):
            place = starts[numbers[voxels[i]] + 1]
            scans[place], factors[place] = scan, np.exp(-weights[i] / _SCALE)
            starts[numbers[voxels[i]] + 1] += 1
    return _Clients(starts[:-1], scans, factors), numbers


@njit(cache=True, nogil=True)
def _gain(
    voxels: Array,
    is_held: Array,
    clients: _Clients,
    losses: Array,
    left: Array,
    touched: Array,
    takes: bool,
) -> float:
    """By how much holding these voxels too lowers the sum of the losses. `left` is all ones."""
    count, gain = 0, 0.0
    for voxel in voxels:
        if not is_held[voxel]:
            is_held[voxel] = takes
            for place in range(clients.starts[voxel], clients.starts[voxel + 1]):
                scan = touched[count] = clients.scans[place]
                count += left[scan] == 1
                left[scan] *= clients.factors[place]
    for scan in touched[:count]:
        gain += losses[scan] * (1 - left[scan])
        losses[scan] *= left[scan] if takes else 1
        left[scan] = 1
    return gain


@njit(cache=True, nogil=True)
def _lazy_greedy(
    ids: Array,
    ranges: Array,
    numbers: Array,
    clients: _Clients,
    weights: Array,
    k: int,
    enough: float,
) -> Array:
    """k of the candidates that `ranges` marks out, or fewer if they bring the loss to `enough`."""
    voxels, ends = (
        np.empty((ranges[:, 1] - ranges[:, 0]).sum() + 1, np.int32),
        np.zeros(len(ranges) + 1, np.int64),
    )
    for candidate in range(len(ranges)):
        end = ends[candidate]
        for voxel in ids[ranges[candidate, 0] : ranges[candidate, 1]]:
            voxels[end] = numbers[voxel]
            end += numbers[voxel] > 0
        ends[candidate + 1] = end
    losses, is_held = weights / weights.sum(), np.zeros(len(clients.starts), np.bool_)
    left, touched = np.ones(len(losses), np.float32), np.empty(len(losses) + 1, np.int32)
    heap = [(-np.inf, candidate) for candidate in range(len(ranges))]
    chosen, count, loss = np.empty(k, np.int64), 0, 1.0
    while count < k and loss > enough:
        bound, candidate = heap[0]
        own = voxels[ends[candidate] : ends[candidate + 1]]
        gain = _gain(own, is_held, clients, losses, left, touched, False)
        if -gain > bound:
            heapq.heapreplace(heap, (-gain, candidate))
        else:
            heapq.heappop(heap)
            loss -= _gain(own, is_held, clients, losses, left, touched, True)
            chosen[count], count = candidate, count + 1
    return chosen[:count]


def _thinned(crowds: Array, most: float) -> Array:
    """Scans spread along the route, so that about `most` of them share a voxel."""
    along = np.cumsum(np.minimum(most / crowds, 1))
    return np.flatnonzero(np.diff(np.floor(along + 0.5), prepend=0) > 0)


def _greedy(problem: Problem, probes: Array, k: int, enough: float) -> Array:
    table = problem.scans.samples
    ids, hashes = table.ids.values, table.hash_of_id.values
    # The lower hashes are left to judge the choice by, as in `Coverage`.
    low = rounded_bound(table.ceilings.values[probes].min() // 2)
    ranges = table.ranges(probes, low, HASH_RANGE)
    crowds = _crowds(ids, first_samples(ranges, SAMPLES // 4), len(hashes))
    served = _thinned(crowds, _CROWD)
    if len(served) < 3 * k * (enough < 0):  # With k given, it may be large.
        served = spread(np.arange(len(probes)), 3 * k)
    weights = np.diff(np.concatenate([[-0.5], (served[1:] + served[:-1]) / 2, [len(probes) - 0.5]]))
    positions = problem.scans.positions[probes[served]]
    clients, numbers = _clients(ids, first_samples(ranges[served], SAMPLES), hashes, positions)
    candidates = first_samples(ranges[served], _HELD)
    return probes[
        served[
            _lazy_greedy(ids, candidates, numbers, clients, weights, min(k, len(served)), enough)
        ]
    ]


def localization(problem: Problem) -> Array:
    return _greedy(problem, probes_of(problem, 2 * problem.k), problem.k, -1.0)


def fewest_to_localize(problem: Problem) -> Array:
    """As few scans as leave the route as a whole well covered, and no stretch of it poorly."""
    probes = probes_of(problem)
    chosen = _greedy(problem, probes, len(probes), _ENOUGH)
    while len(poor := np.flatnonzero(overlaps(problem, chosen, probes) < POOR_OVERLAP)):
        stretches = np.split(poor, np.flatnonzero(np.diff(poor) > 1) + 1)
        chosen = np.append(chosen, [probes[stretch[len(stretch) // 2]] for stretch in stretches])
    return chosen
