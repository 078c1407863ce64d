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
from optmap_ros.core.progress import Progress
from optmap_ros.distillation.assembly import Assembler
from optmap_ros.distillation.budgets import FEW_POINTS
from optmap_ros.distillation.choice import Choice
from optmap_ros.distillation.pruning import PATCH, Patches, price_of_a_voxel
from optmap_ros.distillation.query import Query
from optmap_ros.distillation.resolution import (
    finest_allowed,
    finest_within,
    packed_over_rough,
    plain_bytes,
    rough_bytes,
)
from optmap_ros.distillation.thinning import one_a_voxel, some_blocks
from optmap_ros.outputs.las import write_las
from optmap_ros.outputs.omap.packing import Packed, pack

_SLACK = 0.03
_TRIAL_POINTS = 150_000
_ROUGH_POINTS = 800_000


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
    progress: Progress

    def rough_bytes(self, points: Array, voxel_size: float) -> float:
        return rough_bytes(points, self.format, self.frame, voxel_size)

    def _reported(self, bytes_at: Callable[[float], float]) -> Callable[[float], float]:
        """Nobody knows how many tries a search will take, so each is a job of its own."""
        return lambda size: sum(
            map(bytes_at, self.progress([size], 1, f"Trying {size:.3g} m voxels"))
        )

    def search(
        self, rough: Callable[[float], float], exact: Callable[[float], float], ratio: float = 1.0
    ) -> float:
        """Exact sizes are costly, so rough ones lead, and one exact size corrects their `ratio`."""
        rough, exact = (cache(self._reported(size_of)) for size_of in (rough, exact))
        aim = self.max_bytes * (1 - _SLACK / 4)
        size = first = finest_within(rough, aim / ratio, self.start, self.finest, _SLACK / 2)
        if not 1 - _SLACK <= exact(first) / self.max_bytes <= 1:
            corrected = aim * rough(first) / exact(first)
            size = finest_within(rough, corrected, first, self.finest, _SLACK / 2)
        before = first, exact(first)
        size = finest_within(exact, self.max_bytes, size, self.finest, _SLACK, before)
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

    def pack(self, points: Array, voxel_size: float) -> Packed:
        return pack(points, voxel_size, self.origin, self.frame, self.progress)

    def pack_evenly(self, points: Array) -> tuple[float, Packed]:
        packed = cache(partial(self.pack, points))
        sample = some_blocks(points, _ROUGH_POINTS, 64 * self.start)
        ratio = packed_over_rough(sample, self.start) * len(points) / len(sample)
        size = self.search(
            partial(self.rough_bytes, sample), lambda size: len(packed(size).data), ratio
        )
        return size, packed(size).pulled(points)

    def pack_pruned(self, whole: "_Pruned", sample: "_Pruned") -> tuple[float, Packed]:
        """Pruning is slow, so the rough sizes are those of a sample, scaled up."""
        packed = cache(lambda size: self.pack(*whole.at(size)))
        size = replace(self, finest=self.finest / 1000).search(
            lambda size: self.rough_bytes(*sample.at(size)) * whole.count / sample.count,
            lambda size: len(packed(size).data),
        )
        return max(size, self.finest), packed(size)


class _Pruned:
    """A cloud at each voxel size. Below the finest, the price falls instead."""

    def __init__(self, points: Array, price: float, budget: _Budget) -> None:
        self.patches = Patches(points, budget.progress)
        self.count, self.price, self._finest = len(points), price, budget.finest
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
    even = budget.pack(sample, budget.start).pulled(sample)
    unpacked, scanned = even.points(), cKDTree(sample[:, :3])
    pruned = _Pruned(sample, price_of_a_voxel(8 * len(even.data) / len(unpacked)), budget)
    surface = pruned.patches.one_of_each(np.random.default_rng(0))[:, :3]

    def error(cloud: Array) -> float:
        xyz = cloud[:, :3]
        return float(cKDTree(xyz).query(surface)[0].mean() + scanned.query(xyz[::4])[0].mean())

    trial = replace(budget, max_bytes=len(even.data), start=0.6 * budget.start)
    size, packed = trial.pack_pruned(pruned, pruned)
    return (pruned, size) if error(packed.points()) < error(unpacked) else None


def _packed(points: Array, budget: _Budget, prunes: bool) -> Fitted:
    if trial := prunes and _trial_of_pruning(points, budget):
        sample, start = trial
        whole = _Pruned(points, sample.price, budget)
        size, packed = replace(budget, start=start).pack_pruned(whole, sample)
    else:
        size, packed = budget.pack_evenly(points)
    note = f"packed into {len(packed.data):,} bytes, in voxels of {size:.3g} m"
    note += ", with crowded places thinned" * bool(trial)
    return Fitted(packed.points(), [note], packed.data)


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
    points: Array, assembler: Assembler, query: Query, choice: Choice, progress: Progress
) -> Fitted:
    origin, frame, voxel_size = assembler.origin, assembler.catalog.frame, choice.voxel_size
    if not query.max_bytes:
        if query.format != "omap":
            return Fitted(points, [])
        packed = pack(points, voxel_size, origin, frame, progress=progress).data
        note = f"packed into {len(packed):,} bytes, in voxels of {voxel_size:g} m"
        return Fitted(points, [note], packed)
    finest = finest_allowed(points, query.voxel_size)
    budget = _Budget(query.max_bytes, query.format, origin, frame, voxel_size, finest, progress)
    if query.format == "omap":
        fitted = _packed(points, budget, may_prune(assembler, choice))
    else:
        fitted = _plain(points, budget)
    if len(fitted.points) > assembler.max_points:
        raise OptMapError(
            f"the map would hold {len(fitted.points):,} points, above the limit of "
            f"{assembler.max_points:,}; ask for a smaller max_bytes"
        )
    return fitted
