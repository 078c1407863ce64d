"""What every method is given."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.voxel_samples import SampleTable
from optmap_ros.select.cebc import Cebc, client_sample
from optmap_ros.select.coverage import Coverage
from optmap_ros.select.revisits import count_passes
from optmap_ros.select.spacing import largest_of_arcs, metres_moved


class ScanColumns(Protocol):
    """Columns with a row for each scan, in recording order."""

    descriptors: Array
    positions: Array
    steps: Array
    weights: Array
    reduced: Array
    samples: SampleTable


@dataclass(frozen=True)
class GroundSet:
    """The elements to choose from, and the objective that they define."""

    rows: Array
    weights: Array
    objective: Cebc
    client_rows: Array
    client_of: Array

    @classmethod
    def of(cls, scans: ScanColumns, rows: Array, weights: Array, client_limit: int) -> "GroundSet":
        middles, client_weights, client_of = client_sample(weights, client_limit)
        objective = Cebc(scans.descriptors[rows[middles]], client_weights)
        return cls(rows, weights, objective, rows[middles], client_of)


@dataclass
class Problem:
    """Choose k of `rows`, the scans that meet the query's constraints."""

    scans: ScanColumns
    rows: Array
    k: int
    seed: int = 0

    @cached_property
    def coverage(self) -> Coverage:
        return Coverage(self.scans.samples, self.rows)

    @cached_property
    def metres(self) -> Array:
        """Travelled to each row. The gaps between a region's visits are not travel."""
        return np.minimum(metres_moved(np.take(self.scans.positions, self.rows, axis=0)), 10.0)

    @cached_property
    def lengths(self) -> Array:
        """Each row's part of the route, by both appearance and distance travelled."""
        steps = self.scans.steps[self.rows]
        return steps / (steps.sum() + 1e-9) + self.metres / (self.metres.sum() + 1e-9)

    def pool(self, size: int) -> Array:
        """At least k and about `size` rows, spread along the route."""
        if len(self.rows) <= size:
            return self.rows
        spread = largest_of_arcs(self.lengths, self.scans.samples.voxels.values[self.rows], size)
        return self.rows[spread] if len(spread) >= self.k else self.rows

    def reduced_set(self, at_least: int) -> tuple[Array, Array]:
        """The reduced scans and their weights. Where there are too few, other scans join them."""
        rows = self.rows[self.scans.reduced[self.rows]]
        if len(rows) >= at_least:
            return rows, self.scans.weights[rows]
        rows = self.pool(max(1024, at_least))
        along = np.cumsum(self.scans.steps[self.rows])[np.searchsorted(self.rows, rows)]
        return rows, np.diff(along, prepend=0.0)

    def paper_ground_set(self, client_limit: int) -> GroundSet:
        return GroundSet.of(self.scans, *self.reduced_set(self.k), client_limit)

    @cached_property
    def ground_set(self) -> GroundSet:
        """With each weight divided by the passes through its place, on a bounded sample."""
        # With few candidates for each place in the answer, reducing only loses the best views.
        rows, weights = self.reduced_set(max(8 * self.k, 256))
        passes = count_passes(np.take(self.scans.positions, rows, axis=0))
        return GroundSet.of(self.scans, rows, weights / passes, min(max(1024, 2 * self.k), 4096))
