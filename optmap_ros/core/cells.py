"""Numbering the grid cells that points fall in."""

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.compiled import njit


@njit(cache=True, nogil=True)
def cells_of(points: Array, size: float, shift: float) -> tuple[Array, int]:
    """Each point's cell, numbered in the order first seen, and how many cells there are."""
    bits = 4
    while 1 << bits < 2 * len(points):
        bits += 1
    slots, keys = np.full(1 << bits, -1, np.int32), np.empty(len(points), np.int64)
    cells, count = np.empty(len(points), np.int32), 0
    for i in range(len(points)):
        key = 0
        for axis in range(3):
            key = key << 21 | int(np.floor(points[i, axis] / size + shift)) & 0x1FFFFF
        slot = (key * 0x51B54A32D192ED03 >> 64 - bits) & (len(slots) - 1)
        while slots[slot] >= 0 and keys[slots[slot]] != key:
            slot = (slot + 1) & (len(slots) - 1)
        if slots[slot] < 0:
            slots[slot], keys[count] = count, key
            count += 1
        cells[i] = slots[slot]
    return cells, count
