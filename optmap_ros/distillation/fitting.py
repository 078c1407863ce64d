"""The last step of a query: the merged cloud, in the bytes that it may take."""

import io
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.limits import MAX_MAP_POINTS, MIN_VOXEL_SIZE
from optmap_ros.distillation.assembly import Assembler
from optmap_ros.distillation.choice import Choice
from optmap_ros.distillation.pruning import PATCH, Patches, price_of_a_voxel
from optmap_ros.distillation.query import Query
from optmap_ros.distillation.resolution import (
    finest_allowed,
    finest_within,
    plain_bytes,
    rough_bytes,
)
from optmap_ros.distillation.thinning import one_a_voxel, some_blocks
from optmap_ros.outputs.las import write_las
from optmap_ros.outputs.omap.packing import pack
from optmap_ros.outputs.omap.unpacking import unpack_bytes

_SLACK = 0.03
_TRIAL_POINTS = 150_000
_FEW_POINTS = 20_000_000


class Fitted(NamedTuple):
    points: Array
    notes: list[str]
    packed: bytes = b""


@dataclass(frozen=True)
class _Budget:
    max_bytes: int
    format: str
    origin: Array
    frame: str
    start: float
    finest: float

    def rough_bytes(self, points: Array, voxel_size: float) -> float:
        return rough_bytes(points, self.format, self.frame, voxel_size)

    def search(self, rough: Callable[[float], float], exact: Callable[[float], int]) -> float:
        """Exact sizes are costly, so one of them corrects the rough ones before they take over."""
        rough, size = cache(rough), self.start
        size = finest_within(rough, self.max_bytes, size, self.finest, 0.1)
        corrected = self.max_bytes * rough(size) / exact(size)
        size = finest_within(rough, corrected, size, self.finest, _SLACK)
        size = finest_within(exact, self.max_bytes, size, self.finest, _SLACK)
        if exact(size) > self.max_bytes:
            raise OptMapError(
                f"max_bytes is {self.max_bytes:,}, but the smallest map takes {exact(size):,}"
            )
        return size

    def plain_bytes(self, points: Array) -> int:
        if self.format != "laz":
            return plain_bytes(len(points), self.format, self.frame)
        write_las(stream := io.BytesIO(), points, self.origin, compressed=True)
        return len(stream.getbuffer())

    def pack(self, points: Array) -> tuple[float, bytes]:
        packed = cache(lambda size: pack(points, size, self.origin, self.frame, pull=True))
        size = self.search(partial(self.rough_bytes, points), lambda size: len(packed(size)))
        return size, packed(size)

    def pack_pruned(self, whole: "_Pruned", sample: "_Pruned") -> tuple[float, bytes]:
        """Pruning is slow, so the rough sizes are those of a sample, scaled up."""
        packed = cache(lambda size: pack(*whole.at(size), self.origin, self.frame))
        size = replace(self, finest=self.finest / 1000).search(
            lambda size: self.rough_bytes(*sample.at(size)) * whole.count / sample.count,
            lambda size: len(packed(size)),
        )
        return max(size, self.finest), packed(size)


class _Pruned:
    """A cloud at each voxel size. Below the finest, the price falls instead."""

    def __init__(self, points: Array, price: float, finest: float) -> None:
        self.patches, self.count, self.price, self._finest = (
            Patches(points),
            len(points),
            price,
            finest,
        )
        self._known: dict[float, Array] = {}

    def at(self, size: float) -> tuple[Array, float]:
        allowed = max(size, self._finest)
        if size not in self._known:
            self._known[size] = self.patches.pruned(allowed, self.price * size / allowed)
        return self._known[size], allowed


def _plain(points: Array, budget: _Budget) -> Fitted:
    may_fit = plain_bytes(len(points), budget.format, budget.frame) <= 3 * budget.max_bytes
    if may_fit and budget.plain_bytes(points) <= budget.max_bytes:
        return Fitted(points, [])
    thinned = cache(partial(one_a_voxel, points))
    rough = partial(budget.rough_bytes, points)
    size = budget.search(rough, lambda size: budget.plain_bytes(thinned(size)))
    return Fitted(thinned(size), [f"thinned to a point in each {size:.3g} m voxel for max_bytes"])


def _trial_of_pruning(points: Array, budget: _Budget) -> tuple[_Pruned, float] | None:
    """A sample and its voxel size, if fewer and finer voxels give it less error for its bytes."""
    from scipy.spatial import cKDTree

    if budget.start <= budget.finest:
        return None
    sample = some_blocks(points, _TRIAL_POINTS, max(16 * PATCH, 24 * budget.start))
    even = pack(sample, budget.start, budget.origin, budget.frame, pull=True)
    unpacked, scanned = unpack_bytes(even).points, cKDTree(sample[:, :3])
    pruned = _Pruned(sample, price_of_a_voxel(8 * len(even) / len(unpacked)), budget.finest)
    surface = pruned.patches.one_of_each(np.random.default_rng(0))[:, :3]

    def error(cloud: Array) -> float:
        xyz = cloud[:, :3]
        return float(cKDTree(xyz).query(surface)[0].mean() + scanned.query(xyz[::4])[0].mean())

    trial = replace(budget, max_bytes=len(even), start=0.6 * budget.start)
    size, packed = trial.pack_pruned(pruned, pruned)
    return (pruned, size) if error(unpack_bytes(packed).points) < error(unpacked) else None


def _packed(points: Array, budget: _Budget, may_prune: bool) -> Fitted:
    if trial := may_prune and _trial_of_pruning(points, budget):
        sample, start = trial
        whole = _Pruned(points, sample.price, budget.finest)
        size, packed = replace(budget, start=start).pack_pruned(whole, sample)
    else:
        size, packed = budget.pack(points)
    note = f"packed into {len(packed):,} bytes, in voxels of {size:.3g} m"
    note += ", with crowded places thinned" * bool(trial)
    return Fitted(unpack_bytes(packed).points, [note], packed)


def _may_prune(assembler: Assembler, choice: Choice) -> bool:
    """Among coarse voxels it would leave holes. It needs a fine merge, which many points swell."""
    are_few = assembler.catalog.counts[choice.rows].sum() <= _FEW_POINTS
    return choice.voxel_size < (2 if are_few else 0.7) * PATCH


def ahead_of_fit(assembler: Assembler, query: Query, choice: Choice) -> Assembler:
    """One that merges finely enough for `fit`, and so holds a bounded multiple of the map."""
    voxel_size = choice.voxel_size
    if not query.max_bytes:
        return replace(assembler, voxel_size=voxel_size)
    keeps_only_voxels = query.format == "omap" and not _may_prune(assembler, choice)
    finer = voxel_size / (3 if keeps_only_voxels else 12)
    finer = finer if finer >= MIN_VOXEL_SIZE else 0.0
    if query.voxel_size and (query.format != "omap" or voxel_size == query.voxel_size):
        finer = max(finer, query.voxel_size)
    return replace(assembler, voxel_size=finer, max_points=MAX_MAP_POINTS)


def fit(points: Array, assembler: Assembler, query: Query, choice: Choice) -> Fitted:
    origin, frame, voxel_size = assembler.origin, assembler.catalog.frame, choice.voxel_size
    if not query.max_bytes:
        if query.format != "omap":
            return Fitted(points, [])
        packed = pack(points, voxel_size, origin, frame)
        note = f"packed into {len(packed):,} bytes, in voxels of {voxel_size:g} m"
        return Fitted(points, [note], packed)
    finest = finest_allowed(points, query.voxel_size)
    budget = _Budget(query.max_bytes, query.format, origin, frame, voxel_size, finest)
    if query.format == "omap":
        fitted = _packed(points, budget, _may_prune(assembler, choice))
    else:
        fitted = _plain(points, budget)
    if len(fitted.points) > assembler.max_points:
        raise OptMapError(
            f"the map would hold {len(fitted.points):,} points, above the limit of "
            f"{assembler.max_points:,}; ask for a smaller max_bytes"
        )
    return fitted
