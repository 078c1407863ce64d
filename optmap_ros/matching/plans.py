"""Laying one scan on another with no guess, by trying their plans at every turn and shift."""

from functools import cached_property

import numpy as np
from scipy import fft

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import invert, pose_from_euler, transform
from optmap_ros.core.levelling import levelling
from optmap_ros.core.sparse_scans import thinned
from optmap_ros.matching.planes import normals_of
from optmap_ros.matching.rays import Rays

_SIDE, _TURNS = 112, 90
_YAWS = np.arange(_TURNS) * (2 * np.pi / _TURNS)
_COLUMN, _STEP, _TALL = 0.5, 1.5, 0.3  # Metres: a column's width, its widest gap, its least height.
_POINTS, _FEWEST_UPRIGHT = 6000, 80


def _stands_upright(level: Array) -> Array:
    """Which points are on a wall, a pole or a tree. Floors and ceilings fit under most poses."""
    x, y = np.floor(level[:, :2] / _COLUMN).T
    heights = (x * 16384 + y) * 8192 + level[:, 2]
    order = np.argsort(heights)
    heights = heights[order]
    starts = np.flatnonzero(np.diff(heights, prepend=-np.inf) > _STEP)
    counts = np.diff(starts, append=len(heights))
    upright = np.empty(len(level), bool)
    upright[order] = np.repeat(heights[starts + counts - 1] - heights[starts] > _TALL, counts)
    return upright


class View:
    """A scan, thinned and in random order, and what stands upright in it."""

    def __init__(self, scan: Array) -> None:
        self.thinned = thinned(scan)
        order = np.random.default_rng(0).permutation(len(self.thinned))
        self.points = self.thinned[order[:_POINTS]]

    @cached_property
    def to_level(self) -> Array:
        pose = np.eye(4)
        pose[:3, :3] = levelling(self.thinned)
        return pose

    @cached_property
    def level(self) -> Array:
        return transform(self.to_level, self.points)

    @cached_property
    def upright(self) -> Array:
        return _stands_upright(self.level)

    @property
    def is_bare(self) -> bool:
        return bool(self.upright.sum() < _FEWEST_UPRIGHT)

    @cached_property
    def reach(self) -> float:
        """A typical distance of its upright points, if it is not bare."""
        return float(np.median(np.abs(_xy(self.level[self.upright]))))

    @property
    def cell(self) -> float:
        """The scale of its plan."""
        return min(max(self.reach / 18, 0.2), 1.2)

    @property
    def is_indoors(self) -> bool:
        """By its size, or by a ceiling."""
        is_overhead = (np.abs(normals_of(self.level, 2.0)[:, 2]) > 0.95) & (self.level[:, 2] > 0.5)
        return bool(is_overhead.mean() > 0.03 or np.percentile(np.abs(_xy(self.level)), 95) < 20)

    @cached_property
    def free_space(self) -> Rays:
        return Rays(self.thinned)

    @cached_property
    def gaze(self) -> Array:
        """The mean direction: near zero for a sensor that sees all round."""
        xyz = self.points[:500, :3]
        return (xyz / np.linalg.norm(xyz, axis=1, keepdims=True).clip(1e-6)).mean(axis=0)


def _cells(xy: Array, cell: float) -> Array:
    """Of complex positions. The plan wraps round."""
    x, y = (np.floor(part / cell).astype(np.int32) % _SIDE for part in (xy.real, xy.imag))
    return x * _SIDE + y


def _xy(points: Array) -> Array:
    return (points[:, 0] + 1j * points[:, 1]).astype(np.complex64)


def _edges() -> Array:
    """A filter that forgives a cell's error, and gives a thicket no more weight than a wall."""
    squares = fft.fftfreq(_SIDE)[:, None] ** 2 + fft.rfftfreq(_SIDE) ** 2
    return (np.exp(-squares / 0.18) - np.exp(-squares / 0.004)).astype(np.float32)


class PlanSearch:
    """For a view that is not bare."""

    def __init__(self, view: View) -> None:
        self._view, self._cell = view, view.cell
        self._turned = self._spectra(view, _YAWS).conj() * _edges()

    def _spectra(self, view: View, yaws: Array) -> Array:
        xy = _xy(view.level[view.upright])
        xy = xy[np.abs(xy) < 0.6 * _SIDE * self._cell]
        plans = np.zeros((len(yaws), _SIDE * _SIDE), np.float32)
        cells = _cells(np.exp(1j * yaws).astype(np.complex64)[:, None] * xy, self._cell)
        np.put_along_axis(plans, cells, 1, axis=1)
        return fft.rfft2(plans.reshape(-1, _SIDE, _SIDE))

    def guesses(self, other: View, count: int) -> list[tuple[float, Array]]:
        """The best poses of the view in the other's frame that lie apart, each after its score."""
        spectrum = self._spectra(other, _YAWS[:1])
        scores = fft.irfft2(self._turned * spectrum, (_SIDE, _SIDE), overwrite_x=True)
        best_of_turn, found = scores.max(axis=(1, 2)), []
        for _ in range(count):
            turn = int(best_of_turn.argmax())
            peak = np.array(np.unravel_index(scores[turn].argmax(), (_SIDE, _SIDE)))
            shift = ((peak + _SIDE // 2) % _SIDE - _SIDE // 2) * self._cell
            pose = pose_from_euler([*shift, 0], [0, 0, _YAWS[turn]])
            pose[2, 3] = self._rise(transform(pose, self._view.level), other.level)
            found.append((best_of_turn[turn], invert(other.to_level) @ pose @ self._view.to_level))
            turns, around = (turn + np.arange(-3, 4)) % _TURNS, peak[:, None] + np.arange(-2, 3)
            scores[np.ix_(turns, *around % _SIDE)] = 0
            best_of_turn[turns] = scores[turns].max(axis=(1, 2))
        return found

    def _rise(self, points: Array, onto: Array) -> float:
        """What brings the two floors level."""
        floors = np.full((2, _SIDE * _SIDE), np.nan)
        for floor, cloud in zip(floors, (points, onto), strict=True):
            falling = cloud[:2000][np.argsort(-cloud[:2000, 2])]
            floor[_cells(_xy(falling), 2 * self._cell)] = falling[:, 2]
        rises = floors[1] - floors[0]
        return float(np.nanmedian(rises)) if np.isfinite(rises).any() else 0.0
