"""Choosing scans for a coverage target or a number of bytes, in place of k."""

import math
from bisect import bisect_left
from functools import cache, partial

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.limits import MIN_VOXEL_SIZE
from optmap_ros.core.voxel_grid import VoxelGrid
from optmap_ros.distillation.assembly import Assembler
from optmap_ros.distillation.query import Query
from optmap_ros.distillation.resolution import (
    COARSEST,
    finest_allowed,
    plain_bytes,
    rough_bytes,
)
from optmap_ros.select.problem import Problem

_CANDIDATES = 8192
_FIRST_ROUND = 8  # Scans. Each later round reads half as many as all before it.
_LITTLE_SURFACE = 0.05  # The share of new voxels below which a round is the last.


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


class _Survey:
    """The scans read so far, and about the voxel size at which their map would fit the budget.

    Its grid doubles as the map grows. Doubled voxels nest, so no scan is read twice.
    """

    def __init__(self, assembler: Assembler, query: Query) -> None:
        self._assembler, self._query = assembler, query
        self._finest = self._cell = self.voxel_size = max(query.voxel_size, MIN_VOXEL_SIZE)
        self._grid = VoxelGrid(self._cell)
        self.rows: list[int] = []

    @property
    def fills_the_budget(self) -> bool:
        return self.voxel_size > self._finest

    def read(self, rows: Array) -> float:
        """Keeps the scans that add a voxel. Returns the share of the map's voxels that are new."""
        known = len(self._grid)
        for place, row in enumerate(rows.tolist()):
            before = len(self._grid)
            for points in self._assembler.batches(rows[place : place + 1]):
                self._grid.add(points)
            if len(self._grid) > before:
                self.rows.append(row)
        added = 1 - known / len(self._grid) if len(self._grid) else 0.0
        if added:
            self._coarsen()
        return added

    def _coarsen(self) -> None:
        cloud, frame = self._grid.points(), self._assembler.catalog.frame
        bytes_at = cache(partial(rough_bytes, cloud, self._query.format, frame))
        budget, cell = self._query.max_bytes, self._cell
        while cell < finest_allowed(cloud, 0):
            cell *= 2
        while bytes_at(2 * cell) > budget and cell < COARSEST:
            cell *= 2
        excess = math.log(bytes_at(cell) / budget)
        fall = max(math.log(bytes_at(cell) / bytes_at(2 * cell)), 0.01)
        doublings = min(max(excess / fall, -1), 1)
        self.voxel_size = max(cell * 2**doublings, self._finest)
        if doublings > 0.5:
            cell *= 2
        if cell > self._cell:
            self._cell, self._grid = cell, VoxelGrid(cell)
            self._grid.add(cloud)


def for_bytes(problem: Problem, assembler: Assembler, query: Query) -> tuple[Array, float]:
    """The scans, and about the voxel size, of the best map that fits.

    Scans are read in order of the coverage that they add. Each round makes the voxels coarser,
    and reading stops once a round adds little surface at that size.
    """
    everything = plain_bytes(int(assembler.catalog.counts[problem.rows].sum()), "las", "")
    pool = problem.rows if everything <= query.max_bytes else problem.pool(_CANDIDATES)
    order = problem.coverage.greedy(pool, min(problem.k, len(pool)))
    if query.min_coverage:
        order = _shortest_reaching(problem, order, query.min_coverage)
    # The order knows nothing of boxes that cut, so there a poor round says nothing of the next.
    may_stop = not assembler.cuts and not query.min_coverage
    survey, read = _Survey(assembler, query), 0
    while read < len(order):
        count = max(_FIRST_ROUND, read // 2)
        added = survey.read(order[read : read + count])
        read += count
        if may_stop and survey.fills_the_budget and added < _LITTLE_SURFACE:
            break
    if query.min_coverage or not survey.rows:
        return order, survey.voxel_size
    return np.array(survey.rows), survey.voxel_size
