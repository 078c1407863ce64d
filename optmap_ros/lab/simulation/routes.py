"""Routes over flat ground, as n x 2 positions, and the sensor poses along them."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import gaussian_filter1d

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import pose_from_euler


def through(waypoints: Sequence[tuple[float, float]] | Array, step: float) -> Array:
    """Positions `step` apart along straight legs with rounded corners."""
    corners = np.asarray(waypoints, np.float64)
    along = np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(corners, axis=0), axis=1))])
    stations = np.arange(0, along[-1], step)
    route = np.stack([np.interp(stations, along, axis) for axis in corners.T], axis=1)
    return gaussian_filter1d(route, 0.6 / step, axis=0, mode="nearest")


def wander(rng: np.random.Generator, count: int, step: float) -> Array:
    """A random walk of uneven steps that sometimes turns sharply or doubles back."""
    turns = rng.normal(0, 0.08, count)
    sharp = rng.random(count) < 0.08
    turns[sharp] = rng.choice([-np.pi / 2, np.pi / 2, 3.0], sharp.sum())
    heading = np.cumsum(turns)
    lengths = step * np.minimum(rng.exponential(1.0, count), 3.0)
    return np.cumsum(lengths[:, None] * np.stack([np.cos(heading), np.sin(heading)], 1), axis=0)


def poses_along(route: Array, height: float = 1.2) -> Array:
    """Level poses that face the way the route goes."""
    ahead = np.gradient(route, axis=0)
    angles = np.zeros((len(route), 3))
    angles[:, 2] = np.arctan2(ahead[:, 1], ahead[:, 0])
    return pose_from_euler(np.column_stack([route, np.full(len(route), height)]), angles)
