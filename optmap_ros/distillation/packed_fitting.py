"""The packed map that fills a budget: of every voxel, or of fewer and finer ones."""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.distillation.pruning import PATCH, Patches, price_of_a_voxel
from optmap_ros.distillation.resolution import Budget, packed_over_rough
from optmap_ros.distillation.thinning import some_blocks
from optmap_ros.outputs.omap.packing import PackedMap

_TRIAL_POINTS = 150_000
_ROUGH_POINTS = 800_000


def pack_evenly(points: Array, budget: Budget) -> PackedMap:
    packed = cache(partial(budget.pack, points))
    sample = some_blocks(points, _ROUGH_POINTS, 64 * budget.start)
    ratio = packed_over_rough(sample, budget.start) * len(points) / len(sample)
    rough = partial(budget.rough_bytes, sample)
    return packed(budget.search(rough, lambda size: len(packed(size).data), ratio)).pulled(points)


def _search_pruned(whole: Patches, sample: Patches, price: float, budget: Budget) -> PackedMap:
    """Pruning is slow, so the rough sizes are those of a sample, scaled up."""

    @cache
    def pruned(patches: Patches, size: float) -> tuple[Array, float]:
        allowed = max(size, budget.finest)  # Below the finest size, the price falls instead.
        return patches.pruned(allowed, price * size / allowed), allowed

    packed = cache(lambda size: budget.pack(*pruned(whole, size)))
    size = replace(budget, finest=budget.finest / 1000).search(
        lambda size: budget.rough_bytes(*pruned(sample, size)) * len(whole) / len(sample),
        lambda size: len(packed(size).data),
    )
    return packed(size)


def pack_pruned(points: Array, budget: Budget) -> PackedMap | None:
    """None unless fewer and finer voxels give a sample less error for its bytes."""
    from scipy.spatial import cKDTree

    if budget.start <= budget.finest:
        return None
    sample = some_blocks(points, _TRIAL_POINTS, max(16 * PATCH, 24 * budget.start))
    even, scanned = budget.pack(sample, budget.start).pulled(sample), cKDTree(sample[:, :3])
    patches, price = (
        Patches(sample, budget.progress),
        price_of_a_voxel(8 * len(even.data) / len(even.keys)),
    )
    surface = patches.one_of_each(np.random.default_rng(0))[:, :3]

    def error(packed: PackedMap) -> float:
        xyz = packed.points()[:, :3]
        return float(cKDTree(xyz).query(surface)[0].mean() + scanned.query(xyz[::4])[0].mean())

    trial = replace(budget, max_bytes=len(even.data), start=0.6 * budget.start)
    pruned = _search_pruned(patches, patches, price, trial)
    if error(pruned) >= error(even):
        return None
    whole = Patches(points, budget.progress)
    return _search_pruned(whole, patches, price, replace(budget, start=pruned.header.voxel_size))
