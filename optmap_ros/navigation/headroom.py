"""How far a sensor was above its floor and below its ceiling."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from optmap_ros.core.arrays import Array
from optmap_ros.core.cells import cells_of
from optmap_ros.core.compiled import njit

_POINTS = 100_000  # Of all the scans together.
_ON_ROUTE = 0.4  # Metres to either side: the robot drove there, so no table stands there.
_OWN_BODY = (3.0, 0.8)  # Metres from the sensor within which a car's bonnet, or a deck, may lie.
_BINS = (0.04, 0.12, 0.4)  # Metres: for a sensor on wheels, in a hand and on a drone.
_DEEPEST = 150.0
_LAYER = (1, 2, 3, 2, 1)  # The weights of the bins that make one layer.
_FEWEST_POINTS = 12
_PROMINENCE = 4.0  # Times the mean of the 21 bins round it. A wall or a walker has 1, a floor 7.
_COLUMN, _TALL = 0.25, 2.0  # Metres: the size of the columns in which a wall is told from a floor,
_FLAT = 0.15  # by one scan's points in it being no farther apart in height.


class Headroom(NamedTuple):
    floor: float | None  # Metres below the sensor, if it was seen.
    ceiling: float | None  # Metres above it, if most of the route has one.
    deepest: float  # Metres below it of all but the lowest few points.


def _nearest_layer(distances: Array, bin_: float) -> float | None:
    """The least distance at which points crowd. A wet floor's mirror images lie farther."""
    counts = np.histogram(distances[distances > 0], np.arange(0, _DEEPEST, bin_))[0]
    layers = np.convolve(counts, _LAYER, "same") / max(_LAYER)
    around = np.convolve(counts, np.full(21, sum(_LAYER) / max(_LAYER) / 21), "same")
    crowded = (layers >= max(_FEWEST_POINTS, layers.max() / 4)) & (layers > _PROMINENCE * around)
    if not crowded.any():
        return None
    first = int(crowded.argmax())
    peak = (first + layers[first : first + len(_LAYER)].argmax() + 0.5) * bin_
    # Any nearer, it is the sensor's own level, at which a planar scanner sees everything.
    near = distances[np.abs(distances - peak) < 2.5 * bin_]
    return float(np.median(near)) if peak > 3 * bin_ else None


@njit(cache=True, nogil=True)
def _is_flat(points: Array) -> Array:
    """For each of a scan's points, whether no other lies above or below it on the same thing."""
    columns, count = cells_of(points * np.array([1.0, 1.0, _COLUMN / _TALL]), _COLUMN, 0.0)
    low, high = np.full(count, np.inf), np.full(count, -np.inf)
    for i, column in enumerate(columns):
        low[column], high[column] = min(low[column], points[i, 2]), max(high[column], points[i, 2])
    return (high - low)[columns] < _FLAT


def _floor_beside(rays: Array, flat: Array) -> float | None:
    """For a route too short to be seen from itself: the nearest level that stops most rays."""
    depths, spans = -rays[:, 2], np.hypot(rays[:, 0], rays[:, 1])
    for bin_, radius in product(_BINS[:2], (2, 4, 8, 16, 32)):
        near = flat & (spans > _OWN_BODY[1]) & (spans < radius)
        if depth := _nearest_layer(depths[near], bin_):
            ended = near & (np.abs(depths - depth) < 3 * bin_)
            went_on = (depths > depth + 3 * bin_) & (spans * depth < radius * depths)
            if ended.sum() > went_on.sum():
                return depth
    return None


def headroom(scans: Sequence[Array], sensors: Array, route: Array, beside: bool) -> Headroom:
    """From the points right under and over the route, which makes it the same on a slope.

    The scans, their sensors' positions and the route share a frame. With `beside`, a floor that
    was seen only beside the route will do.
    """
    stride = 1 + sum(map(len, scans)) // _POINTS
    parts = [scan[::stride, :3].astype(np.float64) for scan in scans]
    points = np.concatenate(parts)
    rays = points - np.repeat(sensors, list(map(len, parts)), axis=0)
    if not len(points):
        return Headroom(None, None, 0.0)
    nearest = cKDTree(route[:, :2]).query(points[:, :2], distance_upper_bound=_ON_ROUTE)[1]
    flat = np.concatenate([_is_flat(part) for part in parts])
    on = flat & (nearest < len(route))
    depths, spans = route[nearest[on], 2] - points[on, 2], np.hypot(*rays[on, :2].T)
    tries = product(_OWN_BODY, _BINS)
    floor = next(filter(None, (_nearest_layer(depths[spans > r], b) for r, b in tries)), None)
    if floor is None and beside:
        floor = _floor_beside(rays, flat)
    if ceiling := _nearest_layer(-depths, _BINS[0]) or _nearest_layer(-depths, _BINS[1]):
        under = route[nearest[on][np.abs(depths + ceiling) < 2 * _FLAT]]
        covered, places = (len(np.unique(xyz[:, :2] // 1, axis=0)) for xyz in (under, route))
        ceiling = ceiling if 2 * covered > places else None
    return Headroom(floor, ceiling, float(np.percentile(-rays[:, 2], 99.7)))
