"""A site's points in a temporary file, so that memory holds only the tiles in use."""

import os
import tempfile
import weakref
from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.cells import cells_of
from optmap_ros.core.voxel_grid import voxel_filter
from optmap_ros.matching.view import stands_upright

TILE, VOXEL_SIZE = 20.0, 0.25  # Metres.
_FLOOR_VOXELS = 10  # Of the 16 in one layer of a square metre. A wall fills at most 8.
_TILES_KEPT = 128
_POINT_BYTES = 16


class Tile(NamedTuple):
    start: int  # In points, from the file's start.
    upright: int  # These come first.
    size: int


class _PointFile:
    def __init__(self) -> None:
        self._file, self._size = tempfile.TemporaryFile(), 0  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def append(self, points: Array) -> int:
        self._file.write(np.ascontiguousarray(points, np.float32).data)
        self._file.flush()
        self._size += len(points)
        return self._size - len(points)

    def read(self, start: int, count: int) -> Array:
        data = os.pread(self._file.fileno(), count * _POINT_BYTES, start * _POINT_BYTES)
        return np.frombuffer(data, np.float32).reshape(-1, 4)


def _upright(points: Array) -> Array:
    """Floors are set aside first, or a floor and the ceiling below it would pass for a wall."""
    xyz = points[:, :3].astype(np.float64)
    layers, _ = cells_of(xyz * [1, 1, 1 / VOXEL_SIZE], 1.0, 0.0)
    upright = np.bincount(layers)[layers] < _FLOOR_VOXELS
    if upright.any():
        upright[upright] = stands_upright(xyz[upright])
    return upright


class TiledCloud:
    """Of float32 x y z intensity in a level frame, which come a batch at a time."""

    def __init__(self, batches: Iterable[Array]) -> None:
        unsorted, parts = _PointFile(), defaultdict[tuple[int, int], list[tuple[int, int]]](list)
        for batch in filter(len, batches):
            points = voxel_filter(batch, VOXEL_SIZE)
            keys = np.floor(points[:, :2] / TILE).astype(np.int64)
            order = np.lexsort(keys.T)
            for rows in np.split(order, 1 + np.flatnonzero(np.diff(keys[order], axis=0).any(1))):
                parts[tuple(keys[rows[0]].tolist())].append(
                    (unsorted.append(points[rows]), len(rows))
                )
        self._file, self.tiles = _PointFile(), dict[tuple[int, int], Tile]()
        for key, of_tile in parts.items():
            points = np.concatenate([unsorted.read(*part) for part in of_tile])
            points = voxel_filter(points, VOXEL_SIZE)
            upright = _upright(points)
            start = self._file.append(np.concatenate([points[upright], points[~upright]]))
            self.tiles[key] = Tile(start, int(upright.sum()), len(points))
        self._cached = lru_cache(_TILES_KEPT)(self._file.read)

    def __len__(self) -> int:
        return sum(tile.size for tile in self.tiles.values())

    def tiles_near(self, centre: Array, radius: float) -> list[Tile]:
        """Those that reach into the square round a place."""
        (west, south), (east, north) = (
            np.floor((centre[:2] + way * radius) / TILE).astype(int).tolist() for way in (-1, 1)
        )
        keys = ((x, y) for x in range(west, east + 1) for y in range(south, north + 1))
        return [self.tiles[key] for key in keys if key in self.tiles]

    def near(self, centre: Array, radius: float, only_upright: bool = False) -> Array:
        """The points in that square."""
        parts = (
            self._cached(tile.start, tile.upright if only_upright else tile.size)
            for tile in self.tiles_near(centre, radius)
        )
        points = np.concatenate([np.empty((0, 4), np.float32), *parts])
        x, y = (np.abs(points[:, axis] - np.float32(centre[axis])) for axis in (0, 1))
        return points.compress((x < radius) & (y < radius), axis=0)

    def thinned(self, most: int, only_upright: bool = False) -> Array:
        """The whole site, in voxels that grow until it has at most so many points."""
        size = VOXEL_SIZE * max(len(self) / most, 1) ** 0.5
        while True:
            parts = [np.empty((0, 4), np.float32)]
            for tile in self.tiles.values():
                points = self._file.read(tile.start, tile.upright if only_upright else tile.size)
                parts.append(voxel_filter(points, size))
            if sum(map(len, parts)) <= max(most, 8 * len(self.tiles)):
                return np.concatenate(parts)
            size *= 1.25
