"""Which scans lie in a query's region and times."""

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.compiled import njit


@njit(cache=True, nogil=True)
def in_any_ball(positions: Array, balls: Array) -> Array:
    """`balls` has a row of x y z radius for each."""
    inside = np.zeros(len(positions), np.bool_)
    for i in range(len(positions)):
        x, y, z = positions[i, 0], positions[i, 1], positions[i, 2]
        for j in range(len(balls)):
            squared = (x - balls[j, 0]) ** 2 + (y - balls[j, 1]) ** 2 + (z - balls[j, 2]) ** 2
            if squared <= balls[j, 3] ** 2:
                inside[i] = True
                break
    return inside


@njit(cache=True, nogil=True)
def in_polygon(positions: Array, vertices: Array, margin: float) -> Array:
    """Seen from above: inside by the even-odd rule, or within `margin` of an edge."""
    inside = np.zeros(len(positions), np.bool_)
    for i in range(len(positions)):
        for j in range(len(vertices)):
            x, y = positions[i, 0] - vertices[j, 0], positions[i, 1] - vertices[j, 1]
            dx, dy = vertices[j - 1, 0] - vertices[j, 0], vertices[j - 1, 1] - vertices[j, 1]
            along = min(max((x * dx + y * dy) / max(dx * dx + dy * dy, 1e-18), 0.0), 1.0)
            if (x - along * dx) ** 2 + (y - along * dy) ** 2 <= (margin + 1e-9) ** 2:
                inside[i] = True
                break
            straddles = (vertices[j, 1] > positions[i, 1]) != (vertices[j - 1, 1] > positions[i, 1])
            if straddles and x < dx * y / dy:
                inside[i] = not inside[i]
    return inside


def in_any_window(stamps: Array, windows: Array) -> Array:
    """`windows` has a row of start and end for each. Both ends are included."""
    windows = windows[windows[:, 0] <= windows[:, 1]]
    started = np.searchsorted(np.sort(windows[:, 0]), stamps, side="right")
    return started > np.searchsorted(np.sort(windows[:, 1]), stamps, side="left")
