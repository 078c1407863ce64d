"""The last step of a query: the merged cloud, in the bytes that it may take."""

import io
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.limits import MAX_MAP_POINTS, MIN_VOXEL_SIZE
from optmap_ros.core.point_fields import PointCloud
from optmap_ros.core.progress import Progress
from optmap_ros.distillation.assembly import Assembler
from optmap_ros.distillation.budgets import FEW_POINTS
from optmap_ros.distillation.choice import Choice
from optmap_ros.distillation.packed_fitting import pack_evenly, pack_pruned
from optmap_ros.distillation.pruning import PATCH
from optmap_ros.distillation.query import Query
from optmap_ros.distillation.resolution import Budget, FileKind, finest_allowed
from optmap_ros.distillation.thinning import one_a_voxel
from optmap_ros.outputs.las import write_las
from optmap_ros.outputs.omap.packing import pack
from optmap_ros.outputs.projection import Projection


class Fitted(NamedTuple):
    cloud: PointCloud
    notes: list[str]
    packed: bytes = b""


def _plain(whole: PointCloud, budget: Budget) -> Fitted:
    def exact_bytes(cloud: PointCloud) -> int:
        if budget.kind.format != "laz":
            return budget.kind.plain_bytes(len(cloud))
        write_las(stream := io.BytesIO(), cloud, budget.origin, True, budget.kind.projection)
        return len(stream.getbuffer())

    may_fit = budget.kind.plain_bytes(len(whole)) <= 3 * budget.max_bytes
    if may_fit and exact_bytes(whole) <= budget.max_bytes:
        return Fitted(whole, [])
    thinned = cache(partial(one_a_voxel, whole))
    size = budget.search(
        partial(budget.rough_bytes, whole.points), lambda size: exact_bytes(thinned(size))
    )
    return Fitted(thinned(size), [f"thinned to a point in each {size:.3g} m voxel for max_bytes"])


def _packed(points: Array, budget: Budget, prunes: bool) -> Fitted:
    pruned = pack_pruned(points, budget) if prunes else None
    packed = pruned or pack_evenly(points, budget)
    note = f"packed into {len(packed.data):,} bytes, in voxels of {packed.header.voxel_size:.3g} m"
    return Fitted(
        PointCloud(packed.points()),
        [note + ", with crowded places thinned" * bool(pruned)],
        packed.data,
    )


def may_prune(assembler: Assembler, choice: Choice) -> bool:
    """Among coarse voxels it would leave holes. It needs a fine merge, which many points swell."""
    are_few = assembler.catalog.counts[choice.rows].sum() <= FEW_POINTS
    return choice.voxel_size < (2 if are_few else 0.7) * PATCH


def ahead_of_fit(assembler: Assembler, query: Query, choice: Choice) -> Assembler:
    """One that merges finely enough for `fit`, and so holds a bounded multiple of the map."""
    voxel_size = choice.voxel_size
    if not query.max_bytes:
        return replace(assembler, voxel_size=voxel_size)
    keeps_only_voxels = query.format == "omap" and not may_prune(assembler, choice)
    finer = voxel_size / (3 if keeps_only_voxels else 12)
    finer = finer if finer >= MIN_VOXEL_SIZE else 0.0
    if query.voxel_size and (query.format != "omap" or voxel_size == query.voxel_size):
        finer = max(finer, query.voxel_size)
    return replace(assembler, voxel_size=finer, max_points=MAX_MAP_POINTS)


def fit(
    cloud: PointCloud,
    assembler: Assembler,
    query: Query,
    choice: Choice,
    projection: Projection | None,
    progress: Progress,
) -> Fitted:
    origin, frame, voxel_size = assembler.origin, assembler.catalog.frame, choice.voxel_size
    if not query.max_bytes:
        if query.format != "omap":
            return Fitted(cloud, [])
        packed = pack(cloud.points, voxel_size, origin, frame, progress=progress).data
        note = f"packed into {len(packed):,} bytes, in voxels of {voxel_size:g} m"
        return Fitted(cloud, [note], packed)
    finest = finest_allowed(cloud.points, query.voxel_size)
    kind = FileKind(query.format, frame, projection, cloud.fields)
    budget = Budget(query.max_bytes, kind, origin, voxel_size, finest, progress)
    if query.format == "omap":
        fitted = _packed(cloud.points, budget, may_prune(assembler, choice))
    else:
        fitted = _plain(cloud, budget)
    if len(fitted.cloud) > assembler.max_points:
        raise OptMapError(
            f"the map would hold {len(fitted.cloud):,} points, above the limit of "
            f"{assembler.max_points:,}; ask for a smaller max_bytes"
        )
    return fitted
