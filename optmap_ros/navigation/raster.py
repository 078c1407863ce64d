"""From what is known of floor, holes and obstacles to the cells of one image."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.navigation.submap import Lattice
from optmap_ros.navigation.tiled_image import Cell, TiledImage
from optmap_ros.outputs.nav2 import FREE, OCCUPIED, UNKNOWN

DEFAULT_RESOLUTION = 0.1
_COARSEST_WORK, _FINEST = 0.25, 0.01  # Metres. Larger cells are pooled from ones of the first.
_USUAL_CELLS = 150_000_000  # Above these, a resolution that was not asked for is doubled.
# Nav2's map server peaks at about 20 bytes a cell, so this is what a machine of 16 GB can load.
_MOST_CELLS = 800_000_000
_RIM = 1.0  # Metres from free floor within which a hole is drawn.


def resolution_for(extent: Array, asked: float) -> float:
    """Raises if an image of so many metres would be more than Nav2 could load."""
    area = float(np.prod(extent))
    if not asked:
        doublings = math.ceil(math.log2(max(area / _USUAL_CELLS / DEFAULT_RESOLUTION**2, 1)) / 2)
        return float(DEFAULT_RESOLUTION * 2**doublings)
    finest = max(math.ceil(100 * math.sqrt(area / _MOST_CELLS)) / 100, _FINEST)
    if asked < finest:
        raise OptMapError(
            f"a grid of {extent[0]:,.0f} x {extent[1]:,.0f} m in cells of {asked:g} m is more than "
            f"Nav2 could load; give a voxel size of {finest:g} or more, or a region"
        )
    return asked


def lattice_for(low: Array, resolution: float) -> Lattice:
    """One whose cells are all beyond `low`, and divide those of the image."""
    return Lattice(
        low // resolution * resolution, resolution / math.ceil(resolution / _COARSEST_WORK)
    )


def _enlarged(image: TiledImage, factor: int, first: Cell, side: int) -> Array:
    """A square of an image whose cells are `factor` times as wide."""
    rows, columns = (np.arange(start, start + side) // factor for start in first)
    shape = rows[-1] - rows[0] + 1, columns[-1] - columns[0] + 1
    return image.read((rows[0], columns[0]), shape)[rows - rows[0]][:, columns - columns[0]]


def _keys(image: TiledImage, factor: int) -> set[Cell]:
    """Of the tiles that an image of cells `factor` times as wide covers."""
    steps = range(0, image.side * factor, image.side)
    return {
        (row * factor + up, column * factor + right)
        for row, column in image.tiles
        for up in steps
        for right in steps
    }


def _connected(passable: TiledImage, seeds: TiledImage) -> TiledImage:
    """A flood fill, tile by tile."""
    reached, side = TiledImage(bool), passable.side
    waiting = set(seeds.tiles)
    while waiting:
        key = waiting.pop()
        labels, count = ndimage.label(passable.around(key, 1))
        before, wet = reached.around(key, 1), np.zeros(count + 1, bool)
        wet[labels[before | seeds.around(key, 1)]] = True
        new = (wet[labels] & (labels > 0) & ~before)[1:-1, 1:-1]
        reached.add(key, new)
        edges = {(-1, 0): new[0], (1, 0): new[-1], (0, -1): new[:, 0], (0, 1): new[:, -1]}
        waiting |= {
            (key[0] + i * side, key[1] + j * side) for (i, j), e in edges.items() if e.any()
        }
    return reached


def composed(
    lattice: Lattice,
    floor: TiledImage,
    holes: TiledImage,
    obstacles: TiledImage,
    route: TiledImage | None,
) -> tuple[TiledImage, TiledImage]:
    """The free cells, which are floor that the route, if any, leads to; and the occupied ones."""
    passable, occupied, route = TiledImage(bool), TiledImage(bool), route or TiledImage(bool)
    factor, side = lattice.per_floor, passable.side
    for key in _keys(floor, factor) | {*obstacles.tiles, *route.tiles}:
        blocked, trodden = obstacles.around(key, 2), route.around(key, 0)
        blocked = ndimage.grey_closing(blocked, 3)[2:-2, 2:-2]
        occupied.add(key, blocked & ~trodden)
        passable.add(key, _enlarged(floor, factor, key, side) & ~blocked | trodden)
    free, rim = (
        _connected(passable, route) if route.tiles else passable,
        math.ceil(_RIM / lattice.size),
    )
    for key in _keys(holes, factor):
        near = ndimage.maximum_filter(free.around(key, rim), 2 * rim + 1)[rim:-rim, rim:-rim]
        occupied.add(key, _enlarged(holes, factor, key, side) & near & ~free.around(key, 0))
    return free, occupied


def _pooled(image: TiledImage, factor: int, fewest: float) -> TiledImage:
    """Whether each square of `factor` cells has over so many that are set."""
    if factor == 1:
        return image
    counts, pooled = TiledImage(np.int32), TiledImage(bool)
    for key, tile in image.tiles.items():
        sums = tile.astype(np.int32)
        for axis, start in enumerate(key):
            firsts = np.unique(np.arange(start, start + image.side) // factor, return_index=True)
            sums = np.add.reduceat(sums, firsts[1], axis)
        counts.add((key[0] // factor, key[1] // factor), sums)
    for key, tile in counts.tiles.items():
        pooled.add(key, tile > fewest)
    return pooled


def image_of(
    lattice: Lattice,
    free: TiledImage,
    occupied: TiledImage,
    resolution: float,
    crop: Sequence[float] | None,
) -> tuple[Array, Array]:
    """The cells, trimmed to what is known and to the crop box; and their corner's true x y."""
    factor = round(resolution / lattice.size)
    layers = {FREE: _pooled(free, factor, factor**2 / 2), OCCUPIED: _pooled(occupied, factor, 0)}
    limits = np.array([[0, 0], [2.0**31, 2.0**31]])
    if crop is not None:
        box = (np.reshape(crop, (2, 3))[:, :2] - lattice.corner) / resolution
        limits = np.ceil(box[:, ::-1] - 0.5).clip(*limits)
    pieces = []
    for value, layer in layers.items():
        for key, tile in layer.tiles.items():
            (top, left), (bottom, right) = (limits - key).clip(0, layer.side).astype(int)
            part = tile[top:bottom, left:right]
            if part.any():
                (known,) = ndimage.find_objects(part.view(np.uint8))
                first = np.add(key, (top + known[0].start, left + known[1].start))
                pieces.append((value, first, part[known]))
    if not pieces:
        where = "" if crop is None else " in the crop box"
        raise OptMapError(f"no floor or obstacle is known{where}, so the grid would be empty")
    low = np.min([first for _, first, _ in pieces], axis=0)
    high = np.max([first + part.shape for _, first, part in pieces], axis=0)
    cells = np.full(high - low, UNKNOWN, np.int8)
    for value, first, part in pieces:
        (top, left), (height, width) = first - low, part.shape
        cells[top : top + height, left : left + width][part] = value
    return cells, lattice.corner + low[::-1] * resolution
