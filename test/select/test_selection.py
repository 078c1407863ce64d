"""The paper's theory, on small seeded problems."""

from itertools import combinations, product
from types import SimpleNamespace

import numpy as np
import pytest

from optmap_ros.core.geometry import pose_from_euler
from optmap_ros.core.settings import METHOD_NAMES
from optmap_ros.core.voxel_samples import SampleTable, VoxelSample
from optmap_ros.select import cebc
from optmap_ros.select.methods import METHODS, select
from optmap_ros.select.problem import Problem
from optmap_ros.select.reduced_set import Reducer
from optmap_ros.select.revisits import count_passes
from optmap_ros.select.sieve import Ordering, Stream, guesses_between, sieve
from optmap_ros.select.spacing import evenly_spaced
from optmap_ros.select.streaming import SieveSettings, reordered_sieve

ORDERINGS = [Ordering(*map(float, counts)) for counts in product((0, 1), repeat=3)]


def walk(rng, count, stride=0.1):
    """Unit descriptors that wander."""
    descriptors = [rng.normal(size=16)]
    for step in rng.normal(0, stride / 4, (count - 1, 16)):
        descriptors.append(descriptors[-1] / np.linalg.norm(descriptors[-1]) + step)
    return (descriptors / np.linalg.norm(descriptors, axis=1, keepdims=True)).astype(np.float32)


def random_problem(seed, count, k):
    rng, samples = np.random.default_rng(seed), SampleTable()
    voxels = [np.unique(rng.integers(200, size=rng.integers(1, 60))) for _ in range(count)]
    samples.extend([VoxelSample(len(v), v.astype(np.uint32)) for v in voxels])
    weights = rng.exponential(size=count)
    scans = SimpleNamespace(
        descriptors=walk(rng, count, rng.choice([0.1, 0.5, 3.0])),
        positions=np.cumsum(rng.normal(0, 3, (count, 3)), axis=0),
        steps=weights,
        weights=weights,
        reduced=np.ones(count, bool),
        samples=samples,
    )
    return Problem(scans, np.arange(count), k, seed)


def plain_value(descriptors, weights, chosen):
    exemplars = np.vstack([np.zeros(descriptors.shape[1]), descriptors[list(chosen)]])
    nearest = np.linalg.norm(descriptors[:, None] - exemplars, axis=2).min(axis=1)
    return 1 - weights @ nearest / weights.sum()


def reduce_online(descriptors, threshold, resume_at=None):
    reducer, verdicts = Reducer(), []
    for number, descriptor in enumerate(descriptors):
        if number == resume_at:
            reducer = Reducer.restored(reducer.saved())
        pose = pose_from_euler([number, 0, 0], [0, 0, 0])
        reducer, verdict = reducer.after(descriptor, pose, threshold)
        verdicts.append(verdict)
    _, weights, reduced = map(np.array, zip(*verdicts, strict=True))
    reduced[-1], weights[-1] = True, weights[-1] + reducer.pending_weight
    return np.flatnonzero(reduced), weights[reduced]


@pytest.mark.parametrize("seed", range(20))
def test_cebc_is_monotone_and_submodular(seed):
    problem = random_problem(seed, 30, 1)
    descriptors, objective = problem.scans.descriptors, problem.paper_ground_set(99).objective
    added, *order = np.random.default_rng(seed).permutation(30)
    values = [cebc.value(objective, descriptors[order[:size]]) for size in range(30)]
    with_added = [cebc.value(objective, descriptors[[added, *order[:size]]]) for size in range(30)]
    assert values[0] == 0
    assert np.diff(values).min() > -1e-3
    assert np.diff(np.subtract(with_added, values)).max() < 1e-3
    expected = plain_value(descriptors, problem.scans.weights, order[:9])
    assert values[9] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("seed", range(10))
def test_online_reduced_set_equals_a_batch_build(seed):
    descriptors = walk(np.random.default_rng(seed), 200)
    members, weights, since = [0], [0.0], 0.0
    for number, step in enumerate(np.linalg.norm(np.diff(descriptors, axis=0), axis=1), 1):
        since += step
        if since >= 0.4 or number == 199:
            members, weights, since = [*members, number], [*weights, since], 0.0
    online_members, online_weights = reduce_online(descriptors, 0.4, resume_at=77)
    assert online_members.tolist() == members
    assert online_weights == pytest.approx(weights, abs=1e-5)


@pytest.mark.parametrize("threshold", [0.05, 0.1, 0.25])
@pytest.mark.parametrize("seed", range(5))
def test_reducing_costs_at_most_twice_the_threshold(seed, threshold):
    descriptors = walk(np.random.default_rng(seed), 24, threshold / 2)
    steps = np.linalg.norm(np.diff(descriptors, axis=0, prepend=descriptors[:1]), axis=1)
    members, weights = reduce_online(descriptors, threshold)
    best = max(plain_value(descriptors, steps, pair) for pair in combinations(range(24), 2))
    pairs = combinations(range(len(members)), 2)
    chosen = max(pairs, key=lambda pair: plain_value(descriptors[members], weights, pair))
    assert len(members) < 16
    assert plain_value(descriptors, steps, members[list(chosen)]) >= best - 2 * threshold


def test_noise_adds_no_path_but_slow_creep_does():
    rng = np.random.default_rng(0)
    creep = walk(rng, 2000, 0.002)
    assert reduce_online(creep[0] + rng.normal(0, 2e-4, creep.shape), 0.1)[1].sum() == 0
    assert reduce_online(creep, 0.1)[1].sum() >= np.linalg.norm(creep[-1] - creep[0])


@pytest.mark.parametrize("spread", [0.22, 0.5, 0.62])
def test_a_standing_robot_counts_a_changed_scene_and_no_noise_at_any_spread(spread):
    def turned(angle):
        return np.array([spread * np.cos(angle), spread * np.sin(angle), np.sqrt(1 - spread**2)])

    reducer, _ = Reducer().after(turned(0), np.eye(4), 0.4)
    steps = [reducer.after(turned(angle), np.eye(4), 0.4)[1].step for angle in (0.55, 0.65)]
    assert steps[0] == 0 < steps[1]


@pytest.mark.parametrize("bounds", [True, False])
@pytest.mark.parametrize("ordering", ORDERINGS, ids=str)
def test_every_ordering_keeps_the_guarantee(ordering, bounds):
    for seed in range(12):
        problem = random_problem(seed, 11, 1 + seed % 4)
        descriptors, weights = problem.scans.descriptors, problem.scans.weights
        settings = SieveSettings(ordering, a_priori_bounds=bounds, even_may_win=bounds)
        chosen = reordered_sieve(problem, problem.paper_ground_set(99), settings)
        choices = combinations(range(11), problem.k)
        best = max(plain_value(descriptors, weights, choice) for choice in choices)
        assert len(set(chosen)) == problem.k
        assert plain_value(descriptors, weights, chosen) >= (0.5 - settings.epsilon) * best


def reference_sieve(scans, voxels, k, guesses, ordering, window_size):
    """Algorithms 1 and 3 to 5 as written: every score is recomputed at every step."""
    descriptors, weights, positions = scans.descriptors, scans.weights, scans.positions
    solutions = [[] for _ in guesses]

    def score(element, solution):
        apart = np.linalg.norm(descriptors[solution] - descriptors[element], axis=1).min(initial=1)
        metres = np.linalg.norm(positions[solution] - positions[element], axis=1).min(initial=15)
        overlap = np.clip(np.polyval([0.7237, -2.4406, 1.1421, -0.3387, 1.0109], apart), 0, 1)
        share = ordering.descriptor * (1 - overlap)
        share += ordering.pose * (1 - max(0, -np.log10(metres / 15 + 0.1)))
        new = voxels[element].difference(*(voxels[member] for member in solution))
        return share * len(voxels[element]) + len(new) if ordering.footprint else share

    waiting = list(range(len(descriptors)))
    while waiting and any(len(solution) < k for solution in solutions):
        element = max(waiting[:window_size], key=lambda e: sum(score(e, s) for s in solutions))
        waiting.remove(element)
        for solution, guess in zip(solutions, guesses, strict=True):
            if len(solution) < k:
                value = plain_value(descriptors, weights, solution)
                gain = plain_value(descriptors, weights, [*solution, element]) - value
                if gain >= (guess / 2 - value) / (k - len(solution)):
                    solution.append(element)
    return solutions, len(descriptors) - len(waiting)


@pytest.mark.parametrize("ordering", ORDERINGS, ids=str)
@pytest.mark.parametrize("seed", range(4))
def test_compiled_sieve_matches_a_plain_one(seed, ordering):
    problem = random_problem(seed, 40, 5)
    scans, rows, table = problem.scans, problem.rows, problem.scans.samples
    ranges = table.ranges(rows, 0, 2**32)
    ids, positions = table.ids.values, scans.positions
    stream = Stream(rows, scans.descriptors, positions, rows, positions, ranges, ids, 200)
    guesses, objective = guesses_between(0.2, 1, 0.3), problem.paper_ground_set(99).objective
    solutions, _, evaluated = sieve(objective, stream, 5, guesses, ordering, 12)
    voxels = [set(ids[start:end]) for start, end in ranges]
    expected = reference_sieve(scans, voxels, 5, guesses, ordering, 12)
    assert ([solution.tolist() for solution in solutions], evaluated) == expected


def test_one_guess_lies_at_or_below_the_lower_bound():
    guesses = guesses_between(0.63, 1.0, 0.05)
    assert guesses[0] <= 0.63 < guesses[1]
    assert guesses[-1] == 1


def test_even_spacing_takes_the_middle_of_each_arc_and_nothing_twice():
    assert evenly_spaced(np.ones(9), 3).tolist() == [1, 4, 7]
    assert evenly_spaced(np.array([0, 0, 0, 9.0]), 3).tolist() == [1, 2, 3]


def test_passes_count_laps_and_not_lingering():
    angles = np.linspace(0, 6 * np.pi, 600)
    laps = 20 * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    assert np.median(count_passes(laps)) == 3
    assert count_passes(np.repeat(laps[:100], 50, axis=0)).max() == 1


@pytest.mark.parametrize("method", METHOD_NAMES)
@pytest.mark.parametrize("k", [1, 7, 39])
def test_every_method_gives_k_distinct_scans_even_of_a_robot_that_never_moved(method, k):
    moving, still = random_problem(1, 40, k), random_problem(1, 40, k)
    still.scans.descriptors[:], still.scans.positions[:] = still.scans.descriptors[0], 0
    still.scans.weights[:], still.scans.reduced[1:-1] = 0, False
    assert set(METHODS) == set(METHOD_NAMES)
    assert len(set(select(moving, method))) == len(set(select(still, method))) == k
