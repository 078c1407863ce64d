"""Which way is up in a scan, from its floors and walls."""

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.cells import cells_of
from optmap_ros.core.compiled import njit
from optmap_ros.core.planes import CENTRE, LENGTH, NORMAL, THICKNESS, WEIGHT, fit_planes

_PATCHES = (1.0, 2.5)  # Metres: one size for rooms and dense scans, one for far rings.
_GRAZING = 0.02  # The sine of the angle at which the sensor sees a plane.
_ROUGH = 0.02  # A patch's variance across it, over that along it, at which it counts a quarter.
_WIDTHS = (0.6, 0.4, 0.25, 0.15, 0.1, 0.06, 0.06)  # Radians by which a surface may lean.
_PULL = 0.05  # Of the sensor's own z, in patches.


def flat_patches(points: Array, size: float) -> tuple[Array, Array]:
    """The plane of each cell of a sensor-frame scan that has one, and how flat it is."""
    points = points[:, :3].astype(np.float64)
    cells, count = cells_of(points, size, 0.5)
    planes = fit_planes(points, cells, np.ones(len(points)), count, size / 10)
    # One ring of rays lies in a plane through the sensor, whatever it hit.
    centres = planes[:, CENTRE]
    facing = np.einsum("ij,ij->i", centres, planes[:, NORMAL]) ** 2
    is_surface = facing > _GRAZING**2 * np.einsum("ij,ij->i", centres, centres)
    planes = planes[is_surface & (planes[:, WEIGHT] > 0)]
    thickness, breadth, length = planes[:, THICKNESS : LENGTH + 1].T ** 2
    roughness = thickness * (thickness + breadth + length) * breadth * length
    roughness /= (breadth * length + thickness * (breadth + length)) ** 2
    return planes, size / (1 + roughness / _ROUGH) ** 2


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


def turn_upright(up: Array) -> Array:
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


def level_normals(normals: Array, weights: Array) -> Array:
    """The 3 x 3 rotation, of up to about 40°, that makes the most of them floors or walls."""
    normals, turn = np.ascontiguousarray(normals), np.eye(3)
    for width in _WIDTHS:
        turn = turn_upright(np.array([*_leaning(normals, weights, turn, width), 1.0]) @ turn)
    return turn


def levelling(points: Array) -> Array:
    """The 3 x 3 rotation that levels a thinned sensor-frame scan."""
    patches = [flat_patches(points, size) for size in _PATCHES]
    planes, weights = map(np.concatenate, zip(*patches, strict=True))
    return level_normals(planes[:, NORMAL], weights)
