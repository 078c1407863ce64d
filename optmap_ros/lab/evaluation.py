"""Measuring each method's maps against the true voxel sets."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.overlap import incidence, occupied_voxels
from optmap_ros.core.progress import Progress, silently
from optmap_ros.distillation.eligibility import eligible_rows
from optmap_ros.distillation.query import Region
from optmap_ros.outputs.preview import new_axes, save_picture
from optmap_ros.select.coverage import lazy_set_cover
from optmap_ros.select.methods import METHODS, select
from optmap_ros.select.problem import Problem
from optmap_ros.store.catalog import Catalog

REFERENCE_SCANS = 8000  # In a longer run, the reference chooses among this many.
_RANDOM_DRAWS = 10


class Truth:
    """The exact 0.5 m voxels of a catalog's scans, and the greedy choice on them."""

    def __init__(self, catalog: Catalog, progress: Progress = silently) -> None:
        self.catalog = catalog
        self.rows = eligible_rows(catalog, Region())
        self._voxels: dict[int, Array] = {}
        self._pool = Problem(catalog, self.rows, 1).pool(REFERENCE_SCANS)
        scans = progress(self._pool, len(self._pool), "Reading scans")
        self._matrix = incidence([self.voxels_of(row) for row in scans])
        self._best: dict[int, int] = {}

    def voxels_of(self, row: int) -> Array:
        if row not in self._voxels:
            self._voxels[row] = occupied_voxels(self.catalog.points(row), self.catalog.poses[row])
        return self._voxels[row]

    def count(self, rows: Array) -> int:
        keys = np.sort(np.concatenate([self.voxels_of(row) for row in rows]))
        return 1 + int(np.count_nonzero(np.diff(keys)))

    def overlap_ratio(self, rows: Array) -> float:
        """The voxels that `rows` occupy, over those of as many scans chosen greedily."""
        k = min(len(rows), len(self._pool))
        if k not in self._best:
            starts, ids = (
                self._matrix.indptr.astype(np.int64),
                self._matrix.indices.astype(np.uint32),
            )
            ranges = np.column_stack([starts[:-1], starts[1:]])
            chosen = lazy_set_cover(ids, ranges, np.ones(len(ranges)), self._matrix.shape[1], k)
            self._best[k] = self.count(self._pool[chosen])
        return self.count(rows) / self._best[k]

    def score(self, method: str, k: int, seed: int = 0) -> float:
        problem = Problem(self.catalog, self.rows, min(k, len(self.rows)), seed)
        return self.overlap_ratio(select(problem, method))


def evaluate(
    catalog: Catalog, ks: Sequence[int], progress: Progress = silently
) -> dict[str, list[float]]:
    """Each method's overlap ratio at each k. `random` is the mean of ten draws."""
    truth = Truth(catalog, progress)
    ratios = {}
    for method in progress(METHODS, len(METHODS), "Evaluating"):
        seeds = range(_RANDOM_DRAWS if method == "random" else 1)
        ratios[method] = [
            float(np.mean([truth.score(method, k, seed) for seed in seeds])) for k in ks
        ]
    return ratios


def plot_ratios(path: Path, ks: Sequence[int], ratios: dict[str, list[float]]) -> None:
    axes = new_axes(8, 4.5)
    for place, (method, values) in enumerate(ratios.items()):
        style = "o-" if place < 2 else ".-" if place < 7 else ".:"
        colour = {10: "black", 11: "magenta"}.get(place)  # matplotlib has ten of its own.
        axes.plot(ks, values, style, label=method, color=colour)
    axes.set(xlabel="k", ylabel="overlap ratio")
    axes.grid(alpha=0.3)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    save_picture(axes, path)
