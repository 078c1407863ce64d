"""Choosing scans for a coverage target or a number of bytes, in place of k."""

from bisect import bisect_left

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.voxel_grid import VoxelGrid
from optmap_ros.distillation.assembly import Assembler
from optmap_ros.outputs.cloud_files import BYTES_PER_POINT, HEADER_BYTES
from optmap_ros.select.problem import Problem

_WELL_USED = 0.9


def _shortest_reaching(problem: Problem, order: Array, target: float) -> Array:
    def reaches(count: int) -> bool:
        return problem.coverage.estimate(order[:count]) >= target

    return order[: bisect_left(range(1, len(order)), True, key=reaches) + 1]


def for_coverage(problem: Problem, target: float) -> Array:
    """The fewest scans that greedy finds to reach the target, and at most k."""
    count = len(problem.rows) if target == 1 else 64
    while True:
        order = problem.coverage.greedy(problem.rows, min(count, problem.k))
        if count >= problem.k or problem.coverage.estimate(order) >= target:
            return _shortest_reaching(problem, order, target)
        count *= 4


def points_within(max_bytes: int, frame: str) -> int:
    return (max_bytes - HEADER_BYTES - len(frame.encode())) // BYTES_PER_POINT


def _map_sizes(assembler: Assembler, order: Array, room: int) -> Array:
    """The filtered map's points after each scan, up to the first that overflows."""
    grid, sizes = VoxelGrid(assembler.voxel_size), [0]
    for place in range(len(order)):
        (points,) = assembler.batches(order[place : place + 1])
        if assembler.voxel_size:
            grid.add(points)
        sizes.append(len(grid) if assembler.voxel_size else sizes[-1] + len(points))
        if sizes[-1] > room:
            break
    return np.array(sizes[1:])


def _packed(order: Array, counts: Array, room: int, k: int) -> list[int]:
    """Each scan in turn that still fits."""
    packed: list[int] = []
    for row, count in zip(order.tolist(), counts[order].tolist(), strict=True):
        if count <= room and len(packed) < k:
            packed.append(row)
            room -= count
    return packed


def _whole_scans(problem: Problem, counts: Array, room: int) -> tuple[Array, Array]:
    """The scans to send, and the best of the rest."""
    rows = problem.rows[counts[problem.rows] <= room]
    if not len(rows):
        return rows, rows
    enough = min(len(rows), 2 * room // int(counts[rows].min()) + 32)
    orders = [problem.coverage.greedy(rows, enough, costs) for costs in (counts[rows], None)]
    # By gain per byte, unless plain gain does better: that guards against a few large scans.
    choices = [np.array(_packed(order, counts, room, problem.k)) for order in orders]
    chosen = max(choices, key=problem.coverage.estimate)
    return chosen, orders[0][~np.isin(orders[0], chosen)]


def for_bytes(problem: Problem, assembler: Assembler, max_bytes: int, target: float) -> Array:
    """The scans with the most coverage for their bytes.

    Where whole scans would leave over a tenth of the budget unused, one more is included and
    the caller thins the map to fit.
    """
    counts = assembler.catalog.counts
    room = min(points_within(max_bytes, assembler.catalog.frame), int(counts.sum()))
    if assembler.filters:
        # Scans merge under a filter, so a scan costs about as much as it adds.
        order = problem.coverage.greedy(problem.pool(8192), min(problem.k, len(problem.pool(8192))))
        sizes = _map_sizes(assembler, order, room)
        fitting = int(np.count_nonzero(sizes <= room))
        chosen, spare, used = order[:fitting], order[fitting:], int(sizes[fitting - 1])
        smallest = int(sizes[0])
    else:
        chosen, spare = _whole_scans(problem, counts, room)
        used, smallest = int(counts[chosen].sum()), int(counts[problem.rows].min())
    if not len(chosen):
        raise OptMapError(
            f"max_bytes is {max_bytes:,}, but one scan takes "
            f"{max_bytes + (smallest - room) * BYTES_PER_POINT:,}; raise it, or give a "
            f"voxel size such as {max(0.5, 2 * assembler.voxel_size):g}"
        )
    if used * BYTES_PER_POINT < _WELL_USED * max_bytes and len(chosen) < problem.k:
        chosen = np.concatenate([chosen, spare[:1]])
    return _shortest_reaching(problem, chosen, target) if target else chosen


def fitted(points: Array, max_bytes: int, frame: str) -> tuple[Array, list[str]]:
    """The map within its budget, if it has one, and a note of what that took."""
    room = points_within(max_bytes, frame)
    if not max_bytes or len(points) <= room:
        return points, []
    note = f"thinned evenly to {room / len(points):.0%} of its points to fit max_bytes"
    return points[np.arange(room) * len(points) // room], [note]
