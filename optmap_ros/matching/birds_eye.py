"""Laying one scan on another with no guess, by correlating their bird's-eye views."""

import numpy as np
from scipy import fft

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import invert, pose_from_euler, transform
from optmap_ros.matching.view import View

_SIDE, _TURNS = 112, 90
_YAWS = np.arange(_TURNS) * (2 * np.pi / _TURNS)


def _cells(xy: Array, cell: float) -> Array:
    """Of complex positions. The image wraps round."""
    x, y = (np.floor(part / cell).astype(np.int32) % _SIDE for part in (xy.real, xy.imag))
    return x * _SIDE + y


def _xy(points: Array) -> Array:
    return (points[:, 0] + 1j * points[:, 1]).astype(np.complex64)


def edge_filter(side: int = _SIDE) -> Array:
    """A filter that forgives a cell's error, and gives a thicket no more weight than a wall."""
    squares = fft.fftfreq(side)[:, None] ** 2 + fft.rfftfreq(side) ** 2
    return (np.exp(-squares / 0.18) - np.exp(-squares / 0.004)).astype(np.float32)


class BirdsEyeSearch:
    """For a view that is not bare."""

    def __init__(self, view: View) -> None:
        self._view, self._cell = view, view.cell
        self._turned = self._spectra(view, _YAWS).conj() * edge_filter()

    def _spectra(self, view: View, yaws: Array) -> Array:
        xy = _xy(view.level[view.upright])
        xy = xy[np.abs(xy) < 0.6 * _SIDE * self._cell]
        images = np.zeros((len(yaws), _SIDE * _SIDE), np.float32)
        cells = _cells(np.exp(1j * yaws).astype(np.complex64)[:, None] * xy, self._cell)
        np.put_along_axis(images, cells, 1, axis=1)
        return fft.rfft2(images.reshape(-1, _SIDE, _SIDE))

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
