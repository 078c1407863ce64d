"""Choosing scans for a coverage target or a number of bytes, in place of k."""

import math
from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.limits import MIN_VOXEL_SIZE
from optmap_ros.core.point_fields import blank_fields
from optmap_ros.core.progress import Progress
from optmap_ros.core.voxel_grid import VoxelGrid
from optmap_ros.distillation.assembly import Assembler
from optmap_ros.distillation.query import Query
from optmap_ros.distillation.resolution import (
    COARSEST,
    SIZE_POWER,
    FileKind,
    finest_allowed,
    packed_over_rough,
)
from optmap_ros.outputs import las
from optmap_ros.select.problem import Problem

_CANDIDATES = 8192
_FIRST_ROUND = 8  # Scans. Each later round reads half as many as all before it.
# The least ratio of a packed map's voxels to those that it is merged in. On real runs, 1.7 gives
# under 2% more map error than 3 does, and 1.2 gives 3.5% more.
_FINER = 1.7
FEW_POINTS = 20_000_000  # So many are soon read again, and merged as finely as wanted.
_LITTLE_SURFACE = 0.05  # The share of new voxels below which a round is the last.


class Budgeted(NamedTuple):
    rows: Array
    voxel_size: float  # About that of the finished map. 0: every point is kept.
    cloud: Array | None = None  # Those scans' points, where choosing them has merged them too.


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


class _RunningMerge:
    """The scans as the survey reads them, merged finely enough to pack, so none is read twice."""

    def __init__(self, cell: float) -> None:
        self.cell, self.grid = cell, VoxelGrid(cell)

    def add(self, points: Array) -> Array:
        """Returns a point for each new voxel."""
        known = len(self.grid)
        self.grid.add(points)
        return self.grid.points(known)

    def coarsen(self, voxel_size: float) -> None:
        """As far as a map with about this voxel size allows."""
        if 2 * self.cell * _FINER > voxel_size:
            return
        cloud = self.grid.points()
        voxel_size *= min(packed_over_rough(cloud, voxel_size), 1) ** (1 / SIZE_POWER)
        if (doublings := math.floor(math.log2(voxel_size / _FINER / self.cell))) > 0:
            self.cell *= 2**doublings
            self.grid = VoxelGrid(self.cell)
            self.grid.add(cloud)


class _Survey:
    """The scans read so far, and about the voxel size at which their map would fit the budget.

    Its grid doubles as the map grows. Doubled voxels nest, so no scan is read twice.
    """

    def __init__(self, assembler: Assembler, query: Query, merges: bool) -> None:
        self._assembler, self._query = assembler, query
        self._finest = self._cell = self.voxel_size = max(query.voxel_size, MIN_VOXEL_SIZE)
        self._grid = VoxelGrid(self._cell)
        fields = blank_fields(assembler.field_names, 0)
        self._kind = FileKind(query.format, assembler.catalog.frame, fields=fields)
        self._known = 0  # Voxels, when the round began.
        self.rows: list[int] = []
        self.merge = _RunningMerge(self._cell) if merges else None

    @property
    def fills_the_budget(self) -> bool:
        return self.voxel_size > self._finest

    def read(self, row: int) -> None:
        """Keeps the scan if it adds a voxel."""
        finer = self.merge.grid if self.merge else self._grid
        before = len(finer)
        for points in self._assembler.batches(np.array([row])):
            self._grid.add(self.merge.add(points) if self.merge else points)
        if len(finer) > before:
            self.rows.append(row)

    def end_round(self) -> float:
        """Returns the share of the map's voxels that are new since the round before."""
        added = 1 - self._known / len(self._grid) if len(self._grid) else 0.0
        if added:
            self._coarsen()
        self._known = len(self._grid)
        return added

    def _coarsen(self) -> None:
        cloud, budget, cell = self._grid.points(), self._query.max_bytes, self._cell
        cell *= 2 ** max(math.ceil(math.log2(finest_allowed(cloud, 0) / cell)), 0)
        sizes = self._kind.bytes_by_doubling(cloud, cell)
        while len(sizes) > 2 and sizes[1] > budget and cell < COARSEST:
            cell, sizes = 2 * cell, sizes[1:]
        excess, fall = math.log(sizes[0] / budget), max(math.log(sizes[0] / sizes[1]), 0.01)
        doublings = min(max(excess / fall, -1), 1)
        self.voxel_size = max(cell * 2**doublings, self._finest)
        if doublings > 0.5:
            cell *= 2
        if cell > self._cell:
            self._cell, self._grid = cell, VoxelGrid(cell)
            self._grid.add(cloud)


def by_coverage(problem: Problem, assembler: Assembler, query: Query) -> Array:
    """The scans that a budget in bytes may read, in order of the coverage that they add."""
    everything = las.BYTES_PER_POINT * int(assembler.catalog.counts[problem.rows].sum())
    pool = problem.rows if everything <= query.max_bytes else problem.pool(_CANDIDATES)
    order = problem.coverage.greedy(pool, min(problem.k, len(pool)))
    return _shortest_reaching(problem, order, query.min_coverage) if query.min_coverage else order


def for_bytes(
    order: Array, needs_all: bool, assembler: Assembler, query: Query, progress: Progress
) -> Budgeted:
    """The scans, and about the voxel size, of the best map that fits.

    Each round of reading makes the voxels coarser. Unless it `needs_all` the scans, it stops once a
    round adds little surface at that size.
    """
    # The order knows nothing of boxes that cut, so there a poor round says nothing of the next.
    may_stop = not assembler.cuts and not needs_all
    merges = query.format == "omap" and not (query.refine or query.remove_moving)
    merges &= assembler.catalog.counts[order].sum() > FEW_POINTS
    survey, round_end = _Survey(assembler, query, merges), _FIRST_ROUND
    for read, row in enumerate(progress(order.tolist(), len(order), "Reading scans"), 1):
        survey.read(row)
        if read in (round_end, len(order)):
            added = survey.end_round()
            if (
                read == len(order)
                or may_stop
                and survey.fills_the_budget
                and added < _LITTLE_SURFACE
            ):
                break
            round_end += max(_FIRST_ROUND, read // 2)
            if survey.merge:
                survey.merge.coarsen(survey.voxel_size)
    rows = order if needs_all or not survey.rows else np.array(survey.rows)
    if survey.merge and survey.rows and survey.merge.cell * _FINER <= survey.voxel_size:
        return Budgeted(rows, survey.voxel_size, survey.merge.grid.points())
    return Budgeted(rows, survey.voxel_size)
