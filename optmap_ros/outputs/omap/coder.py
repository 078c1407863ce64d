"""An arithmetic coder of occupancy bits, led by a small network that learns as it goes.

Packing and unpacking run the same loop, in integers alone, so they agree on every processor.
Every number here is part of the file format.
"""

from typing import NamedTuple

import numpy as np
from numpy import int32

from optmap_ros.core.arrays import Array
from optmap_ros.core.compiled import njit
from optmap_ros.core.progress import Progress, silently

_UNITS = 32
# The network's inputs. Each is a row of weights, and a node sums the rows that hold for it.
_LATER_NEIGHBOUR = 0  # + its place of 27: it is there, and its children are not known yet.
_EARLIER_CHILD = 27  # + 8 * its parent's place + its number.
_SIBLING = _EARLIER_CHILD + 8 * 13  # + its number.
_NEIGHBOURS = _SIBLING + 8  # + how many there are.
_INPUTS = _NEIGHBOURS + 27
_LEAST_CHANCE = 32  # Of 65,536. It bounds how much work a byte can ask for.
_LOW, _HIGH, _CODE, _POSITION, _NODES = range(5)
_WORD = 2**32 - 1
_MOST_BYTES_A_NODE = 32
_NODES_A_STEP = 200_000  # Of progress: about half a second. It does not change the stream.


def _logistic() -> Array:
    """65,536 / (1 + exp(-x / 256)) for x from -2,048 to 2,048, with no floating point."""
    power, upper = 2**32, []
    for _ in range(2049):
        upper.append(min(2**48 // (2**32 + power), 65536 - _LEAST_CHANCE))
        power = power * 4278222805 >> 32
    return np.array([65536 - chance for chance in upper[:0:-1]] + upper)


_CHANCE = _logistic()


class _Network(NamedTuple):
    hidden: Array
    output: Array  # For each child.
    bias: Array  # For each pattern of earlier siblings.


def _untrained() -> _Network:
    count = np.arange(1, (_INPUTS + 8) * _UNITS + 1)
    noise = ((count**2 * 2654435761 & _WORD) >> 18).reshape(-1, _UNITS).astype(int32) - 8192
    return _Network(noise[:_INPUTS], 2 * noise[_INPUTS:], np.zeros(256, int32))


@njit(cache=True, nogil=True)
def _inputs_of(keys: Array, occupancy: Array, i: int, cursors: Array, rows: Array) -> int:
    """Keys ascend, so each of the nine lines of neighbours is found by a cursor that only rises."""
    count = neighbours = 0
    for line in range(9):
        first, j = keys[i] + ((line // 3 - 1) << 42) + ((line % 3 - 1) << 21) - 1, cursors[line]
        while j < len(keys) and keys[j] < first:
            j += 1
        cursors[line] = j
        while j < len(keys) and keys[j] < first + 3:
            place = 3 * line + keys[j] - first
            if j < i:
                for child in range(8):
                    rows[count] = _EARLIER_CHILD + 8 * place + child
                    count += occupancy[j] >> child & 1
            else:
                rows[count] = _LATER_NEIGHBOUR + place
                count += 1
            neighbours += j != i
            j += 1
    rows[count] = _NEIGHBOURS + neighbours
    return count + 1


@njit(cache=True, nogil=True)
def _code_level(
    keys: Array,
    occupancy: Array,
    start: int,
    end: int,
    network: _Network,
    stream: Array,
    state: Array,
    unpacking: bool,
) -> int:
    """Codes the nodes from `start` to `end`. Returns where it or the stream ended."""
    hidden, output, bias = network
    low, high, code, position = state[_LOW], state[_HIGH], state[_CODE], state[_POSITION]
    cursors, rows = np.zeros(9, np.int64), np.empty(_INPUTS, np.int64)
    sums, active, change = np.empty(_UNITS, int32), np.empty(_UNITS, int32), np.empty(_UNITS, int32)
    for i in range(start, end):
        count = _inputs_of(keys, occupancy, i, cursors, rows)
        for unit in range(_UNITS):
            sums[unit] = change[unit] = 0
        for n in range(count):
            row = rows[n]
            for unit in range(_UNITS):
                sums[unit] += hidden[row, unit]
        rate, pattern, children = 80 + 16_000_000 // (20_000 + state[_NODES] + i), 1, 0
        for child in range(8):
            if pattern == 128:  # Every node has a child.
                children = 128
                break
            total = int32(0)  # The casts keep the loops in 32 bits, which vectorise.
            for unit in range(_UNITS):
                active[unit] = min(max(int32(sums[unit] >> 8), int32(0)), int32(2047))
                total = int32(total + int32(active[unit] * int32(output[child, unit] >> 4)))
            chance = _CHANCE[min(max((total >> 12) + (bias[pattern] >> 8), -2048), 2048) + 2048]

            middle = low + ((high - low) * chance >> 16)
            bit = np.int64(code <= middle) if unpacking else np.int64(occupancy[i] >> child & 1)
            low, high = (low, middle) if bit else (middle + 1, high)
            while low >> 24 == high >> 24:
                if position == len(stream):
                    return i
                if unpacking:
                    code = code << 8 & _WORD | stream[position]
                else:
                    stream[position] = low >> 24
                low, high, position = low << 8 & _WORD, high << 8 & _WORD | 255, position + 1

            error = int32(((bit << 16) - chance) * rate >> 12)
            bias[pattern] += error >> 4
            for unit in range(_UNITS):
                step = int32(int32(error * int32(output[child, unit] >> 4)) + 32768) >> 16
                change[unit] += step if active[unit] else 0
                output[child, unit] += int32(int32(error * active[unit]) + 4096) >> 13
            pattern, children = 2 * pattern + int(bit), children | int(bit) << child
            if bit:
                row = rows[count] = _SIBLING + child
                count += 1
                for unit in range(_UNITS):
                    sums[unit] += hidden[row, unit]
                    hidden[row, unit] -= change[unit]  # It answers for the later bits alone.
        occupancy[i] = children
        for n in range(count):
            row = rows[n]
            for unit in range(_UNITS):
                hidden[row, unit] += change[unit]
    state[_LOW], state[_HIGH], state[_CODE], state[_POSITION] = low, high, code, position
    state[_NODES] += len(keys) * (end == len(keys))
    return end


def encode(levels: list[tuple[Array, Array]], progress: Progress = silently) -> bytes:
    """`levels` holds the nodes and their occupancy, from the root down."""
    stream = np.empty(_MOST_BYTES_A_NODE * sum(len(keys) for keys, _ in levels), np.uint8)
    network, state = _untrained(), np.array([0, _WORD, 0, 0, 0])
    steps = [
        (keys, occupancy, start, min(start + _NODES_A_STEP, len(keys)))
        for keys, occupancy in levels
        for start in range(0, len(keys), _NODES_A_STEP)
    ]
    for step in progress(steps, len(steps), "Packing"):
        _code_level(*step, network, stream, state, False)
    return stream[: state[_POSITION]].tobytes() + int(state[_LOW]).to_bytes(4, "big")


class Decoder:
    def __init__(self, stream: bytes) -> None:
        self._stream, self._network = np.frombuffer(stream, np.uint8)[4:].copy(), _untrained()
        self._state = np.array([0, _WORD, int.from_bytes(stream[:4], "big"), 0, 0])

    def occupancy(self, keys: Array) -> Array:
        """Of the next level's nodes: fewer than all, where the stream ends among them."""
        occupancy = np.zeros(len(keys), np.uint8)
        done = _code_level(
            keys, occupancy, 0, len(keys), self._network, self._stream, self._state, True
        )
        return occupancy[:done]
