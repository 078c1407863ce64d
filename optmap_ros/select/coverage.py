"""Set cover on the sampled voxels, and the estimate of how much a choice covers."""

import heapq
from functools import cached_property

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.compiled import njit
from optmap_ros.core.voxel_samples import HASH_RANGE, SampleTable, rounded_bound

_SAMPLES_TO_CHOOSE_BY = 1_500_000  # Over all candidates.
_VOXELS_TO_ESTIMATE_BY = 8000


@njit(cache=True, nogil=True)
def _count_distinct(ids: Array, ranges: Array, voxel_count: int) -> int:
    seen, count = np.zeros(voxel_count, np.uint8), 0
    for i in range(len(ranges)):
        for voxel in ids[ranges[i, 0] : ranges[i, 1]]:
            count += 1 - seen[voxel]
            seen[voxel] = 1
    return count


@njit(cache=True, nogil=True)
def lazy_set_cover(ids: Array, ranges: Array, costs: Array, voxel_count: int, k: int) -> Array:
    """k of the sets that `ranges` marks out in `ids`, by new voxels for their cost."""
    seen, chosen = np.zeros(voxel_count, np.uint8), np.empty(k, np.int64)
    heap = [(-np.inf, candidate) for candidate in range(len(ranges))]
    count = fresh_at = 0
    while count < k:
        bound, candidate = heap[0]
        voxels = ids[ranges[candidate, 0] : ranges[candidate, 1]]
        gain = len(voxels)
        for voxel in voxels:
            gain -= seen[voxel]
        if -gain / costs[candidate] > bound:
            heapq.heapreplace(heap, (-gain / costs[candidate], candidate))
        elif gain == 0 and count > fresh_at:
            # Every sample is covered. Covering them all again spreads the other scans evenly.
            seen[:], fresh_at = 0, count
            heap = sorted([(-np.inf, other) for _, other in heap])
        else:
            heapq.heappop(heap)
            for voxel in voxels:
                seen[voxel] = 1
            chosen[count] = candidate
            count += 1
    return chosen


class Coverage:
    """The voxel samples of the scans that a query may choose from.

    A choice flatters the samples that it was made on. So, unless the samples hold every voxel,
    the upper half of the hashes is for choosing and the lower half for estimating.
    """

    def __init__(self, table: SampleTable, rows: Array) -> None:
        self._table, self._rows = table, rows
        self.ids, self.voxel_count = table.ids.values, len(table.hash_of_id)
        self._ceiling = rounded_bound(table.ceilings.values[rows].min())
        self._mean_voxels = float(table.voxels.values[rows].mean())
        self._exact = (
            self._ceiling == HASH_RANGE and self._mean_voxels * len(rows) <= _SAMPLES_TO_CHOOSE_BY
        )
        self._chosen_by = (0, 0)

    def _distinct(self, rows: Array, low: int, high: int) -> int:
        if len(rows) == len(self._table.voxels):
            return self._table.distinct(low, high)
        return self.count(self._table.ranges(rows, low, high))

    def count(self, ranges: Array) -> int:
        return _count_distinct(self.ids, ranges, self.voxel_count)

    def to_choose_by(self, rows: Array, candidates: int) -> Array:
        """The ranges of `ids` to choose among `rows` by, when `candidates` will be looked at."""
        per_scan = max(_SAMPLES_TO_CHOOSE_BY / candidates, 256)
        low = 0 if self._exact else rounded_bound(self._ceiling // 2)
        high = rounded_bound(low + HASH_RANGE * per_scan / self._mean_voxels)
        self._chosen_by = (low, self._ceiling if self._exact else min(self._ceiling, high))
        return self._table.ranges(rows, *self._chosen_by)

    def greedy(self, rows: Array, k: int, costs: Array | None = None) -> Array:
        """k of `rows`, in order of the voxels that each adds for its cost."""
        costs = np.ones(len(rows)) if costs is None else costs.astype(np.float64)
        ranges = self.to_choose_by(rows, len(rows))
        return rows[lazy_set_cover(self.ids, ranges, costs, self.voxel_count, k)]

    @cached_property
    def _held_out(self) -> tuple[int, int]:
        """The hash below which voxels serve the estimate, and how many the region has."""
        most = self._ceiling if self._exact else rounded_bound(self._ceiling // 2)
        bound = most if self._exact or len(self._rows) < 500 else rounded_bound(most // 32)
        total = self._distinct(self._rows, 0, bound)
        if total < _VOXELS_TO_ESTIMATE_BY and bound < most:
            bound = rounded_bound(min(most, bound * _VOXELS_TO_ESTIMATE_BY // max(total, 1)))
            total = self._distinct(self._rows, 0, bound)
        return bound, max(total, 1)

    def estimate(self, chosen: Array) -> float:
        """The share of the voxels that the query's scans occupy which `chosen` occupy."""
        if len(chosen) == len(self._rows):
            return 1.0
        bound, total = self._held_out
        held_out = self._distinct(chosen, 0, bound) / total
        low, high = self._chosen_by
        if self._exact or high == low:
            return held_out
        # The voxels chosen by are part of the truth too, and are covered better than the rest.
        flattered = min(1.0, self._distinct(chosen, low, high) / (total * (high - low) / bound))
        return held_out + (high - low) / HASH_RANGE * max(0.0, flattered - held_out)
