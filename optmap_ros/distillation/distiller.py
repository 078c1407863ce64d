"""The use case 'distil a query', shared by the server, the CLI and the library."""

import copy
import os
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import DamagedScanError, OptMapError
from optmap_ros.core.files import PathLike, user_path
from optmap_ros.core.limits import MAX_MAP_POINTS
from optmap_ros.core.stamps import show
from optmap_ros.distillation import budgets
from optmap_ros.distillation.assembly import Assembler, origin_for
from optmap_ros.distillation.distilled_map import DistilledMap
from optmap_ros.distillation.eligibility import eligible_rows
from optmap_ros.distillation.query import Query
from optmap_ros.select import cebc
from optmap_ros.select.methods import select
from optmap_ros.select.problem import Problem
from optmap_ros.store.catalog import Catalog
from optmap_ros.store.index import frame_of
from optmap_ros.store.runs import named_run

Stores = PathLike | Sequence[PathLike]
_TRIES_BEFORE_CHECKING_ALL = 3


def _rigid(transform: Array | None) -> Array | None:
    if transform is None:
        return None
    matrix = np.asarray(transform, np.float64)
    if matrix.shape != (4, 4) or not (
        np.isfinite(matrix).all()
        and np.allclose(matrix[:3, :3] @ matrix[:3, :3].T, np.eye(3), atol=1e-4)
    ):
        raise OptMapError("a transform must be a rigid 4 x 4 matrix")
    return matrix


class Distiller:
    """Keeps stores open between queries, and follows them while they are written.

    `transforms` gives each store's 4 x 4 pose in the shared frame, or None if it is in it.
    """

    def __init__(self, stores: Stores, transforms: Sequence[Array | None] = ()) -> None:
        names = [stores] if isinstance(stores, str | os.PathLike) else stores
        folders = [named_run(user_path(name)) for name in names]
        if not folders or len(transforms) not in (0, len(folders)):
            raise OptMapError(f"{len(transforms)} transforms do not fit {len(folders)} stores")
        self.catalog = Catalog(folders, [_rigid(transform) for transform in transforms])

    def distill(self, query: Query, max_points: int = MAX_MAP_POINTS) -> DistilledMap:
        started = time.perf_counter()
        self.catalog.refresh()
        if len(self.catalog.sources) > 1:
            _ = self.catalog.weights_identity
        tries = 0
        while True:
            try:
                return self._answer(query, max_points, started)
            except DamagedScanError as damage:
                self.catalog.damaged.update(damage.rows)
                tries += 1
                if tries == _TRIES_BEFORE_CHECKING_ALL:
                    self._find_damage(eligible_rows(self.catalog, query))

    def _answer(self, query: Query, max_points: int, started: float) -> DistilledMap:
        catalog = self.catalog
        rows = eligible_rows(catalog, query)
        problem = Problem(catalog, rows, min(int(query.k) or len(rows), len(rows)), query.seed)
        origin = origin_for(catalog.positions)
        assembler = Assembler(catalog, origin, query.voxel_size, query.crop, max_points)
        if query.max_bytes:
            chosen = budgets.for_bytes(problem, assembler, query.max_bytes, query.min_coverage)
        elif query.min_coverage:
            chosen = budgets.for_coverage(problem, query.min_coverage)
        else:
            chosen = select(problem, query.method)
        chosen = chosen[np.argsort(catalog.stamps[chosen], kind="stable")]
        ground = problem.ground_set
        value = cebc.value(ground.objective, catalog.descriptors[chosen])
        coverage = problem.coverage.estimate(chosen)
        selected = time.perf_counter()

        points = assembler.assemble(chosen)
        notes = self._notes(query, len(rows), coverage, origin)
        room = budgets.points_within(query.max_bytes, catalog.frame)
        if query.max_bytes and len(points) > room:
            notes.append(
                f"thinned evenly to {room / len(points):.0%} of its points to fit max_bytes"
            )
            points = budgets.thinned(points, room)
        if not len(points):
            raise OptMapError("the crop box holds none of the chosen scans' points")
        return DistilledMap(
            points=points,
            origin=origin,
            method="coverage" if query.has_budget else query.method,
            value=value,
            coverage=coverage,
            select_ms=1000 * (selected - started),
            load_ms=1000 * (time.perf_counter() - selected),
            notes=notes,
            _catalog=copy.copy(catalog),  # Its columns as they are now, whatever is reloaded.
            _rows=chosen,
            _ground=ground,
        )

    def _find_damage(self, rows: Array) -> None:
        for row in rows:
            try:
                self.catalog.block(row)
            except DamagedScanError as damage:
                self.catalog.damaged.update(damage.rows)

    def _notes(self, query: Query, eligible: int, coverage: float, origin: Array) -> list[str]:
        catalog, notes = self.catalog, []
        if query.k > eligible and not query.has_budget:
            notes.append(
                f"k is {query.k:,} but only {eligible:,} scans qualify, so all are returned"
            )
        if coverage < query.min_coverage:
            notes.append(f"min_coverage {query.min_coverage:g} is out of reach of k or max_bytes")
        if query.has_budget and query.method not in ("optmap", "coverage"):
            notes.append(f"max_bytes and min_coverage choose by coverage, not {query.method}")
        if catalog.damaged:
            first = show(catalog.stamps[min(catalog.damaged)])
            notes.append(
                f"{len(catalog.damaged)} damaged scans (the first at {first} s) were left out "
                "and replaced where others qualify"
            )
        if stale := sum(source.stale_scans for source in catalog.sources):
            notes.append(f"the voxel samples of {stale} scans await a refresh after a loop closure")
        frames = {frame_of(s.meta) for s in catalog.sources if s.placement is None} - {None}
        if len(frames) > 1:
            notes.append(
                f"the frames {', '.join(sorted(map(str, frames)))} were taken to be the same"
            )
        if origin.any():
            notes.append("points are relative to the origin {:.0f} {:.0f} {:.0f}".format(*origin))
        return notes


def distill(
    stores: Stores, k: int = 0, *, transforms: Sequence[Array | None] = (), **options: Any
) -> DistilledMap:
    """Distil one or more stores once. `options` are the fields of `Query`."""
    query = Query(k=k, **options)
    return Distiller(stores, transforms).distill(query)
