"""The sieve as a method: bounds before it, and filling up and picking a winner after it."""

from dataclasses import dataclass

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.select import cebc
from optmap_ros.select.problem import GroundSet, Problem
from optmap_ros.select.sieve import Ordering, Stream, guesses_between, sieve
from optmap_ros.select.spacing import evenly_spaced

WINDOW_FACTOR = 10  # The paper's F.


@dataclass(frozen=True)
class SieveSettings:
    ordering: Ordering
    epsilon: float = 0.05
    smallest_window: int = 1
    a_priori_bounds: bool = True
    even_may_win: bool = True  # The evenly spaced solution is a candidate for the answer.


def _stream(problem: Problem, ground: GroundSet, settings: SieveSettings, window: int) -> Stream:
    order = np.random.default_rng(problem.seed).permutation(len(ground.rows))
    rows, coverage = ground.rows[order], problem.coverage
    ranges = np.empty((0, 2), np.int64)
    if settings.ordering.footprint:
        ranges = coverage.to_choose_by(ground.rows, min(window, len(rows)))[order]
    return Stream(
        rows=rows,
        descriptors=problem.scans.descriptors,
        positions=problem.scans.positions,
        client_of=ground.client_of[order],
        client_positions=problem.scans.positions[ground.client_rows],
        voxel_ranges=ranges,
        voxel_ids=coverage.ids,
        voxel_count=coverage.voxel_count,
    )


def reordered_sieve(problem: Problem, ground: GroundSet, settings: SieveSettings) -> Array:
    """k rows whose value is at least (1/2 - epsilon) of the best that `ground` allows."""
    k, descriptors, objective = problem.k, problem.scans.descriptors, ground.objective
    even = ground.rows[evenly_spaced(ground.weights, k)]
    even_value = cebc.value(objective, descriptors[even])
    # The heaviest client alone is worth its own weight, so the lower bound is never 0.
    lower = max(float(objective.weights.max()), even_value if settings.a_priori_bounds else 0)
    guesses = guesses_between(min(lower, 1.0), 1.0, settings.epsilon)

    window = max(WINDOW_FACTOR * k, settings.smallest_window) if any(settings.ordering) else 1
    stream = _stream(problem, ground, settings, window)
    solutions, values, _ = sieve(objective, stream, k, guesses, settings.ordering, window)

    best = int(values.argmax())
    if len(solutions[best]) < k:
        solutions[best] = cebc.greedy(objective, descriptors[stream.rows], k, solutions[best])
        values[best] = cebc.value(objective, descriptors[stream.rows[solutions[best]]])
    finalists = [(v, stream.rows[s]) for v, s in zip(values, solutions, strict=True) if len(s) == k]
    if settings.even_may_win:
        finalists.append((even_value, even))
    if settings.ordering.footprint:
        finalists = _weighed_by_coverage(problem, finalists, min(window, len(stream.rows)))
    return max(finalists, key=lambda finalist: finalist[0])[1]


def _weighed_by_coverage(
    problem: Problem, finalists: list[tuple[float, Array]], candidates: int
) -> list[tuple[float, Array]]:
    """Of the finalists that keep the guarantee: the best, and as OPT <= 1 any worth a half."""
    enough = min(0.5, max(value for value, _ in finalists))
    distinct = {rows.tobytes(): (value, rows) for value, rows in finalists if value >= enough}
    coverage = problem.coverage
    return [
        (value * (1 + coverage.count(coverage.to_choose_by(rows, candidates))), rows)
        for value, rows in distinct.values()
    ]
