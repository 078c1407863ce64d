"""An image without bounds, whose memory follows the area that is written."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from numpy.typing import DTypeLike

from optmap_ros.core.arrays import Array

Cell = tuple[int, int]  # A row and a column.


class TiledImage:
    """Zero wherever nothing was added. `tiles` are keyed by their first cell."""

    side = 128

    def __init__(self, dtype: DTypeLike) -> None:
        self.dtype = np.dtype(dtype)
        self.tiles: dict[Cell, Array] = {}

    @classmethod
    def of(cls, cells: Array) -> "TiledImage":
        """An image of bools in which n x 2 cells are set."""
        image = cls(bool)
        keys = cells // image.side * image.side
        order = np.lexsort(keys.T)
        starts = np.flatnonzero(np.diff(keys[order], axis=0).any(axis=1)) + 1
        for group in np.split(order, starts) if len(cells) else ():
            row, column = keys[group[0]].tolist()
            image.tiles[row, column] = tile = np.zeros((image.side, image.side), bool)
            tile[tuple((cells[group] % image.side).T)] = True
        return image

    def read(self, first: Cell, shape: tuple[int, ...]) -> Array:
        window = np.zeros(shape, self.dtype)
        for key, in_tile, in_window in self._overlaps(first, shape):
            if key in self.tiles:
                window[in_window] = self.tiles[key][in_tile]
        return window

    def around(self, key: Cell, margin: int) -> Array:
        """A tile with so many cells more on every side."""
        return self.read((key[0] - margin, key[1] - margin), (self.side + 2 * margin,) * 2)

    def add(self, first: Cell, window: Array) -> None:
        """For an image of bools, this is their union."""
        for key, in_tile, in_window in self._overlaps(first, window.shape):
            if window[in_window].any():
                if key not in self.tiles:
                    self.tiles[key] = np.zeros((self.side, self.side), self.dtype)
                self.tiles[key][in_tile] += window[in_window]

    def _overlaps(
        self, first: Cell, shape: tuple[int, ...]
    ) -> Iterator[tuple[Cell, tuple[slice, slice], tuple[slice, slice]]]:
        def along(start: int, length: int) -> Iterator[tuple[int, slice, slice]]:
            for key in range(start // self.side * self.side, start + length, self.side):
                low, high = max(key, start), min(key + self.side, start + length)
                yield key, slice(low - key, high - key), slice(low - start, high - start)

        for rows, columns in product(along(first[0], shape[0]), along(first[1], shape[1])):
            yield (rows[0], columns[0]), (rows[1], columns[1]), (rows[2], columns[2])
