"""The one least-squares plane fit, of many groups of points at once."""

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.cells import cells_of
from optmap_ros.core.compiled import njit

_FEWEST_POINTS = 6
# The columns of a plane: its centre, its normal, two whitened axes in it, its points' total weight,
# and their standard deviations along the normal and the lesser and greater axes.
CENTRE, NORMAL, AXES = slice(0, 3), slice(3, 6), slice(6, 12)
WEIGHT, THICKNESS, BREADTH, LENGTH = 12, 13, 14, 15


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def fit_planes(points: Array, cells: Array, weights: Array, count: int, narrowest: float) -> Array:
    """A plane for each cell. Its weight is 0 if it has too few points, or is too narrow, in m."""
    table = np.zeros((count, 16))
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
        mean = (xx + yy + zz - nn) / 2
        area = (uu * vv - uv * uv) / (ux * ux + uy * uy + uz * uz) ** 2
        gap = max(mean * mean - area, 0.0) ** 0.5
        row[BREADTH], row[LENGTH] = max(mean - gap, 0.0) ** 0.5, (mean + gap) ** 0.5
    return table


def normals_of(points: Array, size: float) -> Array:
    """For each of the float64 xyz, the normal of its cell; zero where that is not flat."""
    cells, count = cells_of(points, size, 0.5)
    table = fit_planes(points, cells, np.ones(len(points)), count, size / 12)
    is_flat = (table[:, WEIGHT] > 0) & (table[:, THICKNESS] < size / 14)
    return (table[:, NORMAL] * is_flat[:, None])[cells]
