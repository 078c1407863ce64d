"""How often the route passes each place, so that fifteen laps do not weigh fifteen times."""

import numpy as np
from numba import njit

from optmap_ros.arrays import Array

_CELL = 10 / 3  # Metres. A cell and its neighbours reach 5 m from its centre.
_X, _Y = 1 << 42, 1 << 21


@njit(cache=True, nogil=True)
def count_passes(positions: Array) -> Array:
    """For each position of a route, the separate stretches of it that come within about 5 m."""
    cells = np.empty(len(positions), np.int64)
    tally = {0: (0, -2)}  # For each cell: its passes, and the last visit to come near it.
    for i in range(len(positions)):
        x, y, z = positions[i]
        cells[i] = int(np.floor(x / _CELL)) * _X + int(np.floor(y / _CELL)) * _Y
        cells[i] += int(np.floor(z / _CELL))
        if i == 0 or cells[i] != cells[i - 1]:
            tally[cells[i]] = (0, -2)
    visit = 0
    for i in range(len(cells)):
        if i and cells[i] == cells[i - 1]:
            continue
        visit += 1
        for offset in range(27):
            near = cells[i] + (offset // 9 - 1) * _X + (offset // 3 % 3 - 1) * _Y + offset % 3 - 1
            if near in tally:
                passes, last = tally[near]
                tally[near] = (passes + (last != visit - 1), visit)
    counts = np.empty(len(cells), np.int64)
    for i in range(len(cells)):
        counts[i] = counts[i - 1] if i and cells[i] == cells[i - 1] else tally[cells[i]][0]
    return counts
