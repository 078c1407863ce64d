"""The first step of a query: which of the eligible scans make the map."""

from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.progress import Progress
from optmap_ros.distillation import budgets
from optmap_ros.distillation.assembly import Assembler
from optmap_ros.distillation.query import Query
from optmap_ros.outputs.omap.packing import DEFAULT_VOXEL_SIZE
from optmap_ros.select import cebc
from optmap_ros.select.localization import fewest_to_localize
from optmap_ros.select.methods import select
from optmap_ros.select.problem import GroundSet, Problem
from optmap_ros.select.route import Stretch, worst_stretch


class Choice(NamedTuple):
    rows: Array  # In order of time.
    method: str
    ground: GroundSet
    value: float
    coverage: float
    worst_stretch: Stretch
    voxel_size: float  # About that of the finished map. 0: every point is kept.
    cloud: Array | None  # Those scans' points, where choosing them has merged them too.


def _method_for(query: Query) -> str:
    if query.has_budget:
        is_asked = query.method == "localization" and not query.min_coverage
        return "localization" if is_asked else "coverage"
    return query.method if query.k else "localization"


def choose(assembler: Assembler, rows: Array, query: Query, progress: Progress) -> Choice:
    catalog, method, cloud = assembler.catalog, _method_for(query), None
    problem = Problem(catalog, rows, min(int(query.k) or len(rows), len(rows)), query.seed)
    voxel_size = query.voxel_size or (DEFAULT_VOXEL_SIZE if query.format == "omap" else 0.0)
    if method == "coverage" and query.max_bytes:
        chosen = budgets.by_coverage(problem, assembler, query)
    elif query.min_coverage:
        chosen = budgets.for_coverage(problem, query.min_coverage)
    elif not query.k:
        chosen = fewest_to_localize(problem, catalog.source_of << 16 | catalog.sensor_of)
    else:
        chosen = select(problem, method)
    if query.max_bytes:
        needs_all = method != "coverage" or bool(query.min_coverage)
        chosen, voxel_size, cloud = budgets.for_bytes(chosen, needs_all, assembler, query, progress)
    chosen = chosen[np.argsort(catalog.stamps[chosen], kind="stable")]
    value = cebc.value(problem.ground_set.objective, catalog.descriptors[chosen])
    coverage, stretch = (
        problem.coverage.estimate(chosen),
        worst_stretch(problem, chosen, catalog.source_of),
    )
    return Choice(chosen, method, problem.ground_set, value, coverage, stretch, voxel_size, cloud)
