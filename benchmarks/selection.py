"""Selection at the paper's largest size, against two libraries' lazy greedy."""

import statistics
from collections.abc import Callable

import numpy as np

from benchmarks.inputs import long_drive
from benchmarks.report import duration, print_table, seconds
from optmap_ros import Distiller, Query
from optmap_ros.core.arrays import Array
from optmap_ros.select import cebc
from optmap_ros.select.problem import Problem
from optmap_ros.warm_up import warm_up_queries


def _apricot(similarities: Array, k: int) -> tuple[float, Array]:
    from apricot import FacilityLocationSelection
    from apricot.optimizers import LazyGreedy

    selection = FacilityLocationSelection(k, "precomputed", optimizer="lazy")
    selection._X = similarities
    selection._initialize(similarities)  # The set-up in `fit`, which compiles its loops.
    return seconds(lambda: LazyGreedy(selection).select(similarities, k)), selection.ranking


def _submodlib(similarities: Array) -> Callable[[int], float]:
    from submodlib import FacilityLocationFunction

    # Its rows are the elements that are represented, and its columns the candidates.
    matrix = np.ascontiguousarray(similarities.T)
    function = FacilityLocationFunction(len(matrix), "dense", separate_rep=False, sijs=matrix)
    return lambda k: seconds(lambda: function.maximize(k, "LazyGreedy", show_progress=False))


def run() -> None:
    warm_up_queries()
    distiller = Distiller(long_drive())
    catalog = distiller.catalog
    ground = Problem(catalog, np.arange(len(catalog)), 500).ground_set
    descriptors, weights = catalog.descriptors[ground.rows], ground.weights / ground.weights.sum()
    exact = cebc.Cebc(descriptors, weights)
    similarities = np.maximum(1 - cebc.distances(descriptors, descriptors), 0) * weights
    submodlib, rows = _submodlib(similarities), []
    for k in (100, 250, 500):
        times: dict[str, list[float]] = {"optmap": [], "coverage": [], "localization": []}
        for _ in range(7):
            for method in ("localization", "coverage", "optmap"):
                result = distiller.distill(Query(k=k, method=method))
                times[method].append(result.select_ms / 1000)
        ours, *others = map(statistics.median, times.values())
        (apricot, greedy), other = _apricot(similarities, k), submodlib(k)
        chosen = catalog.descriptors[np.searchsorted(catalog.stamps, result.stamps_ns)]
        share = cebc.value(exact, chosen) / cebc.value(exact, descriptors[greedy])
        rows.append(
            [
                k,
                *map(duration, (ours, apricot, other)),
                f"{min(apricot, other) / ours:.0f}×",
                f"{share:.3f}",
                *(f"{duration(each)} ({each / ours:.1f}×)" for each in others),
            ]
        )
    print_table(
        f"Selection: {len(catalog):,} scans, {len(descriptors):,} reduced",
        ["k", "`optmap`", "apricot", "submodlib", "Faster by", "CEBC of greedy's"]
        + ["`coverage`", "`localization`"],
        rows,
    )
