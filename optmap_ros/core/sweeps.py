"""Moving each point of a sweep to where it would have been seen at one moment."""

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.compiled import njit

_SLICES = 512  # A turn of 1 rad/s then leaves 5 mm of smear at 50 m.


@njit(cache=True, nogil=True, fastmath=True)
def _move(points: Array, times: Array, first: float, rate: float, moves: Array) -> Array:
    moved = np.empty_like(points)
    for i in range(len(points)):
        move = moves[min(max(int((times[i] - first) * rate + 0.5), 0), len(moves) - 1)]
        x, y, z = points[i, 0], points[i, 1], points[i, 2]
        for axis in range(3):
            moved[i, axis] = (
                move[axis, 0] * x + move[axis, 1] * y + move[axis, 2] * z + move[axis, 3]
            )
        moved[i, 3] = points[i, 3]
    return moved


def unsmeared(points: Array, times: Array, first: float, last: float, moves: Array) -> Array:
    """`moves` are the sensor's poses at even steps from the time `first` to `last`."""
    place = np.linspace(0, len(moves) - 1, _SLICES + 1)
    knot = np.minimum(place.astype(int), len(moves) - 2)
    fine = moves[knot, :3] + (place - knot)[:, None, None] * np.diff(moves[:, :3], axis=0)[knot]
    return _move(points, times, first, _SLICES / max(last - first, 1e-9), fine.astype(np.float32))
