"""The ground's surface, grown outwards from the route as a patchwork of small planes."""

import heapq

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.compiled import njit

GROUND_CELL = 0.3  # Metres. A ramp of 1 in 5 rises by 6 cm in one, and a pallet by 14 cm.
_BEND = 0.08  # The change of slope that is allowed for, across cells in which nothing was seen,
_WIDEST_STEP = 0.35  # up to so many metres. A hand-held sensor's height varies by as much.
_STEEPEST = 0.45  # The greatest slope of ground. Stairs have 0.55 or more.
_FLATTENING = 0.93  # Of the slope, for each cell that it is carried across unseen.
_HEADROOM = 1.0  # Metres. A cell with nothing this far above its ground is open.
_AROUND = 3  # Cells to each side that a plane is fitted to.
_SMOOTHING = 0.7  # The weight of that fit beside the cell's own height.
_LEDGE = 7  # Cells from a low step within which its level is not taken for ground beyond a gap.
_STIFFNESS = 0.4  # Square metres: the weight of the slope so far in that fit.
# The ground spreads through open cells first, so it goes round an obstacle and not over it.
_OPEN, _CLUTTERED, _UNSEEN, _BLOCKED, _UNPROVEN_START = 1, 3, 4, 12, 40
_HEIGHT, _SLOPE_X, _SLOPE_Y, _LEEWAY = range(4)


@njit(cache=True, nogil=True)
def by_cell(
    points: Array, ranges: Array, reach: float, shape: tuple[int, int]
) -> tuple[Array, Array]:
    """Points cell by cell, with x y from the cell's centre; and where each cell's begin.

    A pose's error grows with range, so a cell keeps only the closer looks at it.
    """
    cells = np.full(len(points), -1, np.int32)
    closest = np.full(shape[0] * shape[1], np.inf, np.float32)
    for i in range(len(points)):
        if ranges[i] < reach:
            cells[i] = int(points[i, 1] / GROUND_CELL) * shape[1] + int(points[i, 0] / GROUND_CELL)
            closest[cells[i]] = min(closest[cells[i]], ranges[i])
    starts = np.zeros(len(closest) + 2, np.int64)
    for i in range(len(points)):
        if cells[i] < 0 or ranges[i] > 2 * closest[cells[i]] + 5:
            cells[i] = -1
        else:
            starts[cells[i] + 2] += 1
    starts = np.cumsum(starts)
    ordered = np.empty((starts[-1], 3), np.float32)
    for i in range(len(points)):
        if cells[i] >= 0:
            row, column = divmod(cells[i], shape[1])
            at = starts[cells[i] + 1]
            ordered[at, 0] = points[i, 0] - (column + 0.5) * GROUND_CELL
            ordered[at, 1] = points[i, 1] - (row + 0.5) * GROUND_CELL
            ordered[at, 2] = points[i, 2]
            starts[cells[i] + 1] += 1
    return ordered, starts[:-1]


@njit(cache=True, nogil=True)
def _measure(
    points: Array, height: float, slope_x: float, slope_y: float, step: float, leeway: float
) -> tuple[float, int]:
    """How far a cell's lowest layer lies above the expected plane, and what kind of cell it is."""
    lowest, near = np.inf, np.inf
    for x, y, z in points:
        rise = z - height - slope_x * x - slope_y * y
        if abs(rise) <= step + leeway:
            lowest = min(lowest, rise)
        if abs(rise) < _HEADROOM:
            near = min(near, rise)
    if lowest == np.inf:
        return near, _UNSEEN if near == np.inf else _BLOCKED
    total, count, top = 0.0, 0, lowest
    for x, y, z in points:
        rise = z - height - slope_x * x - slope_y * y
        if lowest <= rise < lowest + _HEADROOM:
            top = max(top, rise)
            if rise <= lowest + step:
                total, count = total + rise, count + 1
    rise = total / count
    if top <= lowest + step:
        return rise, _OPEN
    rise = min(rise, lowest + step / 4)  # The foot of whatever stands here raises the mean.
    return rise, _CLUTTERED if abs(rise) < step else _BLOCKED


@njit(cache=True, nogil=True, fastmath=True)
def _refit(
    planes: Array, levels: Array, weights: Array, row: int, column: int, step: float
) -> None:
    """Fits a cell's plane to the measured cells round it, less those beyond a step."""
    plane, level = planes[row, column], levels[row, column]
    n = sx = sy = sz = xx = xy = yy = xz = yz = 0.0
    for i in range(max(row - _AROUND, 0), min(row + _AROUND + 1, levels.shape[0])):
        for j in range(max(column - _AROUND, 0), min(column + _AROUND + 1, levels.shape[1])):
            if weights[i, j]:
                x, y = (j - column) * GROUND_CELL, (i - row) * GROUND_CELL
                z = levels[i, j] - level - plane[_SLOPE_X] * x - plane[_SLOPE_Y] * y
                if abs(z) < step + 0.25 * (abs(x) + abs(y)):
                    w = weights[i, j] / (0.25 + x * x + y * y) * 0.25
                    n, sx, sy, sz = n + w, sx + w * x, sy + w * y, sz + w * z
                    xx, xy, yy = xx + w * x * x, xy + w * x * y, yy + w * y * y
                    xz, yz = xz + w * x * z, yz + w * y * z
    xx, xy, yy = xx - sx * sx / n + _STIFFNESS, xy - sx * sy / n, yy - sy * sy / n + _STIFFNESS
    xz, yz = xz - sx * sz / n, yz - sy * sz / n
    along_x = (yy * xz - xy * yz) / (xx * yy - xy * xy)
    along_y = (xx * yz - xy * xz) / (xx * yy - xy * xy)
    plane[_HEIGHT] = level + _SMOOTHING * (sz - along_x * sx - along_y * sy) / n
    slope_x, slope_y = plane[_SLOPE_X] + along_x, plane[_SLOPE_Y] + along_y
    scale = _STEEPEST / max(np.hypot(slope_x, slope_y), _STEEPEST)
    plane[_SLOPE_X], plane[_SLOPE_Y], plane[_LEEWAY] = scale * slope_x, scale * slope_y, 0.0


@njit(cache=True, nogil=True)
def grow(
    points: Array, starts: Array, footprints: Array, wanted: Array, step: float
) -> tuple[Array, Array]:
    """Each wanted cell's height and slopes, and whether its ground was seen.

    Dijkstra's search from the footprints, where the ground should be under the route. A cell
    expects its forerunner's plane, and keeps that if it holds no layer within a step of it. So
    the surface runs on level under an obstacle and over a hole.
    """
    height, width = wanted.shape
    planes = np.full((height, width, 4), np.nan, np.float32)
    levels, weights = np.zeros(wanted.shape, np.float32), np.zeros(wanted.shape, np.float32)
    queued = np.where(wanted, np.int32(2**30), np.int32(-1))
    ledges = np.full(wanted.shape, np.nan, np.float32)
    heap = [0 for _ in range(0)]
    for x, y, z in footprints:
        row, column = int(y / GROUND_CELL), int(x / GROUND_CELL)
        cell = row * width + column
        leeway = max(_WIDEST_STEP - step, 0.0)
        kind = _measure(points[starts[cell] : starts[cell + 1]], z, 0.0, 0.0, step, leeway)[1]
        cost = 0 if kind <= _CLUTTERED else _UNPROVEN_START
        if cost < queued[row, column]:
            planes[row, column], queued[row, column] = (z, 0.0, 0.0, leeway), cost
            heapq.heappush(heap, cost << 32 | cell)
    while heap:
        cost, cell = divmod(heapq.heappop(heap), 1 << 32)
        row, column = divmod(cell, width)
        if queued[row, column] < 0:
            continue
        queued[row, column], plane = -1, planes[row, column]
        inside = points[starts[cell] : starts[cell + 1]]
        rise, kind = _measure(inside, plane[0], plane[1], plane[2], step, np.float64(plane[3]))
        level = plane[_HEIGHT] + rise
        # Else the ground would climb a pallet from the shadow behind it.
        if rise > step and abs(level - ledges[row, column]) < step / 2:
            kind = _BLOCKED
        elif kind == _BLOCKED and 0 < rise < _WIDEST_STEP and plane[_LEEWAY] < step / 2:
            top, left = max(row - _LEDGE, 0), max(column - _LEDGE, 0)
            ledges[top : row + _LEDGE + 1, left : column + _LEDGE + 1] = level
        if kind <= _CLUTTERED:
            levels[row, column], weights[row, column] = level, 1 / kind
            _refit(planes, levels, weights, row, column, step)
        else:
            plane[_SLOPE_X] *= _FLATTENING
            plane[_SLOPE_Y] *= _FLATTENING
            leeway = min(plane[_LEEWAY] + _BEND * GROUND_CELL, max(_WIDEST_STEP - step, 0.0))
            plane[_LEEWAY] = leeway if kind == _UNSEEN else 0.0
        for up, right in ((-1, 0), (1, 0), (0, -1), (0, 1)):
            i, j = row + up, column + right
            if 0 <= i < height and 0 <= j < width and cost + kind < queued[i, j]:
                for part in range(4):
                    planes[i, j, part] = plane[part]
                planes[i, j, 0] += GROUND_CELL * (right * plane[_SLOPE_X] + up * plane[_SLOPE_Y])
                queued[i, j] = cost + kind
                heapq.heappush(heap, (cost + kind) << 32 | i * width + j)
    return planes[:, :, :3].copy(), weights == 1


@njit(cache=True, nogil=True, inline="always")
def ground_at(planes: Array, x: float, y: float) -> float:
    """NaN where the ground was not grown."""
    row, column = int(y * (1 / GROUND_CELL)), int(x * (1 / GROUND_CELL))
    if x < 0 or y < 0 or row >= planes.shape[0] or column >= planes.shape[1]:
        return np.nan
    along_x = planes[row, column, _SLOPE_X] * (x - (column + 0.5) * GROUND_CELL)
    along_y = planes[row, column, _SLOPE_Y] * (y - (row + 0.5) * GROUND_CELL)
    return float(planes[row, column, _HEIGHT] + along_x + along_y)


@njit(cache=True, nogil=True)
def heights_above(planes: Array, points: Array) -> Array:
    heights = np.empty(len(points), np.float32)
    for i in range(len(points)):
        heights[i] = points[i, 2] - ground_at(planes, points[i, 0], points[i, 1])
    return heights
