"""A scan as an image over the whole sphere, so that no sensor needs a field-of-view setting."""

import math

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.compiled import njit

ROWS, COLUMNS, CHANNELS = 32, 128, 2
_BLOCK = 1024


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _project(points: Array, pixels: Array, ranges: Array) -> None:
    """Branch-free, with a polynomial arctangent, so that the compiler vectorises it."""
    one, tiny = np.float32(1), np.float32(1e-12)
    for i in range(len(points) // 4):
        x, y, z = points[4 * i], points[4 * i + 1], points[4 * i + 2]
        distance = np.sqrt(x * x + y * y + z * z) + tiny
        slope = min(abs(x), abs(y)) / (max(abs(x), abs(y)) + tiny)
        turns = slope * (np.float32(0.125) + np.float32(0.04345) * (one - slope))
        turns = np.float32(0.25) - turns if abs(y) > abs(x) else turns
        turns = np.float32(0.5) - turns if x < 0 else turns
        turns = one - turns if y < 0 else turns
        # Rows are densest at the horizon, where most sensors put their beams.
        height = z / (distance + abs(z)) + np.float32(0.5)
        row = min(np.int32(height * np.float32(ROWS)), np.int32(ROWS - 1))
        column = min(np.int32(turns * np.float32(COLUMNS)), np.int32(COLUMNS - 1))
        pixels[i] = row * COLUMNS + column
        ranges[i] = distance


@njit(cache=True, nogil=True)
def _accumulate(flat_points: Array) -> Array:
    totals = np.zeros((ROWS * COLUMNS, 2))
    pixels, ranges = np.empty(_BLOCK, np.int32), np.empty(_BLOCK, np.float32)
    for start in range(0, len(flat_points), 4 * _BLOCK):
        block = flat_points[start : start + 4 * _BLOCK]
        _project(block, pixels, ranges)
        for i in range(len(block) // 4):
            totals[pixels[i], 0] += 1.0
            totals[pixels[i], 1] += ranges[i]
    image = np.zeros((CHANNELS, ROWS * COLUMNS), np.float32)
    for pixel in range(ROWS * COLUMNS):
        if totals[pixel, 0]:
            image[0, pixel] = 1.0
            image[1, pixel] = math.log1p(totals[pixel, 1] / totals[pixel, 0]) - 2.0
    return image.reshape(CHANNELS, ROWS, COLUMNS)


def range_image(points: Array) -> Array:
    """Occupancy and log mean range by direction, from finite n x 4 sensor-frame points."""
    return _accumulate(np.ascontiguousarray(points, np.float32).reshape(-1))
