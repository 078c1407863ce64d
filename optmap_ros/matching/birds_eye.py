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


def _apart(yaws: Array, yaw: float) -> Array:
    return np.abs((yaws - yaw + np.pi) % (2 * np.pi) - np.pi)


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
        self._turned: dict[int, Array] = {}  # Its spectra, made as they are needed.
        own = self._spectra(view, _YAWS[:1])[0]
        self._filter = edge_filter()
        self._filter /= fft.irfft2(own.conj() * self._filter * own, (_SIDE, _SIDE))[0, 0] or 1

    def _turned_by(self, turns: Array) -> Array:
        if new := [turn for turn in turns.tolist() if turn not in self._turned]:
            spectra = self._spectra(self._view, _YAWS[new]).conj() * self._filter
            self._turned.update(zip(new, spectra, strict=True))
        return np.array([self._turned[turn] for turn in turns.tolist()])

    def _spectra(self, view: View, yaws: Array) -> Array:
        xy = _xy(view.level[view.upright])
        xy = xy[np.abs(xy) < 0.6 * _SIDE * self._cell]
        images = np.zeros((len(yaws), _SIDE * _SIDE), np.float32)
        cells = _cells(np.exp(1j * yaws).astype(np.complex64)[:, None] * xy, self._cell)
        np.put_along_axis(images, cells, 1, axis=1)
        return fft.rfft2(images.reshape(-1, _SIDE, _SIDE))

    def guesses(
        self, other: View, count: int, prior: Array | None = None, within: float = np.pi
    ) -> list[tuple[float, Array]]:
        """The best poses of the view in the other's frame that lie apart.

        Each comes after its score, which is 1 for the view itself. With a `prior`, only the
        headings `within` so many radians of it are tried.
        """
        level = np.eye(4) if prior is None else other.to_level @ prior @ self._view.to_level.T
        (turns,) = np.nonzero(_apart(_YAWS, np.arctan2(level[1, 0], level[0, 0])) <= within)
        spectra = self._turned_by(turns)
        spectra *= self._spectra(other, _YAWS[:1])
        scores = fft.irfft2(spectra, (_SIDE, _SIDE), overwrite_x=True)
        yaws, best_of_turn, found = _YAWS[turns], scores.max(axis=(1, 2)), []
        for _ in range(count):
            turn = int(best_of_turn.argmax())
            peak = np.array(np.unravel_index(scores[turn].argmax(), (_SIDE, _SIDE)))
            shift = ((peak + _SIDE // 2) % _SIDE - _SIDE // 2) * self._cell
            pose = pose_from_euler([*shift, 0], [0, 0, yaws[turn]])
            pose[2, 3] = self._rise(transform(pose, self._view.level), other.level)
            found.append((best_of_turn[turn], invert(other.to_level) @ pose @ self._view.to_level))
            (near,) = np.nonzero(_apart(yaws, yaws[turn]) < 3.5 * _YAWS[1])
            scores[np.ix_(near, *(peak[:, None] + np.arange(-2, 3)) % _SIDE)] = 0
            best_of_turn[near] = scores[near].max(axis=(1, 2))
        return found

    def _rise(self, points: Array, onto: Array) -> float:
        """What brings the two floors level."""
        floors = np.full((2, _SIDE * _SIDE), np.nan)
        for floor, cloud in zip(floors, (points, onto), strict=True):
            falling = cloud[:2000][np.argsort(-cloud[:2000, 2])]
            floor[_cells(_xy(falling), 2 * self._cell)] = falling[:, 2]
        rises = floors[1] - floors[0]
        return float(np.nanmedian(rises)) if np.isfinite(rises).any() else 0.0
