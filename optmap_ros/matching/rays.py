"""Whether a scan's rays passed through a place, which proves that it was empty."""

import math
from collections.abc import Iterable

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.compiled import njit
from optmap_ros.core.geometry import invert

_RINGS = 8  # The most cells that a search for neighbouring rays goes out.
_RANGE_ERROR = 0.01  # For each metre of range: what a small error in attitude does on a slope.


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _directions(points: Array, pose: Array, cells_per_radian: float) -> tuple[Array, Array, Array]:
    """Each point's row, column and range. Pseudo-angles keep the order of angles at less cost."""
    (r00, r01, r02, tx), (r10, r11, r12, ty), (r20, r21, r22, tz) = pose[:3]
    count = len(points) // 4
    rows, columns = np.empty(count, np.int32), np.empty(count, np.int32)
    ranges = np.empty(count, np.float32)
    one, tiny = np.float32(1), np.float32(1e-9)
    per_row, per_column = np.float32(cells_per_radian), np.float32(cells_per_radian * math.pi / 2)
    for i in range(count):
        px, py, pz = points[4 * i], points[4 * i + 1], points[4 * i + 2]
        x = r00 * px + r01 * py + r02 * pz + tx
        y = r10 * px + r11 * py + r12 * pz + ty
        z = r20 * px + r21 * py + r22 * pz + tz
        ranges[i] = np.sqrt(x * x + y * y + z * z) + tiny
        quarter = y / (abs(x) + abs(y) + tiny)
        quarters = one + quarter if x > 0 else np.float32(3) - quarter
        rows[i] = np.int32((z / ranges[i] + one) * per_row) + _RINGS
        columns[i] = np.int32(quarters * per_column) + _RINGS
    return rows, columns, ranges


@njit(cache=True, nogil=True)
def _shortest_rays(scan: Array, cells_per_radian: float) -> Array:
    """An image of each direction's shortest ray; 0 where there is none. Its sides wrap round."""
    width = int(2 * math.pi * cells_per_radian) + 1
    image = np.zeros(
        (int(2 * cells_per_radian) + 2 + 2 * _RINGS, width + 1 + 2 * _RINGS), np.float32
    )
    rows, columns, ranges = _directions(scan, np.eye(4, dtype=np.float32), cells_per_radian)
    for i in range(len(ranges)):
        known = image[rows[i], columns[i]]
        image[rows[i], columns[i]] = min(known, ranges[i]) if known else ranges[i]
    image[:, :_RINGS] = image[:, width : width + _RINGS]
    image[:, width + _RINGS : width + 2 * _RINGS] = image[:, _RINGS : 2 * _RINGS]
    return image


@njit(cache=True, nogil=True)
def _reach(image: Array) -> Array:
    """For each cell, the shorter of the nearest rays above and below it; infinite if none.

    One look at this rules out most points, before any search round them.
    """
    reach = np.full(image.shape, np.inf, np.float32)
    for row in range(3, len(image) - 3):
        for way in (-1, 1):
            near, middle, far = image[row + way], image[row + 2 * way], image[row + 3 * way]
            cells = reach[row]
            for column in range(len(cells)):
                first, second, third = near[column], middle[column], far[column]
                ray = first if first else second if second else third
                cells[column] = min(cells[column], ray if ray else np.float32(np.inf))
    return reach


@njit(cache=True, nogil=True, inline="always")
def _is_surrounded(image: Array, row: int, column: int, beyond: float, rings: int) -> bool:
    """Whether the nearest rays in all four quadrants go on past `beyond`.

    One ray would not do: it may graze the ground, or pass an edge.
    """
    if 0 < image[row, column] < beyond:
        return False
    for up, right in ((1, 0), (0, -1), (-1, 0), (0, 1)):
        found = False
        for ring in range(1, rings + 1):
            for step in range(2 * ring):
                out, across = min(ring, 2 * ring - step), min(step, ring)
                ray = image[row + up * out - right * across, column + right * out + up * across]
                if 0 < ray < beyond:
                    return False
                found |= ray > 0
            if found:
                break
        if not found:
            return False
    return True


@njit(cache=True, nogil=True)
def _count(
    points: Array, to_sensor: Array, scan: Array, margin: float, gap: float, counts: Array
) -> None:
    cells_per_radian = min(max(math.sqrt(len(scan) / 4) / 1.6, 30.0), 160.0)
    image = _shortest_rays(scan, cells_per_radian)
    reach = _reach(image)
    for start in range(0, len(counts), 4096):
        block = points[4 * start : 4 * (start + 4096)]
        rows, columns, ranges = _directions(block, to_sensor, cells_per_radian)
        for i in range(len(ranges)):
            beyond = ranges[i] * (1 + _RANGE_ERROR) + margin
            if ranges[i] < gap * cells_per_radian and reach[rows[i], columns[i]] >= beyond:
                rings = min(int(gap * cells_per_radian / ranges[i]), _RINGS)
                counts[start + i] += _is_surrounded(image, rows[i], columns[i], beyond, rings)


def times_seen_through(
    points: Array, scans: Iterable[tuple[Array, Array]], margin: float, gap: float
) -> Array:
    """For each of n x 4 points, the scans (pose, points) with rays all round it that went on.

    The rays must pass within `gap` metres of the point, and end `margin` metres beyond it.
    """
    counts = np.zeros(len(points), np.int32)
    flat = np.ascontiguousarray(points, np.float32).reshape(-1)
    for pose, scan in scans if len(points) else ():
        _count(flat, invert(pose).astype(np.float32), scan.reshape(-1), margin, gap, counts)
    return counts
