"""The points of a scan that stand for it in a bundle adjustment."""

from collections.abc import Callable, Iterable

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import invert
from optmap_ros.core.sampling import downsample, with_intensity
from optmap_ros.matching.rays import Rays

_POINTS_IN_ALL = 300_000
_POINTS_EACH = (1_500, 12_000)
_NEIGHBOURS = 3  # Scans on either side, between which there is little drift.
_BEYOND_DRIFT = (0.25, 0.8, 0.1)  # The margin, gap and clearance of `Rays.passed`.
_MOST_MOVING = 0.1  # A scan that sees through a greater share of another is misplaced.


def static_samples(scans: Callable[[], Iterable[Array]], poses: Array) -> list[Array]:
    """A sample of each scan of a run, without what the scans next to it saw through.

    In a corridor, someone who walks ahead would be all that pins the scans lengthwise.
    """
    count = int(np.clip(_POINTS_IN_ALL // len(poses), *_POINTS_EACH))
    samples = [downsample(scan, count) for scan in scans()]
    static = [np.ones(len(sample), bool) for sample in samples]
    for number, (scan, to_sensor) in enumerate(zip(scans(), invert(poses), strict=True)):
        rays = Rays(scan)
        for other in range(max(number - _NEIGHBOURS, 0), min(number + _NEIGHBOURS + 1, len(poses))):
            if other != number:
                gone = rays.passed(
                    with_intensity(samples[other]), to_sensor @ poses[other], *_BEYOND_DRIFT
                )
                if gone.mean() < _MOST_MOVING:
                    static[other] &= ~gone
    return [sample[kept] for sample, kept in zip(samples, static, strict=True)]
