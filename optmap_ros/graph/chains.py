"""Where every node is from one, by the surest chain of factors, and how far off that may be."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from optmap_ros.core.arrays import Array
from optmap_ros.core.compiled import njit
from optmap_ros.core.geometry import LEVER


class Prediction(NamedTuple):
    poses: Array  # Of every node, in the frame of the one.
    reach: Array  # Metres by which the one may be off, seen from each.
    turn: Array  # The same in radians.


@njit(cache=True, nogil=True)
def _composed(
    order: Array, parents: Array, factor_of: Array, second: Array, measured: Array, errors: Array
) -> tuple[Array, Array, Array]:
    poses, reach, turn = np.zeros((len(order), 4, 4)), np.zeros(len(order)), np.zeros(len(order))
    step = np.zeros((4, 4))
    for i in range(4):
        poses[order[0], i, i] = step[i, i] = 1
    for node in order[1:]:
        parent, factor = parents[node], factor_of[node]
        own, before, given = poses[node], poses[parent], measured[factor]
        for i in range(3):
            step[i, 3] = given[i, 3] if second[factor] == node else 0.0
            for j in range(3):
                step[i, j] = given[i, j] if second[factor] == node else given[j, i]
                step[i, 3] -= given[j, i] * given[j, 3] * (second[factor] != node)
        for i in range(4):
            for j in range(4):
                for k in range(4):
                    own[i, j] += before[i, k] * step[k, j]
        lever = np.sqrt(own[0, 3] ** 2 + own[1, 3] ** 2 + own[2, 3] ** 2)
        reach[node] = reach[parent] + errors[factor, 1] + min(errors[factor, 0], 2.0) * lever
        turn[node] = turn[parent] + errors[factor, 0]
    return poses, reach, turn


def predict(node: int, first: Array, second: Array, measured: Array, errors: Array) -> Prediction:
    """`errors` has the most that each factor may be off, in radians and metres; none is 0.

    They add up in full along a chain, as drift is mostly a bias. No two factors link one pair.
    """
    count = max(first.max(), second.max()) + 1
    lengths = sparse.csr_matrix((errors @ [LEVER, 1], (first, second)), (count, count))
    distances, parents = dijkstra(lengths, directed=False, indices=node, return_predecessors=True)
    factor_of = np.zeros(count, np.int64)
    for near, far in ((first, second), (second, first)):
        (used,) = np.nonzero(parents[far] == near)
        factor_of[far[used]] = used
    return Prediction(
        *_composed(np.argsort(distances), parents, factor_of, second, measured, errors)
    )
