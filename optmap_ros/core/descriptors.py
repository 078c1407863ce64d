"""The two parts of a descriptor. It lies on a cap whose pole is the last axis.

Its direction from the pole tells the place, and its spread from the pole the scan's size.
"""

import numpy as np

from optmap_ros.core.arrays import Array


def spreads(descriptors: Array) -> Array:
    return np.sqrt(np.maximum(1 - np.square(descriptors[..., -1]), 1e-6))


def directions(descriptors: Array) -> Array:
    return descriptors[..., :-1] / spreads(descriptors)[..., None]
