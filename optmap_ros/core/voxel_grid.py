"""A voxel filter that takes points in batches and has no limit on the map's extent."""

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.compiled import njit

_BATCH = 1 << 18
_BLOCK = 256
_LOW_32 = 2**32 - 1


@njit(cache=True, nogil=True)
def _insert(
    points: Array,
    scale: float,
    slots: Array,
    cells: Array,
    means: Array,
    used: int,
    numbers: Array | None,
) -> int:
    """Fold points into their voxels' running means. A slot holds hash << 32 | voxel number."""
    grid, hashes = np.empty((_BLOCK, 3), np.int32), np.empty(_BLOCK, np.int64)
    fetched = np.empty(_BLOCK, np.int64)
    for start in range(0, len(points), _BLOCK):
        block = points[start : start + _BLOCK]
        for i in range(len(block)):
            x = np.int64(np.floor(block[i, 0] * scale))
            y = np.int64(np.floor(block[i, 1] * scale))
            z = np.int64(np.floor(block[i, 2] * scale))
            grid[i, 0], grid[i, 1], grid[i, 2] = x, y, z
            mixed = x * 0x51B54A32D192ED03 + y * 0x2BC98388FB8FAC03 + z * 0x4CB92BA72F3D8DD7
            hashes[i] = ((mixed ^ (mixed >> 29)) * 0x3F58476D1CE4E5B9 >> 33) & (_LOW_32 >> 1)
        # Reading ahead in loops with no branches lets the cache misses overlap.
        for i in range(len(block)):
            fetched[i] = slots[hashes[i] * len(slots) >> 31]
        for i in range(len(block)):
            known = fetched[i] >> 32 == hashes[i]
            fetched[i] = cells[(fetched[i] & _LOW_32) * known, 3]
        for i in range(len(block)):
            slot = hashes[i] * len(slots) >> 31
            while True:
                voxel = slots[slot] & _LOW_32
                if slots[slot] < 0:
                    voxel, slots[slot] = used, hashes[i] << 32 | used
                    used += 1
                    cells[voxel, 0], cells[voxel, 1] = grid[i, 0], grid[i, 1]
                    cells[voxel, 2], cells[voxel, 3] = grid[i, 2], 0
                    for column in range(4):
                        means[voxel, 4 + column] = 0
                    break
                if (
                    slots[slot] >> 32 == hashes[i]
                    and cells[voxel, 0] == grid[i, 0]
                    and cells[voxel, 1] == grid[i, 1]
                    and cells[voxel, 2] == grid[i, 2]
                ):
                    break
                slot = (slot + 1) & (len(slots) - 1)
            if numbers is not None:  # Decided when it is compiled.
                numbers[start + i] = voxel
            cells[voxel, 3] += 1
            share = np.float32(1) / np.float32(cells[voxel, 3])
            for axis in range(3):  # Means within the voxel keep their precision far from 0.
                within = np.float32(block[i, axis] * scale - grid[i, axis])
                means[voxel, 4 + axis] += (within - means[voxel, 4 + axis]) * share
            means[voxel, 7] += (block[i, 3] - means[voxel, 7]) * share
    return used


@njit(cache=True, nogil=True)
def _rehash(old: Array, slots: Array) -> None:
    for entry in old:
        if entry >= 0:
            slot = (entry >> 32) * len(slots) >> 31
            while slots[slot] >= 0:
                slot = (slot + 1) & (len(slots) - 1)
            slots[slot] = entry


@njit(cache=True, nogil=True)
def _centroids(cells: Array, means: Array, size: float, out: Array) -> None:
    for voxel in range(len(out)):
        for axis in range(3):
            out[voxel, axis] = (cells[voxel, axis] + np.float64(means[voxel, 4 + axis])) * size
        out[voxel, 3] = means[voxel, 7]


class VoxelGrid:
    """The mean x y z intensity of each cell floor(p / size), in the order first seen."""

    def __init__(self, size: float) -> None:
        self._size, self._used = float(size), 0
        self._slots = np.full(1, -1, np.int64)
        # One cache line serves a voxel: x y z count as integers, then four means as floats.
        self._cells = np.empty((0, 8), np.int32)

    def __len__(self) -> int:
        return self._used

    def add(self, points: Array, numbers: Array | None = None) -> None:
        """`numbers`, if given, is filled with each point's voxel, as int32."""
        if self._used + len(points) > len(self._cells):
            cells = np.empty((2 * self._used + len(points), 8), np.int32)
            cells[: self._used] = self._cells[: self._used]
            self._cells = cells
        means = self._cells.view(np.float32)
        for start in range(0, len(points), _BATCH):
            batch = np.ascontiguousarray(points[start : start + _BATCH], np.float32)
            if 2 * (self._used + len(batch)) > len(self._slots):
                old, size = self._slots, 1 << (3 * (self._used + len(batch))).bit_length()
                self._slots = np.full(size, -1, np.int64)
                _rehash(old, self._slots)
            own = None if numbers is None else numbers[start:]
            self._used = _insert(
                batch, 1 / self._size, self._slots, self._cells, means, self._used, own
            )

    def counts(self) -> Array:
        return self._cells[: self._used, 3]

    def points(self, start: int = 0) -> Array:
        out, cells = np.empty((self._used - start, 4), np.float32), self._cells[start:]
        _centroids(cells, cells.view(np.float32), self._size, out)
        return out


def voxel_filter(points: Array, size: float) -> Array:
    grid = VoxelGrid(size)
    grid.add(points)
    return grid.points()
