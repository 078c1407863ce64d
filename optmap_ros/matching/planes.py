"""The flat patches that clouds share: one for each cell of a grid, and each side of it."""

from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.cells import cells_of
from optmap_ros.core.compiled import njit

_FEWEST_POINTS = 6
_ROUGH = 0.025  # In cells: the roughness at which a patch counts a quarter.
_GRAZING = 0.03  # The sine below which a plane may be a ring of rays, and no surface.


class Grid(NamedTuple):
    size: float  # Of a cell, in metres.
    shift: float  # In cells.
    slack: float  # In cells: the RMS thickness at which a patch counts a quarter.


class Planes(NamedTuple):
    """A row of `table` is a centre, a normal, two whitened axes, a total weight and a thickness."""

    table: Array
    plane_of: Array  # For each point.
    weights: Array  # For each point; 0 if it is on no plane.


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _fit(points: Array, cells: Array, weights: Array, count: int, narrowest: float) -> Array:
    """A row for each cell; its weight is 0 if it has too few points, or they lie along a line."""
    table = np.zeros((count, 14))
    for i in range(len(weights)):
        row, w = table[cells[i]], weights[i]
        x, y, z = points[i, 0], points[i, 1], points[i, 2]
        for column, term in enumerate((x, y, z, x * x, x * y, x * z, y * y, y * z, z * z, 1.0)):
            row[column] += w * term
        row[10] += w > 0
    for row in table:
        total = row[9]
        if row[10] < _FEWEST_POINTS:
            continue
        x, y, z = row[0] / total, row[1] / total, row[2] / total
        xx, xy, xz = row[3] / total - x * x, row[4] / total - x * y, row[5] / total - x * z
        yy, yz, zz = row[6] / total - y * y, row[7] / total - y * z, row[8] / total - z * z
        # The adjugate's main axis is the covariance's least, and squaring brings it out.
        a, b, c = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy
        d, e, f = xx * zz - xz * xz, xy * xz - xx * yz, xx * yy - xy * xy
        if a + d + f <= narrowest**2 * (xx + yy + zz) + 1e-12:
            continue
        for _ in range(3):
            a, b, c, d, e, f = (
                *(a * a + b * b + c * c, a * b + b * d + c * e, a * c + b * e + c * f),
                *(b * b + d * d + e * e, b * c + d * e + e * f, c * c + e * e + f * f),
            )
        nx, ny, nz = (a, b, c) if a > max(d, f) else (b, d, e) if d > f else (c, e, f)
        scale = (nx * nx + ny * ny + nz * nz) ** -0.5
        nx, ny, nz = nx * scale, ny * scale, nz * scale
        ux, uy, uz = (-ny, nx, 0.0) if abs(nz) < 0.7 else (0.0, -nz, ny)
        vx, vy, vz = ny * uz - nz * uy, nz * ux - nx * uz, nx * uy - ny * ux
        cx, cy, cz = xx * ux + xy * uy + xz * uz, xy * ux + yy * uy + yz * uz, xz * ux + yz * uy
        cz += zz * uz
        uu, uv = cx * ux + cy * uy + cz * uz, cx * vx + cy * vy + cz * vz
        vv = xx * vx * vx + yy * vy * vy + zz * vz * vz
        vv += 2 * (xy * vx * vy + xz * vx * vz + yz * vy * vz)
        nn = xx + yy + zz - (uu + vv) / (ux * ux + uy * uy + uz * uz)
        lean, along, across = uv / uu, uu**-0.5, (vv - uv * uv / uu) ** -0.5
        for column, term in enumerate((x, y, z, nx, ny, nz, ux * along, uy * along, uz * along)):
            row[column] = term
        row[9], row[10] = (vx - lean * ux) * across, (vy - lean * uy) * across
        row[11], row[12], row[13] = (vz - lean * uz) * across, total, max(nn, 0.0) ** 0.5
    return table


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _sides_and_weights(
    points: Array, owners: Array, sensors: Array, cells: Array, table: Array, softness: float
) -> tuple[Array, Array]:
    sides, weights = 2 * cells, np.zeros(len(points))
    for i in range(len(points)):
        row = table[cells[i]]
        if row[12] > 0:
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
    squares, total = table[:, 13] ** 2, np.ones(len(table))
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


def normals_of(points: Array, size: float) -> Array:
    """For each of the float64 xyz, the normal of its cell; zero where that is not flat."""
    cells, count = cells_of(points, size, 0.5)
    table = _fit(points, cells, np.ones(len(points)), count, size / 12)
    is_flat = (table[:, 12] > 0) & (table[:, 13] < size / 14)
    return (table[:, 3:6] * is_flat[:, None])[cells]


def shared_planes(points: Array, owners: Array, sensors: Array, grid: Grid, shaping: int) -> Planes:
    """Planes through the first `shaping` of the float64 xyz.

    Point i was seen from `sensors[owners[i]]`. The two faces of a thin wall are kept apart.
    """
    size = grid.size
    cells, count = cells_of(points, size, grid.shift)
    rough = _fit(points, cells, np.ones(shaping), count, size / 12)
    sides, weights = _sides_and_weights(points, owners, sensors, cells, rough, size / 8)
    if shaping < len(points):  # A map does not say from where it was seen.
        sides = 2 * cells
        weights[:shaping] = 1.0
    table = _fit(points, sides, weights[:shaping], 2 * count, size / 12)
    thickness = table[:, 13] / size
    trust = (table[:, 12] > 0) / (1 + (thickness / grid.slack) ** 2) ** 2
    if shaping == len(points):  # The slack is for poses, not for a corner that a cell cut thin.
        trust /= (1 + (_roughness(points, owners, sides, weights, table) / size / _ROUGH) ** 2) ** 2
    table[:, 12] *= trust
    return Planes(table, sides.astype(np.int32), weights * trust[sides])
