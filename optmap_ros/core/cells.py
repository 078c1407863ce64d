"""The one way to key a voxel, and to number the voxels that points fall in."""

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.compiled import njit

# What a step of one voxel along x, y or z adds to a key. Keys repeat every 2**21 voxels.
KEY_STEPS = (1 << 42, 1 << 21, 1)


@njit(cache=True, nogil=True)
def voxel_keys(points: Array, size: float, shift: float = 0.0) -> Array:
    """Each point's voxel as an int64. The grid is moved by `shift` voxels along every axis."""
    keys = np.zeros(len(points), np.int64)
    for i in range(len(points)):
        for axis in range(3):
            keys[i] += int(np.floor(points[i, axis] / size + shift)) * KEY_STEPS[axis]
    return keys


@njit(cache=True, nogil=True)
def cells_of(points: Array, size: float, shift: float) -> tuple[Array, int]:
    """Each point's voxel, numbered in the order first seen, and how many voxels there are."""
    bits = 4
    while 1 << bits < 2 * len(points):
        bits += 1
    slots, keys = np.full(1 << bits, -1, np.int32), voxel_keys(points, size, shift)
    cells, count = np.empty(len(points), np.int32), 0
    for i in range(len(points)):
        key = keys[i]
        slot = (key * 0x51B54A32D192ED03 >> 64 - bits) & (len(slots) - 1)
        while slots[slot] >= 0 and keys[slots[slot]] != key:
            slot = (slot + 1) & (len(slots) - 1)
        if slots[slot] < 0:
            slots[slot], keys[count] = count, key
            count += 1
        cells[i] = slots[slot]
    return cells, count
