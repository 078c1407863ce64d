"""Which way is up in a scan, from its floors and walls."""

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.cells import cells_of
from optmap_ros.core.compiled import njit

_PATCHES = (1.0, 2.5)  # Metres: one size for rooms and dense scans, one for far rings.
_FEWEST_POINTS = 6
_WIDTHS = (0.6, 0.4, 0.25, 0.15, 0.1, 0.06, 0.06)  # Radians by which a surface may lean.
_PULL = 0.05  # Of the sensor's own z, in patches.


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _patches(points: Array, size: float) -> tuple[Array, Array]:
    """The normal of each flat cell, and how flat it is."""
    cells, count = cells_of(points, size, 0.5)
    sums = np.zeros((count, 10))
    for i in range(len(points)):
        x, y, z = np.float64(points[i, 0]), np.float64(points[i, 1]), np.float64(points[i, 2])
        for column, term in enumerate((x, y, z, x * x, x * y, x * z, y * y, y * z, z * z, 1.0)):
            sums[cells[i], column] += term
    normals, weights, used = np.empty((count, 3)), np.empty(count), 0
    for row in sums:
        if row[9] < _FEWEST_POINTS:
            continue
        x, y, z = row[0] / row[9], row[1] / row[9], row[2] / row[9]
        xx, xy, xz = row[3] / row[9] - x * x, row[4] / row[9] - x * y, row[5] / row[9] - x * z
        yy, yz, zz = row[6] / row[9] - y * y, row[7] / row[9] - y * z, row[8] / row[9] - z * z
        # The adjugate of a flat patch's covariance is its normal times itself.
        a, b, c = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy
        d, e, f = xx * zz - xz * xz, xy * xz - xx * yz, xx * yy - xy * xy
        breadth = (a + d + f) / (xx + yy + zz + 1e-9)
        if breadth < (size / 10) ** 2:
            continue
        thickness = (xx * a + xy * b + xz * c) / (a + d + f)
        nx, ny, nz = (a, b, c) if a > max(d, f) else (b, d, e) if d > f else (c, e, f)
        scale = (nx * nx + ny * ny + nz * nz) ** -0.5
        nx, ny, nz = nx * scale, ny * scale, nz * scale
        # One ring of rays lies in a plane through the sensor, whatever it hit.
        if abs(nx * x + ny * y + nz * z) > 0.02 * np.sqrt(x * x + y * y + z * z):
            normals[used, 0], normals[used, 1], normals[used, 2] = nx, ny, nz
            weights[used] = size / (1 + thickness / (0.02 * breadth)) ** 2
            used += 1
    return normals[:used], weights[:used]


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _leaning(normals: Array, weights: Array, turn: Array, width: float) -> tuple[float, float]:
    """How far z is to move along x and y, to run with the floors' normals and across the walls'."""
    xx = yy = _PULL
    xy = along_x = along_y = 0.0
    for i in range(len(normals)):
        nx, ny, nz = normals[i, 0], normals[i, 1], normals[i, 2]
        x = turn[0, 0] * nx + turn[0, 1] * ny + turn[0, 2] * nz
        y = turn[1, 0] * nx + turn[1, 1] * ny + turn[1, 2] * nz
        z = turn[2, 0] * nx + turn[2, 1] * ny + turn[2, 2] * nz
        if z * z > 0.5:
            w = weights[i] / (1 + (1 - z * z) / width**2) ** 2
            xx, yy, along_x, along_y = xx + w, yy + w, along_x + w * x * z, along_y + w * y * z
        else:
            w = weights[i] / (1 + z * z / width**2) ** 2
            xx, xy, yy = xx + w * x * x, xy + w * x * y, yy + w * y * y
            along_x, along_y = along_x - w * x * z, along_y - w * y * z
    determinant = xx * yy - xy * xy
    return (yy * along_x - xy * along_y) / determinant, (xx * along_y - xy * along_x) / determinant


def _turn_upright(up: Array) -> Array:
    """The least rotation that takes `up` to z. It may not point straight down."""
    x, y, z = (up / np.linalg.norm(up)).tolist()
    share = 1 / (1 + z)
    return np.array(
        [
            [1 - x * x * share, -x * y * share, -x],
            [-x * y * share, 1 - y * y * share, -y],
            [x, y, z],
        ]
    )


def levelling(points: Array) -> Array:
    """The 3 x 3 rotation that levels a thinned sensor-frame scan, tilted by up to about 40°."""
    patches = [_patches(points, size) for size in _PATCHES]
    normals, weights = map(np.concatenate, zip(*patches, strict=True))
    turn = np.eye(3)
    for width in _WIDTHS:
        turn = _turn_upright(np.array([*_leaning(normals, weights, turn, width), 1.0]) @ turn)
    return turn
