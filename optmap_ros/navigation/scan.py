"""A scan as the grid takes it: thinned, in a submap's frame, and with its rays in polar form."""

from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.compiled import njit


class Scan(NamedTuple):
    points: Array  # x y z, and 1 where a point is to be no obstacle.
    sensor: Array
    up: Array  # The sensor's own z axis.
    spans: Array  # The rays' horizontal lengths,
    bearings: Array  # their directions, in turns from -x,
    slopes: Array  # and their rises for each metre.

    @classmethod
    def of(cls, points: Array, pose: Array) -> "Scan":
        sensor = pose[:3, 3].astype(np.float32)
        return cls(points, sensor, pose[:3, 2], *_polar(points.reshape(-1), sensor))


@njit(cache=True, nogil=True, inline="always", fastmath=True, error_model="numpy")
def angle_of(x: float, y: float) -> float:
    """As arctan2(y, x), to 0.005°. Unlike that, it is vectorised."""
    f = np.float32
    t = min(abs(x), abs(y)) / (max(abs(x), abs(y)) + f(1e-9))
    s = t * t
    angle = t * (f(0.999214) + s * (f(-0.321175) + s * (f(0.146264) - s * f(0.038986))))
    angle = f(np.pi / 2) - angle if abs(y) > abs(x) else angle
    angle = f(np.pi) - angle if x < 0 else angle
    return -angle if y < 0 else angle  # type: ignore[return-value]


@njit(cache=True, nogil=True, inline="always", fastmath=True, error_model="numpy")
def bearing_of(x: float, y: float) -> float:
    """From 0 to just under 1."""
    return angle_of(x, y) * np.float32(0.99999 / (2 * np.pi)) + np.float32(0.5)


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _polar(flat: Array, sensor: Array) -> tuple[Array, Array, Array]:
    count = len(flat) // 4
    spans, bearings = np.empty(count, np.float32), np.empty(count, np.float32)
    slopes, (x0, y0, z0) = np.empty(count, np.float32), sensor
    for i in range(count):
        x, y = flat[4 * i] - x0, flat[4 * i + 1] - y0
        spans[i], bearings[i] = np.sqrt(x * x + y * y) + np.float32(1e-6), bearing_of(x, y)
        slopes[i] = (flat[4 * i + 2] - z0) / spans[i]
    return spans, bearings, slopes
