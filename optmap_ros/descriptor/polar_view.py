"""A levelled scan from above: what is occupied, by bearing, height and distance."""

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.compiled import njit
from optmap_ros.core.levelling import levelling
from optmap_ros.core.sampling import thinned

HEIGHTS, RINGS, SECTORS = 12, 32, 48
_FARTHEST = 80.0  # Metres. Rings are narrowest near the sensor, and layers at its height.
_HIGHEST = 3.0  # The asinh of 10 m.
_MOST_ALOFT = 4.0  # Metres. A drone's scan is taken as if from no higher above its points.
_HALF_FULL = 0.7  # Points in a cell. More add little, so the sensor's density matters little.


@njit(cache=True, nogil=True, fastmath=True)
def _shared_out(places: Array) -> Array:
    """Each point among the eight cells round it, so that no small move makes a step."""
    counts = np.zeros((HEIGHTS + 1, RINGS + 1, SECTORS + 2), np.float32)
    for i in range(places.shape[1]):
        height, ring, sector = int(places[0, i]), int(places[1, i]), int(places[2, i])
        up, out, on = places[0, i] - height, places[1, i] - ring, places[2, i] - sector
        for a in range(2):
            for b in range(2):
                share = (up if a else 1 - up) * (out if b else 1 - out)
                counts[height + a, ring + b, sector] += share * (1 - on)
                counts[height + a, ring + b, sector + 1] += share * on
    return counts


def polar_view(points: Array) -> Array:
    """Heights x rings x sectors, from 0 to 1, of finite n x 4 sensor-frame points."""
    points = thinned(points)
    x, y, z = levelling(points).astype(np.float32) @ points[:, :3].T
    middle = np.median(z)
    z -= middle - np.clip(middle, -_MOST_ALOFT, _MOST_ALOFT)
    lift = np.copysign(np.log(np.abs(z) + np.sqrt(z * z + 1)), z)  # NumPy's arcsinh is slow.
    places = [
        (np.clip(lift / _HIGHEST, -1, 1) + 1) * ((HEIGHTS - 1) / 2),
        np.minimum(np.sqrt(np.sqrt(x * x + y * y) / _FARTHEST), 1) * (RINGS - 1),
        np.maximum(np.arctan2(y, x) / np.pi + 1, 0) * (SECTORS / 2),
    ]
    counts = _shared_out(np.array(places, np.float32))[:HEIGHTS, :RINGS]
    counts[..., :2] += counts[..., SECTORS:]
    return counts[..., :SECTORS] / (counts[..., :SECTORS] + _HALF_FULL)
