"""Finding the points that a simulator puts at its greatest range, for rays that met nothing."""

from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array

_SAMPLE = 4096  # Points of a scan that are looked at.
_FEWEST = 40  # Of them must lie on the shell. In real scans, chance puts up to 30 on a good one.
_SHELLS = (0.04, 0.01, 0.002)  # Depths to try, as shares of the range: 4% holds 8 sigma of 0.5%.
_CROWDED = 10  # Times as dense as just inside it. Real returns thin out with range.
# How far off their own plane the shell's points must be, as a far wall or a ring on the ground is
# flat. On the real runs, no such crowd passes both.
_CURVED, _CURVED_SIGMAS = 0.025, 10  # As a share of the range, and in sigmas of range noise.
_SIGMAS = 6  # Of range noise, beyond which no miss lies.


class Shell(NamedTuple):
    radius: float  # Metres.
    sigma: float

    @property
    def inner(self) -> float:
        return self.radius - _SIGMAS * self.sigma


def _shell_in(points: Array, ranges: Array, top: float) -> Shell | None:
    """A crowd of points at the greatest range that lie on a sphere round the sensor."""
    for depth in np.multiply(_SHELLS, top):
        outer = ranges[ranges > top - depth]
        if len(outer) < _FEWEST:
            return None
        if len(outer) < _CROWDED / 2 * ((ranges > top - 3 * depth).sum() - len(outer)):
            continue
        low, radius = np.percentile(outer, [16, 50])  # The upper half may have been clipped.
        shell = Shell(float(radius), float(max(radius - low, 1e-4 * radius)))
        on_shell = points[ranges > shell.inner].astype(np.float64)
        on_shell -= on_shell.mean(axis=0)
        is_2d = np.abs(points[:, 2]).max() < 1e-4 * radius  # Then its misses are an arc.
        thinnest = np.linalg.eigh(on_shell.T @ on_shell)[1][:, int(is_2d)]
        bulge = np.median(np.abs(on_shell @ thinnest))
        if bulge > max(_CURVED * radius, _CURVED_SIGMAS * shell.sigma):
            return shell
    return None


class MissDetector:
    """Of one sensor. A shell holds for later scans, which may have few misses, until the sensor
    sees beyond it: then it was a round room."""

    def __init__(self) -> None:
        self._shell: Shell | None = None
        self._farthest = 0.0

    def shell_of(self, points: Array) -> Shell | None:
        sample = points[:: (len(points) // _SAMPLE) | 1, :3]  # An odd stride meets every ring.
        ranges = np.sqrt(np.einsum("ij,ij->i", sample, sample))
        place = len(ranges) - 1 - len(ranges) // 1000  # A stray point sets no limit.
        top = float(np.partition(ranges, place)[place])
        self._farthest = max(top, self._farthest)
        if self._shell and top > self._shell.radius + _SIGMAS * self._shell.sigma:
            self._shell = None
        if not self._shell and top > (1 - _SHELLS[0]) * self._farthest:
            self._shell = _shell_in(sample, ranges, top)
        return self._shell
