"""Every method by name. Each takes a problem with k below its number of rows."""

from collections.abc import Callable

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.select import baselines, cebc
from optmap_ros.select.localization import localization
from optmap_ros.select.problem import GroundSet, Problem
from optmap_ros.select.sieve import Ordering
from optmap_ros.select.streaming import SieveSettings, reordered_sieve

EXACT_UP_TO = 16_384  # Clients of the paper's methods: more than its largest reduced set.
_GREEDY_CLIENTS = 4096

OPTMAP = SieveSettings(Ordering(descriptor=1.5, footprint=1.0), smallest_window=1500)
PAPER = SieveSettings(Ordering(descriptor=1.0, pose=1.0), epsilon=0.01)
PLAIN_SIEVE = SieveSettings(Ordering(), epsilon=0.01)


def optmap(problem: Problem) -> Array:
    return reordered_sieve(problem, problem.ground_set, OPTMAP)


def coverage(problem: Problem) -> Array:
    return problem.coverage.greedy(problem.pool(max(4096, 12 * problem.k)), problem.k)


def paper(problem: Problem) -> Array:
    return reordered_sieve(problem, problem.paper_ground_set(EXACT_UP_TO), PAPER)


def plain_sieve(problem: Problem) -> Array:
    return reordered_sieve(problem, problem.paper_ground_set(EXACT_UP_TO), PLAIN_SIEVE)


def greedy(problem: Problem, ground: GroundSet) -> Array:
    rows = ground.rows[:: max(1, len(ground.rows) // max(EXACT_UP_TO, problem.k))]
    return rows[cebc.greedy(ground.objective, problem.scans.descriptors[rows], problem.k)]


def greedy_cebc(problem: Problem) -> Array:
    return greedy(problem, problem.ground_set)


def greedy_ebc(problem: Problem) -> Array:
    equal = np.ones(len(problem.rows))
    return greedy(problem, GroundSet.of(problem.scans, problem.rows, equal, _GREEDY_CLIENTS))


def descriptor_coverage(problem: Problem) -> Array:
    """Under the paper's pairwise approximation, the farthest descriptor adds the most area."""
    rows = problem.pool(max(EXACT_UP_TO, problem.k))
    return rows[baselines.farthest_first(problem.scans.descriptors[rows], problem.k)]


METHODS: dict[str, Callable[[Problem], Array]] = {
    "optmap": optmap,
    "coverage": coverage,
    "paper": paper,
    "sieve": plain_sieve,
    "greedy": greedy_cebc,
    "ebc": greedy_ebc,
    "descriptor-coverage": descriptor_coverage,
    "random": baselines.at_random,
    "even-metres": baselines.even_metres,
    "farthest-point": baselines.farthest_point,
    "even-descriptor": baselines.even_descriptor,
    "localization": localization,
}


def select(problem: Problem, method: str) -> Array:
    return problem.rows if problem.k >= len(problem.rows) else METHODS[method](problem)
