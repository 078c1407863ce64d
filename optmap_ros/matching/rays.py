"""Whether a scan's rays passed through a place, which proves that it was empty."""

import math
from collections.abc import Iterable

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.compiled import njit
from optmap_ros.core.geometry import invert

_RINGS = 8  # The most cells that a search for neighbouring rays goes out.
_BORDER = 2 * _RINGS + 1  # Empty rows, from the middle of which a search finds nothing.
RANGE_ERROR = 0.01  # For each metre of range: what a small error in attitude does on a slope.


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _directions(
    points: Array, pose: Array, cells_per_radian: float, first: int, height: int
) -> tuple[Array, Array, Array]:
    """Each point's row, column and range, in an image of `height` rows from the `first` on.

    Pseudo-angles keep the order of angles at less cost. What is out of view lands in the border.
    """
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
        row = int(np.int32((z / ranges[i] + one) * per_row)) + _RINGS - first
        rows[i] = min(max(row, _RINGS), height - 1 - _RINGS)
        columns[i] = np.int32(quarters * per_column) + _RINGS
    return rows, columns, ranges


@njit(cache=True, nogil=True)
def _shortest_rays(scan: Array, cells_per_radian: float) -> tuple[Array, int]:
    """An image of each direction's shortest ray, or 0, and its first row. Its sides wrap round."""
    width = int(2 * math.pi * cells_per_radian) + 1
    identity = np.eye(4, dtype=np.float32)
    rows, columns, ranges = _directions(scan, identity, cells_per_radian, 0, 1 << 20)
    first = (rows.min() if len(rows) else 0) - _BORDER
    last = rows.max() if len(rows) else 0
    image = np.zeros((last - first + 1 + _BORDER, width + 1 + 2 * _RINGS), np.float32)
    rows -= first
    for i in range(len(ranges)):
        known = image[rows[i], columns[i]]
        image[rows[i], columns[i]] = min(known, ranges[i]) if known else ranges[i]
    image[:, :_RINGS] = image[:, width : width + _RINGS]
    image[:, width + _RINGS : width + 2 * _RINGS] = image[:, _RINGS : 2 * _RINGS]
    return image, first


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


@njit(cache=True, nogil=True)
def _tally(image: Array) -> Array:
    """How many rays lie before each row and column, modulo 256: enough for a quadrant's count."""
    tally = np.zeros((image.shape[0] + 1, image.shape[1] + 1), np.uint8)
    for row in range(len(image)):
        rays, above, here, in_row = image[row], tally[row, 1:], tally[row + 1, 1:], 0
        for column in range(len(rays)):
            in_row += rays[column] > 0
            here[column] = above[column] + in_row
    return tally


@njit(cache=True, nogil=True)
def _has_quadrants(tally: Array, row: int, column: int, rings: int) -> bool:
    """Whether each quadrant holds a ray. That spares a long search at the edge of the view."""
    low, high, left, right = row - rings, row + rings + 1, column - rings, column + rings + 1
    up, on = row + 1, column + 1
    return (
        (tally[high, right] - tally[high, column] - tally[up, right] + tally[up, column] & 255 > 0)
        & (
            tally[high, column] - tally[high, left] - tally[row, column] + tally[row, left] & 255
            > 0
        )
        & (tally[row, on] - tally[row, left] - tally[low, on] + tally[low, left] & 255 > 0)
        & (tally[up, right] - tally[up, on] - tally[low, right] + tally[low, on] & 255 > 0)
    )


@njit(cache=True, nogil=True)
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
def _has_ray(image: Array, row: int, column: int, cells: float, low: float, high: float) -> bool:
    """Whether a ray within so many cells ends between two ranges."""
    out = min(int(cells + 0.5), _RINGS)
    found = False
    for step in range(2 * out + 1):
        up = np.uint32(row + (step + 1) // 2 * (1 - step % 2 * 2))  # From the middle outwards.
        for right in range(column - out, column + out + 1):
            ray = image[up, np.uint32(right)]
            found |= (low < ray) & (ray < high)
        if found:
            return True
    return False


@njit(cache=True, nogil=True)
def _passed(
    points: Array,
    to_sensor: Array,
    image: Array,
    reach: Array,
    tally: Array,
    cells_per_radian: float,
    first: int,
    margin: float,
    gap: float,
    clearance: float,
    range_error: float,
) -> Array:
    passed = np.zeros(len(points) // 4, np.bool_)
    for start in range(0, len(passed), 4096):
        block = points[4 * start : 4 * (start + 4096)]
        rows, columns, ranges = _directions(block, to_sensor, cells_per_radian, first, len(image))
        for i in range(len(ranges)):
            row, column, beyond = rows[i], columns[i], ranges[i] * (1 + range_error) + margin
            if ranges[i] < gap * cells_per_radian and reach[row, column] >= beyond:
                per_metre = cells_per_radian / ranges[i]
                rings = min(int(gap * per_metre), _RINGS)
                passed[start + i] = (
                    _has_quadrants(tally, row, column, rings)
                    and _is_surrounded(image, row, column, beyond, rings)
                    and not _has_ray(image, row, column, clearance * per_metre, 0.0, beyond)
                )
    return passed


@njit(cache=True, nogil=True)
def _ended(
    points: Array,
    to_sensor: Array,
    image: Array,
    cells_per_radian: float,
    first: int,
    within: float,
) -> Array:
    rows, columns, ranges = _directions(points, to_sensor, cells_per_radian, first, len(image))
    ended = np.empty(len(ranges), np.bool_)
    for i in range(len(ranges)):
        slack = within + ranges[i] * max(RANGE_ERROR, 1 / cells_per_radian)
        cells = within * cells_per_radian / ranges[i]
        low, high = max(ranges[i] - slack, 0.0), ranges[i] + slack
        ended[i] = _has_ray(image, rows[i], columns[i], max(cells, 1.0), low, high)
    return ended


def _flat(points: Array) -> Array:
    return np.ascontiguousarray(points, np.float32).reshape(-1)


class Rays:
    """A scan's rays, to be asked about n x 4 points that `to_sensor` takes to its frame."""

    def __init__(self, scan: Array) -> None:
        self._cells_per_radian = min(max(math.sqrt(len(scan)) / 1.6, 30.0), 160.0)
        self._image, self._first = _shortest_rays(_flat(scan), self._cells_per_radian)
        self._reach, self._tally = _reach(self._image), _tally(self._image)

    def passed(
        self,
        points: Array,
        to_sensor: Array,
        margin: float,
        gap: float,
        clearance: float = 0.0,
        range_error: float = RANGE_ERROR,
    ) -> Array:
        """Whether each point had rays all round it, within `gap` metres, that went on.

        They, and all others within `clearance` metres of it, must end `margin` metres beyond it,
        and `range_error` more for each metre of its range.
        """
        view = (self._image, self._reach, self._tally, self._cells_per_radian, self._first)
        lengths = (float(margin), float(gap), float(clearance), float(range_error))
        return _passed(_flat(points), to_sensor.astype(np.float32), *view, *lengths)

    def ended(self, points: Array, to_sensor: Array, within: float) -> Array:
        """Whether a ray ended within about so many metres of each point."""
        view = (self._image, self._cells_per_radian, self._first)
        return _ended(_flat(points), to_sensor.astype(np.float32), *view, float(within))


def times_seen_through(
    points: Array,
    scans: Iterable[tuple[Array, Array]],
    margin: float,
    gap: float,
    range_error: float = RANGE_ERROR,
) -> Array:
    """For each of n x 4 points, how many of the scans (pose, points) `Rays.passed` it."""
    counts, points = np.zeros(len(points), np.int32), np.ascontiguousarray(points, np.float32)
    for pose, scan in scans if len(points) else ():
        counts += Rays(scan).passed(points, invert(pose), margin, gap, range_error=range_error)
    return counts
