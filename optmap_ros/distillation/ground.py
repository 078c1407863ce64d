"""The height of the ground under a map, followed outwards from the route."""

import heapq

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.compiled import njit
from optmap_ros.core.errors import OptMapError

GROUND_CELL = 0.5
_STEP = 0.2  # Metres that the ground may rise or fall from one cell to the next.
_WIDEST_STEP = 0.45  # Under the sensor, or after cells in which nothing was seen.
_HEADROOM = 1.0  # A cell with nothing this far above its ground is open.
# The ground spreads through open cells first, so it goes round an obstacle and not over it.
_OPEN, _CLUTTERED, _UNSEEN, _BLOCKED, _UNPROVEN_START = 1, 4, 6, 12, 60


def sensor_height(points: Array, route: Array) -> float:
    """The commonest depth below the sensor of the points near the route."""
    from scipy.spatial import cKDTree

    points = points[:: 1 + len(points) // 300_000]
    distances, nearest = cKDTree(route[:, :2]).query(points[:, :2], distance_upper_bound=16)
    for radius in (2, 4, 8, 16):
        near = distances < radius
        depths = route[nearest[near], 2] - points[near, 2]
        counts, edges = np.histogram(depths, np.arange(-0.3, 100, 0.05))
        layers = np.convolve(counts, [1, 2, 3, 2, 1], "same")
        # A wall is as common at every depth; the ground stands out.
        if layers.max() >= max(100, 1.5 * counts.sum()) or (radius == 16 and layers.any()):
            return float(edges[layers.argmax()] + 0.025)
    raise OptMapError("an occupancy grid needs the ground, and no point lies below the route")


@njit(cache=True, nogil=True)
def _settle(heights: Array, expected: float, step: float) -> tuple[float, int]:
    """A cell's ground from its ascending heights, and the cost of going on from there."""
    low = high = 0
    overhead = False
    for height in heights:
        low += height < expected - step
        high += height <= expected + step
        overhead |= expected + step < height < expected + _HEADROOM
    if low == high:
        return expected, _BLOCKED if overhead else _UNSEEN
    if not overhead:
        return np.float64(heights[(low + high) // 2]), _OPEN
    if abs(heights[low] - expected) < _STEP / 2:
        return np.float64(heights[low]), _CLUTTERED
    return expected, _BLOCKED


@njit(cache=True, nogil=True)
def _spread(heights: Array, starts: Array, seeds: Array, guesses: Array, ground: Array) -> None:
    """Dijkstra's search. Fills the NaNs of `ground`; each cell expects its forerunner's height."""
    width = ground.shape[1]
    heap = [(0, 0, 0.0, 0.0) for _ in range(0)]
    for i in range(len(seeds)):
        cell = seeds[i]
        cost = _settle(heights[starts[cell] : starts[cell + 1]], guesses[i], _WIDEST_STEP)[1]
        heapq.heappush(heap, (_UNPROVEN_START * (cost != _OPEN), cell, guesses[i], _WIDEST_STEP))
    while heap:
        spent, cell, expected, step = heapq.heappop(heap)
        y, x = divmod(cell, width)
        if not np.isnan(ground[y, x]):
            continue
        height, cost = _settle(heights[starts[cell] : starts[cell + 1]], expected, step)
        ground[y, x] = height
        step = min(step + _STEP / 3, _WIDEST_STEP) if cost == _UNSEEN else _STEP
        for row, column in ((y - 1, x), (y + 1, x), (y, x - 1), (y, x + 1)):
            if 0 <= row < len(ground) and 0 <= column < width and np.isnan(ground[row, column]):
                heapq.heappush(heap, (spent + cost, row * width + column, height, step))


def ground_under(points: Array, footprints: Array, extent: Array, reach: float) -> Array:
    """A height for each cell within `reach` of a footprint, and infinity for the rest.

    All x and y are from 0 to `extent`. A footprint is where the ground should be under a scan.
    """
    from scipy.ndimage import maximum_filter

    width, height = (extent // GROUND_CELL).astype(int) + 1

    def cells_of(xyz: Array) -> Array:
        x, y = np.clip(xyz[:, :2] // GROUND_CELL, 0, [width - 1, height - 1]).astype(np.int64).T
        return y * width + x

    cells, seeds = cells_of(points), cells_of(footprints)
    order = np.lexsort((points[:, 2], cells))
    starts = np.append(0, np.cumsum(np.bincount(cells, minlength=width * height)))
    visited = np.zeros((height, width), bool)
    visited.flat[seeds] = True
    near = maximum_filter(visited, 2 * int(reach / GROUND_CELL) + 3)
    ground = np.where(near, np.float32("nan"), np.float32("inf"))
    _spread(points[order, 2], starts, seeds, footprints[:, 2].copy(), ground)
    return ground
