"""The first step of a query: which of the eligible scans make the map."""

from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.limits import DEFAULT_K
from optmap_ros.core.progress import Progress
from optmap_ros.distillation import budgets
from optmap_ros.distillation.assembly import Assembler
from optmap_ros.distillation.query import Query
from optmap_ros.outputs.omap.packing import DEFAULT_VOXEL_SIZE
from optmap_ros.select import cebc
from optmap_ros.select.methods import select
from optmap_ros.select.problem import GroundSet, Problem


class Choice(NamedTuple):
    rows: Array  # In order of time.
    ground: GroundSet
    value: float
    coverage: float
    voxel_size: float  # About that of the finished map. 0: every point is kept.
    cloud: Array | None  # Those scans' points, where choosing them has merged them too.


def choose(assembler: Assembler, rows: Array, query: Query, progress: Progress) -> Choice:
    catalog = assembler.catalog
    k = int(query.k) or (len(rows) if query.has_budget else DEFAULT_K)
    problem = Problem(catalog, rows, min(k, len(rows)), query.seed)
    voxel_size = query.voxel_size or (DEFAULT_VOXEL_SIZE if query.format == "omap" else 0.0)
    cloud = None
    if query.max_bytes:
        chosen, voxel_size, cloud = budgets.for_bytes(problem, assembler, query, progress)
    elif query.min_coverage:
        chosen = budgets.for_coverage(problem, query.min_coverage)
    else:
        chosen = select(problem, query.method)
    chosen = chosen[np.argsort(catalog.stamps[chosen], kind="stable")]
    value = cebc.value(problem.ground_set.objective, catalog.descriptors[chosen])
    return Choice(
        chosen, problem.ground_set, value, problem.coverage.estimate(chosen), voxel_size, cloud
    )
