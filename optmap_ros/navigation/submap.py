"""A short stretch of the route, with the ground as its own scans show it.

Heights are compared only within a submap, so drift between passes makes no false steps.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.ndimage import distance_transform_edt

from optmap_ros.core.arrays import Array
from optmap_ros.core.compiled import njit
from optmap_ros.navigation.ground import GROUND_CELL, by_cell, ground_at, grow, heights_above
from optmap_ros.navigation.scan import Scan
from optmap_ros.navigation.tiled_image import Cell

DEFAULT_TOP = 1.8  # Metres above the ground, up to which a thing is in the way.
REACH = 40.0  # Metres. Farther out, a small tilt would lift the ground into the obstacles.
TILT = 0.004  # Radians by which a pose may be off.
SOLID, VOID, OBSTACLE, OTHER = 1, 2, 3, 4  # A ray ended on the ground, below, above, or far off.
SHALLOWEST_DROP = 0.1  # Metres.
_LENGTH = 30.0  # Metres of route. LiDAR odometry drifts by a few centimetres of height in these.
_MOST_SCANS = 100
_FLOOR_CELL = 0.2  # Metres, or about.
_LOWEST, _HIGHEST = 0.06, 0.25  # Metres: the limits of an obstacle height that is derived.
_DEVIATIONS = 6.0  # Of the ground's points about it, above which an obstacle begins.
_SMALLEST_STEP = 0.08  # Metres. With less, the ground is lost at the foot of a ramp.
_ROUGH_STEP, _ROUGH_REACH = 0.15, 10.0  # Metres, of the ground whose roughness is measured.
_ROUGH_POINTS = 200_000


class Lattice(NamedTuple):
    """The cells that obstacles are found in. The floor's are `per_floor` times as wide."""

    corner: Array  # The true x y of cell (0, 0).
    size: float

    @property
    def per_floor(self) -> int:
        return max(1, round(_FLOOR_CELL / self.size))

    @property
    def floor_size(self) -> float:
        return self.size * self.per_floor


@dataclass
class Submap:
    rows: Array
    origin: Array  # In true coordinates. Everything within reach has a positive x and y.
    first: Cell  # The floor cell at the origin.
    shape: tuple[int, int]  # In floor cells.
    planes: Array = field(init=False)  # Of the ground, as `ground.grow` gives them.
    low: float = 0.0  # The heights above the ground between which a point is an obstacle.
    high: float = 0.0

    @classmethod
    def round(cls, rows: Array, positions: Array, lattice: Lattice) -> "Submap":
        margin, cell = REACH + 2, lattice.floor_size
        first = ((positions[:, :2].min(axis=0) - margin - lattice.corner) // cell).astype(int)
        origin = np.append(lattice.corner + first * cell, positions[:, 2].mean())
        width, height = ((positions.max(axis=0) + margin - origin)[:2] // cell).astype(int)
        return cls(rows, origin, (int(first[1]), int(first[0])), (int(height), int(width)))

    def find_ground(
        self, scans: Sequence[Scan], footprints: Array, cell: float, low: float | None
    ) -> None:
        """With no scans the ground is what the footprints say. `low` is derived unless given."""
        shape = (
            math.ceil(self.shape[0] * cell / GROUND_CELL),
            math.ceil(self.shape[1] * cell / GROUND_CELL),
        )
        away = np.ones(shape, bool)
        away[tuple((footprints[:, 1::-1] // GROUND_CELL).astype(int).T)] = False
        distances = GROUND_CELL * distance_transform_edt(away)
        points = np.concatenate([np.empty((0, 4), np.float32), *(scan.points for scan in scans)])
        spans = np.concatenate([points[:0, 0], *(scan.spans for scan in scans)])
        ordered = by_cell(points, spans, REACH, shape)

        rough = grow(*ordered, footprints, distances < _ROUGH_REACH, _ROUGH_STEP)
        stride = 1 + len(points) // _ROUGH_POINTS
        near = points[::stride][spans[::stride] < 2 * _ROUGH_REACH]
        derived = _DEVIATIONS * _roughness(near, *rough)
        derived = min(max(derived, _LOWEST), _HIGHEST)
        self.low = derived if low is None else low
        step = min(max(self.low, derived, _SMALLEST_STEP), _HIGHEST)
        self.planes = grow(*ordered, footprints, distances < REACH + 1, step)[0]

    def kinds(self, scans: Sequence[Scan]) -> list[Array]:
        """What each ray of each scan ended on."""
        return [_kinds(scan.points, scan.spans, self.planes, self.low, self.high) for scan in scans]


@njit(cache=True, nogil=True)
def _kinds(points: Array, spans: Array, planes: Array, low: float, high: float) -> Array:
    kinds = np.full(len(points), OTHER, np.uint8)
    for i, distance in enumerate(spans):
        if distance < REACH:
            height = points[i, 2] - ground_at(planes, points[i, 0], points[i, 1])
            if height < -max(low, SHALLOWEST_DROP) - TILT * distance:
                kinds[i] = VOID
            elif height < low + TILT * distance:
                kinds[i] = SOLID
            elif height < high:
                kinds[i] = OBSTACLE
    return kinds


def _roughness(points: Array, planes: Array, is_open: Array) -> float:
    """The standard deviation of the ground's points about it, in metres."""
    points = points[is_open[tuple((points[:, 1::-1] // GROUND_CELL).astype(int).T)]]
    heights = np.abs(heights_above(planes, points))
    heights = heights[heights < 2 * _ROUGH_STEP]
    return float(np.percentile(heights, 68)) if len(heights) else 0.0


def stretches(rows: Array, positions: Array, visits: Array) -> Iterator[Array]:
    """Rows that are in order of time, cut into about equal runs of one visit each."""
    strides = np.linalg.norm(np.diff(positions, axis=0), axis=1)
    cuts = np.flatnonzero((np.diff(visits) != 0) | (strides > _LENGTH / 2)) + 1
    for part, places in zip(np.split(rows, cuts), np.split(positions, cuts), strict=True):
        strides = np.linalg.norm(np.diff(places, axis=0, prepend=places[:1]), axis=1)
        along = np.cumsum(np.maximum(strides / _LENGTH, 1 / _MOST_SCANS))
        numbers = np.ceil(along / along[-1] * math.ceil(along[-1]) - 1e-9)
        yield from np.split(part, np.flatnonzero(np.diff(numbers)) + 1)
