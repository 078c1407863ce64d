"""The paper's experiments. Prints the tables of docs/experiments.md and redraws its plots."""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from scipy.spatial.distance import pdist, squareform
from scipy.stats import spearmanr

from benchmarks import inputs
from benchmarks.packing import error_against_bytes
from benchmarks.report import duration, print_table, side_by_side
from optmap_ros import Distiller, Query
from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import pose_from_euler
from optmap_ros.core.overlap import occupied_voxels, pairwise_overlap
from optmap_ros.descriptor.describer import Describer
from optmap_ros.descriptor.network import DescriptorNetwork
from optmap_ros.distillation.eligibility import eligible_rows
from optmap_ros.lab.evaluation import Truth
from optmap_ros.lab.simulation import scenarios
from optmap_ros.outputs.preview import new_axes, save_picture
from optmap_ros.select import methods
from optmap_ros.select.problem import GroundSet, Problem
from optmap_ros.select.reduced_set import Reducer
from optmap_ros.select.sieve import Ordering
from optmap_ros.select.streaming import reordered_sieve
from optmap_ros.store.catalog import Catalog
from support.runs import ROOT, record

Method = Callable[[Problem], Array]
Runs = dict[str, tuple[Path, Truth]]

SEEDS = range(10)
KS = {
    "drive": (25,),
    "patrol": (12,),
    "thin_wall": (8,),
    "nclt_hdl32": (25, 100),
    "hall_os0": (4, 12),
    "hku_avia": (12, 25),
}


def _runs() -> Runs:
    stores = {
        name: inputs.kept(name, getattr(scenarios, name)().record)
        if hasattr(scenarios, name)
        else inputs.real_run(name)
        for name in KS
    }
    return {name: (path, Truth(Distiller(path).catalog)) for name, path in stores.items() if path}


def _compare(title: str, runs: Runs, rivals: dict[str, Method], seeds: range, plot: str) -> None:
    cases = [(name, k, truth) for name, (_, truth) in runs.items() for k in KS[name]]
    ratios = np.array(
        [
            [
                [
                    truth.overlap_ratio(method(Problem(truth.catalog, truth.rows, k, s)))
                    for s in seeds
                ]
                for _, k, truth in cases
            ]
            for method in rivals.values()
        ]
    )
    means, spreads, labels = ratios.mean(2), ratios.std(2), [f"{n}, {k}" for n, k, _ in cases]
    cells = [
        [f"{mean:.2f}" + f" ± {spread:.2f}" * int(spread >= 0.005) for mean, spread in row]
        for row in np.stack([means, spreads], axis=2)
    ]
    print_table(
        title, ["Run, k", *labels], ([n, *row] for n, row in zip(rivals, cells, strict=True))
    )

    axes, width = new_axes(11, 3.8), 0.85 / len(rivals)
    for place, name in enumerate(rivals):
        at = np.arange(len(cases)) + (place + 0.5) * width - 0.425
        colour, label = f"C{place}" if place < 10 else "0.25", name.replace("`", "")
        axes.bar(at, means[place], width, yerr=spreads[place], label=label, color=colour)
    axes.set_xticks(range(len(cases)), [label.replace(", ", "\nk = ") for label in labels])
    axes.set(ylabel="overlap ratio", ylim=(0, 1.02), title=title)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    save_picture(axes, ROOT / "docs" / plot)


def _greedy_at(threshold: float, problem: Problem) -> Array:
    """Greedy on the paper's CEBC, with the reduced set that this threshold gives."""
    reducer, verdicts, scans = Reducer(), [], problem.scans
    for descriptor, pose in zip(scans.descriptors, scans.poses, strict=True):
        reducer, verdict = reducer.after(descriptor, pose, threshold)
        verdicts.append(verdict)
    _, weights, reduced = map(np.array, zip(*verdicts, strict=True))
    reduced[-1], weights[-1] = True, weights[-1] + reducer.pending_weight
    rows = np.flatnonzero(reduced)
    return methods.greedy(problem, GroundSet.of(scans, rows, weights[rows], len(rows)))


def objectives(runs: Runs) -> None:
    rivals: dict[str, Method] = {
        **{f"CEBC, ℰ = {e}": partial(_greedy_at, e) for e in (0.05, 0.25, 0.4, 0.5)},
        "`ebc`": methods.greedy_ebc,
        "`descriptor-coverage`": methods.descriptor_coverage,
        "`greedy`": methods.greedy_cebc,
    }
    _compare("Objectives, each maximised greedily", runs, rivals, range(1), "objectives.png")


def _paper_with(problem: Problem, **changes: object) -> Array:
    """The sieve's own answer, which the evenly spaced solution would often hide."""
    ground = problem.paper_ground_set(methods.EXACT_UP_TO)
    return reordered_sieve(problem, ground, replace(methods.PAPER, even_may_win=False, **changes))


def orderings(runs: Runs) -> None:
    names = ("optmap", "coverage", "paper")
    baselines = ("random", "even-descriptor", "even-metres", "farthest-point")
    rivals: dict[str, Method] = {
        **{f"`{name}`": methods.METHODS[name] for name in names},
        "descriptor order": partial(_paper_with, ordering=Ordering(descriptor=1.0)),
        "pose order": partial(_paper_with, ordering=Ordering(pose=1.0)),
        "both orders": _paper_with,
        "no reordering": partial(_paper_with, ordering=Ordering()),
        **{f"`{name}`": methods.METHODS[name] for name in baselines},
    }
    _compare("Methods and orderings, over ten seeds", runs, rivals, SEEDS, "orderings.png")


def bounds(runs: Runs) -> None:
    rows = []
    for name, (_, truth) in runs.items():
        problem = Problem(truth.catalog, truth.rows, KS[name][-1])
        pair = [partial(_paper_with, problem, a_priori_bounds=known) for known in (True, False)]
        times, ratios = side_by_side(*pair), [truth.overlap_ratio(choose()) for choose in pair]
        cells = [f"{duration(t)}, {ratio:.2f}" for t, ratio in zip(times, ratios, strict=True)]
        rows.append([f"{name}, {problem.k}", *cells, f"{times[1] / times[0]:.0f}×"])
    print_table(
        "A priori bounds: time, overlap ratio", ["Run, k", "With", "Without", "Faster by"], rows
    )


def _estimate_error(store: Path, truth: Truth, ks: tuple[int, ...]) -> float:
    distiller, errors = Distiller(store), []
    centre = truth.catalog.positions[len(truth.rows) // 2]
    radius = np.median(np.linalg.norm(truth.catalog.positions - centre, axis=1))
    for balls in ([], [(*centre, radius)]):
        whole = truth.count(eligible_rows(truth.catalog, Query(k=1, balls=balls)))
        for query in (Query(k=k, method=m, balls=balls) for k in ks for m in methods.METHODS):
            result = distiller.distill(query)
            chosen = np.searchsorted(truth.catalog.stamps, result.stamps_ns)
            errors.append(abs(result.coverage - truth.count(chosen) / whole))
    return max(errors)


def descriptors_and_estimates(runs: Runs) -> None:
    trained, untrained, rows = Describer(), Describer(), []
    torch.manual_seed(0)
    untrained.network = DescriptorNetwork().eval()
    for name, (store, truth) in runs.items():
        catalog, sample = truth.catalog, truth.rows[:: 1 + len(truth.rows) // 400]
        overlap = pairwise_overlap([truth.voxels_of(row) for row in sample])
        overlap, correlations = squareform(overlap, checks=False), []
        for describer in (trained, untrained):
            distances = pdist([describer.describe(catalog.points(row)) for row in sample])
            correlations.append(spearmanr(distances, overlap)[0])
        rows.append(
            [
                name,
                f"{catalog.reduced.sum():,} of {len(catalog):,}",
                *(f"{-correlation:.2f}" for correlation in correlations),
                f"{_estimate_error(store, truth, KS[name]):.3f}",
            ]
        )
    headings = ["Run", "Reduced scans", "Trained", "Untrained", "Worst coverage error"]
    print_table("The descriptor and the coverage estimate", headings, rows)


def _with_a_wait(catalog: Catalog) -> Iterator[tuple[int, Array, Array]]:
    """Ten minutes at 10 Hz in mid-run, with 2 cm of range noise and a pose that jitters."""
    rng = np.random.default_rng(0)
    for row in range(len(catalog)):
        stamp, points, pose = catalog.stamps[row], catalog.points(row), catalog.poses[row]
        yield stamp, points, pose
        ranges = np.linalg.norm(points[:, :3], axis=1, keepdims=True)
        for number in range(1, 6001) if row == len(catalog) // 2 else ():
            noisy = points[:, :3] * (1 + rng.normal(0, 0.02, ranges.shape) / ranges)
            jitter = pose_from_euler(rng.normal(0, 0.005, 3), rng.normal(0, 0.001, 3))
            yield stamp + number, noisy.astype(np.float32), pose @ jitter


def standing_still(runs: Runs) -> None:
    rows = []
    for name, (store, truth) in runs.items():
        if hasattr(scenarios, name):
            continue
        whole = truth.count(truth.rows)
        with tempfile.TemporaryDirectory(dir=inputs.FOLDER) as folder:
            pair = Distiller(store), Distiller(record(folder, _with_a_wait(truth.catalog)))
            for k in KS[name]:
                cells = []
                for method in ("optmap", "coverage"):
                    maps = (distiller.distill(Query(k=k, method=method)) for distiller in pair)
                    shares = (len(occupied_voxels(m.points, np.eye(4))) / whole for m in maps)
                    cells.append("{:.3f} → {:.3f}".format(*shares))
                reduced = " → ".join(str(distiller.catalog.reduced.sum()) for distiller in pair)
                rows.append([f"{name}, {k}", *cells, reduced])
    print_table("Standing still", ["Run, k", "`optmap`", "`coverage`", "Reduced scans"], rows)


if __name__ == "__main__":
    all_runs = _runs()
    for experiment in (orderings, objectives, bounds, descriptors_and_estimates, standing_still):
        experiment(all_runs)
    error_against_bytes()
