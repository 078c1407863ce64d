"""Continuous exemplar-based clustering, the paper's objective, and its greedy maximisation."""

import heapq
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.select.spacing import arcs_of

_BLOCK = 256  # Rows of distances held at once, which keeps memory linear.


class Cebc(NamedTuple):
    """One minus the weighted mean distance from the clients to a solution or to the origin."""

    clients: Array  # Unit descriptors.
    weights: Array  # They sum to 1.


def client_sample(weights: Array, limit: int) -> tuple[Array, Array, Array]:
    """At most `limit` elements to stand for all: their indices, weights and who stands for whom.

    The run is cut into arcs of equal weight, and the middle element of each carries its arc.
    """
    if weights.sum() <= 0:
        weights = np.ones(len(weights))
    arcs = np.arange(len(weights)) if len(weights) <= limit else arcs_of(weights, limit)
    arc_weights, arc_sizes = np.bincount(arcs, weights), np.bincount(arcs)
    last = np.cumsum(arc_sizes) - 1
    middles = np.searchsorted(np.cumsum(weights), np.cumsum(arc_weights) - arc_weights / 2)
    middles = np.clip(middles, last - arc_sizes + 1, last)
    return middles, (arc_weights / arc_weights.sum()).astype(np.float32), arcs


def distances(first: Array, second: Array) -> Array:
    """Between each pair of unit vectors."""
    return _to_distance(first @ second.T)


def _to_distance(cosines: Array) -> Array:
    return np.sqrt(np.maximum(2 - 2 * cosines, 0))


def _blocks(descriptors: Array) -> Iterator[Array]:
    return (descriptors[start : start + _BLOCK] for start in range(0, len(descriptors), _BLOCK))


def nearest_distances(objective: Cebc, solution: Array) -> Array:
    cosines = np.full(len(objective.weights), 0.5, np.float32)  # The origin is 1 away.
    for block in _blocks(solution):
        np.maximum(cosines, (block @ objective.clients.T).max(axis=0), out=cosines)
    return _to_distance(cosines)


def value(objective: Cebc, solution: Array) -> float:
    """The value of the solution with these descriptors."""
    return float(objective.weights @ (1 - nearest_distances(objective, solution)))


def greedy(objective: Cebc, candidates: Array, k: int, start: Array | None = None) -> Array:
    """Lazy greedy: indices into the descriptors `candidates`, growing `start` to k."""
    chosen = [] if start is None else start.tolist()
    nearest = nearest_distances(objective, candidates[chosen])

    def gains(block: Array) -> Array:
        return np.maximum(nearest - distances(block, objective.clients), 0) @ objective.weights

    first = np.concatenate([gains(block) for block in _blocks(candidates)])
    free = np.setdiff1d(np.arange(len(candidates)), chosen).tolist()
    heap = [(-float(first[i]), i, len(chosen)) for i in free]
    heapq.heapify(heap)
    while len(chosen) < k:
        if heap[0][2] == len(chosen):  # Its gain is up to date, so none can beat it.
            chosen.append(heapq.heappop(heap)[1])
            nearest = np.minimum(nearest, distances(candidates[chosen[-1]], objective.clients))
        else:
            batch = [heapq.heappop(heap)[1] for _ in range(min(48, len(heap)))]
            for i, gain in zip(batch, gains(candidates[batch]).tolist(), strict=True):
                heapq.heappush(heap, (-gain, i, len(chosen)))
    return np.array(chosen, np.int64)
