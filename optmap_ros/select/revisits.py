"""How often the route passes each place, so that fifteen laps do not weigh fifteen times."""

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.cells import KEY_STEPS, voxel_keys
from optmap_ros.core.compiled import njit

_CELL = 10 / 3  # Metres. A cell and its neighbours reach 5 m from its centre.
_X, _Y = KEY_STEPS[:2]


@njit(cache=True, nogil=True)
def _passes_of_cells(visits: Array, cells: Array) -> Array:
    """`visits` indexes the ascending keys `cells`, in which a stack's cells lie side by side."""
    stacks = np.empty((len(cells), 9, 2), np.int32)
    for side in range(9):
        offset, begin, end = (side // 3 - 1) * _X + (side % 3 - 1) * _Y, 0, 0
        for i, cell in enumerate(cells):
            while begin < len(cells) and cells[begin] < cell + offset - 1:
                begin += 1
            while end < len(cells) and cells[end] <= cell + offset + 1:
                end += 1
            stacks[i, side, 0], stacks[i, side, 1] = begin, end
    passes, last_visit = np.zeros(len(cells), np.int64), np.full(len(cells), -2)
    for visit, cell in enumerate(visits):
        for side in range(9):
            for near in range(stacks[cell, side, 0], stacks[cell, side, 1]):
                passes[near] += last_visit[near] != visit - 1
                last_visit[near] = visit
    return passes


def count_passes(positions: Array) -> Array:
    """For each position of a route, the separate stretches of it that come within about 5 m."""
    keys = voxel_keys(positions, _CELL)
    enters = np.append(True, keys[1:] != keys[:-1])
    cells, visits = np.unique(keys[enters], return_inverse=True)
    return _passes_of_cells(visits, cells)[visits][np.cumsum(enters) - 1]
