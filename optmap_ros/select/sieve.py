"""Dynamically reordered Sieve-Streaming: the paper's Algorithms 1 and 3 to 5."""

import heapq
import math
from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.compiled import njit
from optmap_ros.select.cebc import Cebc

POSE_RADIUS = 15.0  # The paper's alpha, in metres.
_SET_BITS = np.array([byte.bit_count() for byte in range(256)], np.uint8)


class Ordering(NamedTuple):
    """How much each approximation of an element's marginal value counts in its ordering score."""

    descriptor: float = 0.0
    pose: float = 0.0
    footprint: float = 0.0  # The scan's sampled voxels that the solutions lack.


class Stream(NamedTuple):
    """The elements, in the order in which they enter the sorted window."""

    rows: Array  # Into `descriptors` and `positions`.
    descriptors: Array
    positions: Array
    client_of: Array  # The client whose distances to a solution stand for the element's.
    client_positions: Array
    voxel_ranges: Array  # Into `voxel_ids`; read for the footprint only.
    voxel_ids: Array
    voxel_count: int


class Solutions(NamedTuple):
    """One solution for each guess of the optimum."""

    guesses: Array
    members: Array
    sizes: Array
    values: Array
    nearest: Array  # From each client to each solution, by descriptor.
    nearest_metres: Array
    # A byte a voxel stays in the cache, so up to eight solutions, evenly spread, track theirs.
    bits: Array
    seen_by: Array  # For each voxel, the bits of the solutions that cover it.


def guesses_between(lower: float, upper: float, epsilon: float) -> Array:
    """Powers of 1 + epsilon, from the one at or below `lower`, so that one lies under OPT."""
    first, last = (math.floor(math.log(bound, 1 + epsilon)) for bound in (lower, upper))
    return (1 + epsilon) ** np.arange(min(first, last), last + 1.0)


@njit(cache=True, nogil=True)
def descriptor_approximation(distance: float) -> float:
    overlap = (((0.7237 * distance - 2.4406) * distance + 1.1421) * distance - 0.3387) * distance
    return 1 - min(max(overlap + 1.0109, 0.0), 1.0) if distance < 1.1 else 1.0


@njit(cache=True, nogil=True)
def pose_approximation(metres: float) -> float:
    return 1 - max(0.0, -math.log10(metres / POSE_RADIUS + 0.1))


@njit(cache=True, nogil=True)
def _next_index(
    window: list[tuple[float, int]],
    stream: Stream,
    ordering: Ordering,
    found: Solutions,
    covered: Array,
) -> int:
    """Pop the element with the highest approximate marginal value, averaged over the solutions.

    Scores only fall, so one is brought up to date when it reaches the top of the heap.
    `covered` remembers how many of each element's sampled voxels a solution last covered.
    """
    client_of, ranges, ids = stream.client_of, stream.voxel_ranges, stream.voxel_ids
    nearest, metres, seen_by = found.nearest, found.nearest_metres, found.seen_by
    count = len(nearest)
    while True:
        bound, element = -window[0][0], window[0][1]
        score, client = 0.0, client_of[element]
        for solution in range(count):
            score += ordering.descriptor * descriptor_approximation(nearest[solution, client])
            if ordering.pose:
                score += ordering.pose * pose_approximation(metres[solution, client])
        score /= count
        if ordering.footprint:
            # Scaling by the scan's size turns both terms from shares into amounts of surface.
            begin, end = ranges[element, 0], ranges[element, 1]
            score = (end - begin) * (score + ordering.footprint)
            if score - ordering.footprint * covered[element] >= bound:
                seen = 0
                for i in range(np.uint64(begin), np.uint64(end)):
                    seen += _SET_BITS[seen_by[ids[i]]]
                covered[element] = seen / min(count, 8)
            score -= ordering.footprint * covered[element]
        if score >= bound:
            return heapq.heappop(window)[1]
        heapq.heapreplace(window, (-score, element))


@njit(cache=True, nogil=True, fastmath=True)
def _distance_row(descriptor: Array, clients: Array, row: Array) -> None:
    for j in range(len(clients)):
        total = np.float32(0)
        for d in range(len(descriptor)):
            difference = descriptor[d] - clients[j, d]
            total += difference * difference
        row[j] = np.sqrt(total)


@njit(cache=True, nogil=True, fastmath=True)
def _marginal_value(row: Array, nearest: Array, weights: Array) -> float:
    gain = np.float32(0)
    for j in range(len(row)):
        gain += weights[j] * max(nearest[j] - row[j], np.float32(0))
    return float(gain)


@njit(cache=True, nogil=True)
def _admit(
    element: int,
    row: Array,
    solution: int,
    stream: Stream,
    ordering: Ordering,
    found: Solutions,
) -> None:
    found.members[solution, found.sizes[solution]] = element
    found.sizes[solution] += 1
    nearest, metres = found.nearest[solution], found.nearest_metres[solution]
    for j in range(len(row)):
        nearest[j] = min(nearest[j], row[j])
    if ordering.pose:
        x, y, z = stream.positions[stream.rows[element]]
        at = stream.client_positions
        for j in range(len(row)):
            squared = (at[j, 0] - x) ** 2 + (at[j, 1] - y) ** 2 + (at[j, 2] - z) ** 2
            metres[j] = min(metres[j], math.sqrt(squared))
    if ordering.footprint:
        begin, end = stream.voxel_ranges[element, 0], stream.voxel_ranges[element, 1]
        seen_by, bit = found.seen_by, found.bits[solution]
        for voxel in stream.voxel_ids[begin:end]:
            seen_by[voxel] |= bit


@njit(cache=True, nogil=True)
def _single_pass(
    objective: Cebc, stream: Stream, ordering: Ordering, window_size: int, found: Solutions
) -> int:
    k, length = found.members.shape[1], len(stream.rows)
    window = [(-np.inf, element) for element in range(min(window_size, length))]
    row, covered = np.empty(len(objective.weights), np.float32), np.zeros(length)
    for evaluated in range(length):
        element = _next_index(window, stream, ordering, found, covered)
        if evaluated + window_size < length:
            heapq.heappush(window, (-np.inf, evaluated + window_size))

        _distance_row(stream.descriptors[stream.rows[element]], objective.clients, row)
        for solution, guess in enumerate(found.guesses):
            room = k - found.sizes[solution]
            if room > 0:
                gain = _marginal_value(row, found.nearest[solution], objective.weights)
                if gain >= (guess / 2 - found.values[solution]) / room:
                    found.values[solution] += gain
                    _admit(element, row, solution, stream, ordering, found)

        if found.sizes.min() == k:
            return evaluated + 1
    return length


def sieve(
    objective: Cebc,
    stream: Stream,
    k: int,
    guesses: Array,
    ordering: Ordering,
    window_size: int,
) -> tuple[list[Array], Array, int]:
    """Each guess's solution (as places in the stream), their values, and the elements evaluated."""
    count, clients = len(guesses), len(objective.weights)
    voxels = stream.voxel_count if ordering.footprint else 0
    bits, tracked = np.zeros(count, np.uint8), np.arange(min(count, 8))
    bits[tracked * count // len(tracked)] = 1 << tracked
    found = Solutions(
        guesses=guesses,
        members=np.zeros((count, k), np.int64),
        sizes=np.zeros(count, np.int64),
        values=np.zeros(count),
        nearest=np.ones((count, clients), np.float32),
        nearest_metres=np.full((count, clients), POSE_RADIUS),
        bits=bits,
        seen_by=np.zeros(voxels, np.uint8),
    )
    evaluated = _single_pass(objective, stream, ordering, window_size, found)
    members = [row[:size] for row, size in zip(found.members, found.sizes, strict=True)]
    return members, found.values, evaluated
