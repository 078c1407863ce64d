"""Simple ways to choose, to measure the others against."""

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.select.problem import Problem
from optmap_ros.select.spacing import evenly_spaced, metres_moved


def farthest_first(vectors: Array, k: int) -> Array:
    chosen = [0]
    nearest = np.full(len(vectors), np.inf)
    lengths = np.einsum("ij,ij->i", vectors, vectors)
    while len(chosen) < k:
        newest = chosen[-1]
        nearest = np.minimum(nearest, lengths + lengths[newest] - 2 * (vectors @ vectors[newest]))
        nearest[newest] = -np.inf
        chosen.append(int(nearest.argmax()))
    return np.array(chosen)


def at_random(problem: Problem) -> Array:
    return np.random.default_rng(problem.seed).choice(problem.rows, problem.k, replace=False)


def even_metres(problem: Problem) -> Array:
    metres = metres_moved(problem.scans.positions[problem.rows])
    return problem.rows[evenly_spaced(metres, problem.k)]


def farthest_point(problem: Problem) -> Array:
    positions = problem.scans.positions[problem.rows]
    return problem.rows[farthest_first(positions - positions[0], problem.k)]


def even_descriptor(problem: Problem) -> Array:
    rows, weights = problem.reduced_set(problem.k)
    return rows[evenly_spaced(weights, problem.k)]
