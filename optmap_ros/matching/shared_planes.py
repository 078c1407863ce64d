"""The flat patches that scans share: one for each cell of a grid, and each side of it."""

from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.cells import cells_of
from optmap_ros.core.compiled import njit
from optmap_ros.core.planes import THICKNESS, WEIGHT, fit_planes

_ROUGH = 0.025  # In cells: the roughness at which a patch counts a quarter.
_GRAZING = 0.03  # The sine below which a plane may be a ring of rays, and no surface.


class Grid(NamedTuple):
    size: float  # Of a cell, in metres.
    shift: float  # In cells.
    slack: float  # In cells: the RMS thickness at which a patch counts a quarter.


class Planes(NamedTuple):
    table: Array  # As `fit_planes` gives it.
    plane_of: Array  # For each point.
    weights: Array  # For each point; 0 if it is on no plane.


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _sides_and_weights(
    points: Array, owners: Array, sensors: Array, cells: Array, table: Array, softness: float
) -> tuple[Array, Array]:
    sides, weights = 2 * cells, np.zeros(len(points))
    for i in range(len(points)):
        row = table[cells[i]]
        if row[WEIGHT] > 0:
            off = facing = reach = 0.0
            for axis in range(3):
                ray = sensors[owners[i], axis] - points[i, axis]
                off += row[3 + axis] * (points[i, axis] - row[axis])
                facing += row[3 + axis] * ray
                reach += ray * ray
            sides[i] += facing < 0
            if facing * facing >= _GRAZING**2 * reach:
                weights[i] = 1 / (1 + (off / softness) ** 2) ** 2
    return sides, weights


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _roughness(points: Array, owners: Array, cells: Array, weights: Array, table: Array) -> Array:
    """Each plane's RMS thickness within single scans, which no change of poses can lessen."""
    squares, total = table[:, THICKNESS] ** 2, np.ones(len(table))
    owner, mean, weight = np.full(len(table), -1), np.zeros(len(table)), np.zeros(len(table))
    for i in range(len(points)):
        cell, w, off = cells[i], weights[i], 0.0
        if w > 0:
            for axis in range(3):
                off += table[cell, 3 + axis] * points[i, axis]
            if owner[cell] != owners[i]:
                owner[cell], mean[cell], weight[cell] = owners[i], off, w
                continue
            share = w / (weight[cell] + w)
            squares[cell] += share * weight[cell] * (off - mean[cell]) ** 2
            mean[cell] += share * (off - mean[cell])
            weight[cell] += w
            total[cell] += w
    return np.sqrt(squares / total)


def shared_planes(points: Array, owners: Array, sensors: Array, grid: Grid) -> Planes:
    """Planes through the float64 xyz.

    Point i was seen from `sensors[owners[i]]`. The two faces of a thin wall are kept apart.
    """
    size = grid.size
    cells, count = cells_of(points, size, grid.shift)
    rough = fit_planes(points, cells, np.ones(len(points)), count, size / 12)
    sides, weights = _sides_and_weights(points, owners, sensors, cells, rough, size / 8)
    table = fit_planes(points, sides, weights, 2 * count, size / 12)
    thickness = table[:, THICKNESS] / size
    trust = (table[:, WEIGHT] > 0) / (1 + (thickness / grid.slack) ** 2) ** 2
    # The slack is for poses, not for a corner that a cell cut thin.
    trust /= (1 + (_roughness(points, owners, sides, weights, table) / size / _ROUGH) ** 2) ** 2
    table[:, WEIGHT] *= trust
    return Planes(table, sides.astype(np.int32), weights * trust[sides])
