"""How well a choice of scans covers each part of the route."""

from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.compiled import njit
from optmap_ros.core.voxel_samples import HASH_RANGE
from optmap_ros.select.problem import Problem
from optmap_ros.select.spacing import evenly_spaced, metres_moved

# The share of a scan's 0.5 m voxels that a map must hold. On five real runs and their variants,
# GICP failed for about 1 scan in 4 just below it, for 1 in 15 at twice it, and for most below 0.04.
POOR_OVERLAP = 0.12
_SAMPLES = 128  # Of a scan's voxels, which give its overlap to within about 0.03.
_FEWEST_PROBES, _PROBE_SPACING = 2048, 4.0  # Metres, on a route too long for so few.
_MOST_PROBES_A_SCAN = 6  # More would only tell finely how coarse the map is.


class Stretch(NamedTuple):
    metres: float
    rows: Array  # Its scans. If it has no length, the one that overlaps the map least.


def probes_of(problem: Problem, at_least: int = 0) -> Array:
    """Rows all along the route, the smallest scans too."""
    if len(problem.rows) <= _FEWEST_PROBES:
        return problem.rows
    useful = min(int(problem.metres.sum() / _PROBE_SPACING), _MOST_PROBES_A_SCAN * problem.k)
    count = max(_FEWEST_PROBES, at_least, useful)
    return problem.rows[evenly_spaced(problem.lengths, min(count, len(problem.rows)))]


@njit(cache=True, nogil=True)
def _overlaps(ids: Array, held: Array, probes: Array, voxel_count: int) -> Array:
    seen, overlaps = np.zeros(voxel_count, np.uint8), np.empty(len(probes))
    for i in range(len(held)):
        for voxel in ids[held[i, 0] : held[i, 1]]:
            seen[voxel] = 1
    for i in range(len(probes)):
        shared = 0
        for voxel in ids[probes[i, 0] : probes[i, 1]]:
            shared += seen[voxel]
        overlaps[i] = shared / (probes[i, 1] - probes[i, 0])
    return overlaps


def overlaps(problem: Problem, chosen: Array, probes: Array) -> Array:
    """For each probe, the estimated share of its voxels that the chosen scans occupy."""
    table = problem.scans.samples
    held, wanted = (table.ranges(rows, 0, HASH_RANGE) for rows in (chosen, probes))
    wanted[:, 1] = np.minimum(wanted[:, 1], wanted[:, 0] + _SAMPLES)
    return _overlaps(table.ids.values, held, wanted, len(table.hash_of_id))


def worst_stretch(problem: Problem, chosen: Array, routes: Array) -> Stretch:
    """The longest along which scans overlap the map poorly. `routes` numbers each scan's own."""
    probes = probes_of(problem)
    shares = np.pad(overlaps(problem, chosen, probes), 1, "edge")
    # One lucky sample does not end a stretch, and one unlucky sample does not make one.
    shares = np.median([shares[:-2], shares[1:-1], shares[2:]], axis=0)
    is_poor = shares < POOR_OVERLAP
    if not is_poor.any():
        return Stretch(0.0, probes[[shares.argmin()]])
    rows, places = problem.rows, np.searchsorted(problem.rows, probes)
    breaks = np.append(False, (np.diff(rows) > 1) | (np.diff(routes[rows]) != 0))
    along = np.cumsum(metres_moved(problem.scans.positions[rows]) * ~breaks)[places]
    starts = np.append(True, (np.diff(np.cumsum(breaks)[places]) > 0) | ~is_poor[:-1])
    # Each probe stands for the route halfway to its neighbours.
    spans = np.diff(np.concatenate([along[:1], (along[1:] + along[:-1]) / 2, along[-1:]]))
    stretches = np.cumsum(starts)[is_poor]
    lengths = np.bincount(stretches, spans[is_poor] + 1e-9)
    return Stretch(round(float(lengths.max()), 3), probes[is_poor][stretches == lengths.argmax()])
