"""The cells that some scans occupy, as a table of bits that is quick to fill and to ask.

The loops keep the GIL: waiting to get it back would take longer than they do.
"""

from collections.abc import Sequence

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.compiled import njit

# A cell's place in the table, which wraps round. Few cells share one, which only adds to a share.
_X, _Y = 0x9E3779B1, 0x85EBCA77
_BITS_A_POINT = 80
_FARTHEST_CELL = 1e9  # Within 32 bits.


@njit(cache=True, inline="always")
def cell_key(x: float, y: float, z: float) -> int:
    return np.int32(np.floor(x)) * _X + np.int32(np.floor(y)) * _Y + np.int32(np.floor(z))  # type: ignore[return-value]


@njit(cache=True, fastmath=True)
def _keys(points: Array, pose: Array, frame: Array, size: float, shift: float) -> Array:
    """Of flattened x y z. A loop of its own, so that the compiler vectorises it."""
    to_grid = np.empty((3, 4), np.float32)
    for row in range(3):
        for column in range(4):
            value = 0.0
            for k in range(3):
                value += frame[k, row] * (pose[k, column] - (column == 3) * frame[k, 3]) / size
            to_grid[row, column] = min(
                max(value + (column == 3) * shift, -_FARTHEST_CELL), _FARTHEST_CELL
            )
    (r00, r01, r02, tx), (r10, r11, r12, ty), (r20, r21, r22, tz) = to_grid
    keys = np.empty(len(points) // 3, np.uint32)
    for i in range(len(keys)):
        x, y, z = points[3 * i], points[3 * i + 1], points[3 * i + 2]
        keys[i] = cell_key(
            r00 * x + r01 * y + r02 * z + tx,
            r10 * x + r11 * y + r12 * z + ty,
            r20 * x + r21 * y + r22 * z + tz,
        )
    return keys


@njit(cache=True)
def _mark(points: Array, pose: Array, frame: Array, size: float, table: Array) -> None:
    """Two of the eight cells nearest to each point. Asking, which is rarer, tries the others."""
    last = np.uint64(8 * len(table) - 1)
    for key in _keys(points, pose, frame, size, -0.5):
        for cell in (np.uint64(key) & last, np.uint64(key + 1) & last):
            table[cell >> np.uint8(3)] |= np.uint8(1) << (cell & np.uint8(7))


@njit(cache=True)
def _shares(points: Array, poses: Array, frame: Array, size: float, table: Array) -> Array:
    last, shares = 8 * len(table) - 1, np.empty(len(poses))
    for turn in range(len(poses)):
        hits = 0
        for key in _keys(points, poses[turn], frame, size, 0.0):
            found = 0
            for corner in (0, _X, _Y, _X + _Y):
                cell = (key - corner) & last
                found |= table[np.uint64(cell >> 3)] >> (cell & 7)
            hits += found & 1
        shares[turn] = 3 * hits / len(points)
    return shares


class CellTable:
    """Of float32 n x 3 clouds and their poses. The grid lies in the last one's frame."""

    def __init__(self, clouds: Sequence[tuple[Array, Array]], size: float) -> None:
        self._frame, self.size = np.ascontiguousarray(clouds[-1][1]), size
        bits = _BITS_A_POINT * sum(len(points) for points, _ in clouds) + 2**17
        self._table = np.zeros(1 << bits.bit_length() - 3, np.uint8)
        for points, pose in clouds:
            _mark(points.ravel(), np.ascontiguousarray(pose), self._frame, size, self._table)

    def inlier_ratios(self, points: Array, poses: Array) -> Array:
        """For each pose, the share of the points that fall in occupied cells."""
        poses = np.ascontiguousarray(poses)
        return _shares(points.ravel(), poses, self._frame, self.size, self._table)
