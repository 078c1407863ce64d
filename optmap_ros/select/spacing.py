"""Picking evenly along a run."""

import numpy as np

from optmap_ros.core.arrays import Array


def arcs_of(lengths: Array, count: int) -> Array:
    """Each element's arc, when the run is cut into `count` equal arcs. Empty arcs get no number."""
    along = np.cumsum(lengths) - lengths / 2
    total = lengths.sum()
    if total <= 0:
        along, total = np.arange(len(lengths)) + 0.5, len(lengths)
    arcs = np.minimum((along * (count / total)).astype(np.int64), count - 1)
    return np.cumsum(np.diff(arcs, prepend=arcs[0]) > 0)


def evenly_spaced(lengths: Array, count: int) -> Array:
    """The paper's Algorithm 6: the middle of each of `count` equal arcs, no element twice."""
    along = np.cumsum(lengths if lengths.sum() > 0 else np.ones(len(lengths)))
    middles = np.searchsorted(along, (np.arange(count) + 0.5) * along[-1] / count)
    slack = np.maximum.accumulate(middles - np.arange(count))
    return np.minimum(slack, len(lengths) - count) + np.arange(count)


def largest_of_arcs(lengths: Array, sizes: Array, count: int) -> Array:
    """At most `count` elements spread along the run: the largest of each arc."""
    if len(lengths) <= count:
        return np.arange(len(lengths))
    starts = np.flatnonzero(np.diff(arcs_of(lengths, count), prepend=-1))
    return np.maximum.reduceat(sizes * len(sizes) + np.arange(len(sizes)), starts) % len(sizes)


def metres_moved(positions: Array) -> Array:
    steps = np.diff(positions, axis=0, prepend=positions[:1])
    return np.sqrt(np.einsum("ij,ij->i", steps, steps))
