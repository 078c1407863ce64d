"""Voxels as sorted integer keys, and the levels of the octree above them."""

from collections.abc import Iterator

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.compiled import njit

MAX_DEPTH = 20  # A key has 21 bits for each axis, so a step off the edge meets no other voxel.
CHILD_COUNTS = np.array([byte.bit_count() for byte in range(256)])
_AXIS = 2**21 - 1
_LOWEST_BITS = 1 << 42 | 1 << 21 | 1
_SPREAD = (  # Shifts and masks that put two zeros after each of 21 bits.
    (32, 0x1F00000000FFFF),
    (16, 0x1F0000FF0000FF),
    (8, 0x100F00F00F00F00F),
    (4, 0x10C30C30C30C30C3),
    (2, 0x1249249249249249),
)
_CHILDREN = np.array([(child & 4) << 40 | (child & 2) << 20 | child & 1 for child in range(8)])


@njit(cache=True, nogil=True)
def bounds(points: Array) -> Array:
    """The lowest x y z, and the highest."""
    box = np.array([[np.inf] * 3, [-np.inf] * 3])
    for i in range(len(points)):
        for axis in range(3):
            box[0, axis] = min(box[0, axis], points[i, axis])
            box[1, axis] = max(box[1, axis], points[i, axis])
    return box


@njit(cache=True, nogil=True)
def key_of_each(points: Array, voxel_size: float, corner: Array, morton: bool) -> Array:
    """Not `voxel_keys`: the format counts from its corner. A Morton key interleaves the axes."""
    keys, scale = np.empty(len(points), np.int64), 1 / voxel_size
    for i in range(len(points)):
        key = 0
        for axis in range(3):
            cell = np.int64(np.floor(points[i, axis] * scale)) - corner[axis]
            if morton:
                for shift, mask in _SPREAD:
                    cell = (cell | cell << shift) & mask
            key = key << (1 if morton else 21) | cell
        keys[i] = key
    return keys


def distinct(keys: Array) -> Array:
    """Ascending."""
    keys.sort()
    return keys[np.append(True, keys[1:] != keys[:-1])]


@njit(cache=True, nogil=True)
def nodes_by_children(morton: Array) -> Array:
    """For each level above these distinct Morton keys, which it spoils: its nodes with 0 to 8."""
    nodes, count = np.zeros((MAX_DEPTH, 9), np.int64), len(morton)
    for level in range(MAX_DEPTH):
        parents = children = 0
        for i in range(count if morton[count - 1] else 0):
            parent, children = morton[i] >> 3, children + 1
            if i + 1 == count or morton[i + 1] >> 3 != parent:
                nodes[level, children] += 1
                morton[parents], parents, children = parent, parents + 1, 0
        count = max(parents, 1)
    return nodes


def cells_along(keys: Array, axis: int) -> Array:
    return keys >> 21 * (2 - axis) & _AXIS


def levels_above(keys: Array) -> Iterator[tuple[Array, Array]]:
    """From the voxels' parents up to the root: the nodes, and a bit for each child they have."""
    while keys[-1]:
        parents = (keys & ~_LOWEST_BITS) >> 1
        child = keys >> 40 & 4 | keys >> 20 & 2 | keys & 1
        both = np.sort(parents.view(np.uint64) << np.uint64(3) | child.view(np.uint64))
        parents = (both >> np.uint64(3)).view(np.int64)
        starts = np.flatnonzero(np.append(True, parents[1:] != parents[:-1]))
        keys = parents[starts]
        yield keys, np.bitwise_or.reduceat(np.uint8(1) << (both.astype(np.uint8) & 7), starts)


def count_children(occupancy: Array) -> int:
    return int(np.bincount(occupancy, minlength=256) @ CHILD_COUNTS)


def children_of(keys: Array, occupancy: Array) -> Array:
    parts = [keys[occupancy >> child & 1 == 1] << 1 | _CHILDREN[child] for child in range(8)]
    return np.sort(np.concatenate(parts))


@njit(cache=True, nogil=True)
def neighbour_sums(keys: Array) -> Array:
    """For each voxel: the sum of the steps to its neighbours along x, y and z, and their number."""
    sums, cursors = np.zeros((len(keys), 4), np.int8), np.zeros(9, np.int64)
    for i in range(len(keys)):
        for line in range(9):
            dx, dy = line // 3 - 1, line % 3 - 1
            middle, j = keys[i] + (dx << 42) + (dy << 21), cursors[line]
            while j < len(keys) and keys[j] < middle - 1:
                j += 1
            cursors[line] = j
            while j < len(keys) and keys[j] <= middle + 1:
                sums[i, 0] += dx
                sums[i, 1] += dy
                sums[i, 2] += keys[j] - middle
                sums[i, 3] += j != i
                j += 1
    return sums
