"""Choosing scans for a coverage target or a number of bytes, in place of k."""

from bisect import bisect_left
from functools import partial

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.limits import MIN_VOXEL_SIZE
from optmap_ros.core.voxel_grid import VoxelGrid
from optmap_ros.distillation.assembly import Assembler
from optmap_ros.distillation.query import Query
from optmap_ros.distillation.resolution import (
    finest_allowed,
    finest_within,
    plain_bytes,
    rough_bytes,
)
from optmap_ros.select.problem import Problem

_CANDIDATES = 8192
_FIRST_ROUND = 8  # Scans. Each later round reads half as many as all before it.
_LITTLE_SURFACE = 0.03  # The share of new voxels below which a round is the last.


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
    """The scans read so far, and the voxel size at which their map would fit the budget."""

    def __init__(self, assembler: Assembler, query: Query) -> None:
        self._assembler, self._query = assembler, query
        self._cloud = np.empty((0, 4), np.float32)
        self.rows: list[int] = []
        self.voxel_size = max(query.voxel_size, MIN_VOXEL_SIZE)
        self.is_full = False

    def read(self, rows: Array) -> float:
        """Keeps the scans that add a voxel. Returns the share of the map's voxels that are new."""
        grid, finer = VoxelGrid(self.voxel_size), VoxelGrid(self.voxel_size / 3)
        grid.add(self._cloud)
        finer.add(self._cloud)
        known = len(grid)
        for place, row in enumerate(rows.tolist()):
            before, (points,) = len(grid), self._assembler.batches(rows[place : place + 1])
            grid.add(points)
            if len(grid) > before:
                self.rows.append(row)
                finer.add(points)
        if len(grid) == known:
            return 0.0
        self._cloud = finer.points()
        self._refit()
        return 1 - known / len(grid)

    def _refit(self) -> None:
        query, frame = self._query, self._assembler.catalog.frame
        bytes_at = partial(rough_bytes, self._cloud, query.format, frame)
        finest = finest_allowed(self._cloud, query.voxel_size)
        self.voxel_size = finest_within(bytes_at, query.max_bytes, self.voxel_size, finest, 0.15)
        self.is_full = self.voxel_size > finest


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
    # The order knows nothing of a crop box, so there a poor round says nothing of the next.
    may_stop = query.crop is None and not query.min_coverage
    survey, read = _Survey(assembler, query), 0
    while read < len(order):
        count = max(_FIRST_ROUND, read // 2)
        added = survey.read(order[read : read + count])
        read += count
        if may_stop and survey.is_full and added < _LITTLE_SURFACE:
            break
    if query.min_coverage or not survey.rows:
        return order, survey.voxel_size
    return np.array(survey.rows), survey.voxel_size
