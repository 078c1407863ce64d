"""An occupancy grid: obstacles from a band above the local ground, free space from the rays."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.compiled import njit
from optmap_ros.core.errors import DamagedScanError, OptMapError
from optmap_ros.core.geometry import transform
from optmap_ros.core.progress import Progress
from optmap_ros.core.voxel_grid import voxel_filter
from optmap_ros.distillation.assembly import Assembler, shifted
from optmap_ros.distillation.ground import GROUND_CELL, ground_under, sensor_height
from optmap_ros.distillation.merging import merge
from optmap_ros.distillation.query import Query
from optmap_ros.outputs.nav2 import FREE, OCCUPIED, UNKNOWN, OccupancyGrid

DEFAULT_RESOLUTION = 0.1
_BAND_BOTTOM, _BAND_TOP = 0.25, 1.8  # Metres above the ground.
_SLICES = 16
_REACH = 40.0  # Metres. Farther out, a small tilt would lift the ground into the band.
_TILT = 0.004  # Radians by which a pose may be off.
_BODY_RADIUS = 0.25  # Of whatever carried the sensor.
_LONGEST_STRIDE = 2.0  # Between scans farther apart, the route is not known.
_SCAN_SPACING, _FEWEST_SCANS, _MOST_SCANS = 0.2, 32, 4000
_MOST_CELLS = 150_000_000
_CROSSINGS_TO_DOUBT = 3  # What one scan alone saw, of so many that looked, has moved on.
# A cell's tally: the slices that hold points, then four counts of scans. Each count is followed by
# the last scan that it counted.
_HELD, _HITS, _HITS_NEAR, _PASSES, _CROSSINGS, _COLUMNS = 0, 1, 3, 5, 7, 9


@njit(cache=True, nogil=True)
def _count(tally: Array, row: int, column: int, what: int, scan: int) -> None:
    tally[row, column, what] += tally[row, column, what + 1] != scan
    tally[row, column, what + 1] = scan


@njit(cache=True, nogil=True, inline="always")
def _slice_of(x: float, y: float, z: float, ground: Array) -> float:
    """From 0 at the band's bottom to _SLICES at its top."""
    above = z - ground[int(y / GROUND_CELL), int(x / GROUND_CELL)]
    return (above - _BAND_BOTTOM) * (_SLICES / (_BAND_TOP - _BAND_BOTTOM))


@njit(cache=True, nogil=True)
def _hold(points: Array, ground: Array, size: float, tally: Array) -> None:
    """Marks the slices of each cell that hold a point of the map."""
    for i in range(len(points)):
        level = _slice_of(points[i, 0], points[i, 1], points[i, 2], ground)
        if 0 <= level < _SLICES:
            tally[int(points[i, 1] / size), int(points[i, 0] / size), _HELD] |= 1 << int(level)


@njit(cache=True, nogil=True)
def _cast(
    sensor: Array, ends: Array, scan: int, ground: Array, size: float, tally: Array, seen: Array
) -> None:
    """A pass counts against a cell only at a height that it holds, and if the same scan hit
    nothing beside it. So rays over a low box, past a pole or along a wall erase none of them."""
    height, width = seen.shape
    for i in range(len(ends)):
        x, y, z = ends[i, 0], ends[i, 1], ends[i, 2]
        distance = np.hypot(x - sensor[0], y - sensor[1])
        if distance > _REACH or not (1 <= x / size < width - 1 and 1 <= y / size < height - 1):
            continue
        row, column = int(y / size), int(x / size)
        if _slice_of(x, y, z - _TILT * distance, ground) < 0:
            seen[row, column] |= _slice_of(x, y, z + 2 * _BAND_BOTTOM, ground) > 0  # The ground.
        elif _slice_of(x, y, z, ground) < _SLICES:
            _count(tally, row, column, _HITS, scan)
            for near in range(9):
                _count(tally, row + near // 3 - 1, column + near % 3 - 1, _HITS_NEAR, scan)
    for i in range(len(ends)):
        dx, dy, dz = ends[i, 0] - sensor[0], ends[i, 1] - sensor[1], ends[i, 2] - sensor[2]
        longest = max(abs(dx), abs(dy), size)
        steps = longest / size * min(1.0, _REACH / max(np.hypot(dx, dy), size))
        for step in range(int(steps)):
            share = step * size / longest
            x, y = sensor[0] + share * dx, sensor[1] + share * dy
            if not (0 <= x / size < width and 0 <= y / size < height):
                continue
            level = _slice_of(x, y, sensor[2] + share * dz, ground)
            if level >= 2 * _SLICES and dz > 0:
                break
            if -_SLICES / 4 < level < _SLICES:
                row, column = int(y / size), int(x / size)
                seen[row, column] = True
                if tally[row, column, _HELD] and tally[row, column, _HITS_NEAR + 1] != scan:
                    _count(tally, row, column, _CROSSINGS, scan)
                    if level >= 0 and tally[row, column, _HELD] >> int(level) & 1:
                        _count(tally, row, column, _PASSES, scan)


def _along_the_route(positions: Array, rows: Array) -> Array:
    """Evenly by distance, so that a long wait has no more say than a moment."""
    strides = np.linalg.norm(np.diff(positions[rows], axis=0, prepend=positions[rows[:1]]), axis=1)
    along = np.cumsum(np.minimum(strides, _LONGEST_STRIDE))
    spacing = max(_SCAN_SPACING, along[-1] / _MOST_SCANS)
    spread = np.unique(along // spacing, return_index=True)[1]
    return rows[np.union1d(spread, np.linspace(0, len(rows) - 1, _FEWEST_SCANS).astype(int))]


def _trodden(route: Array, ground: Array, size: float, shape: tuple[int, ...]) -> Array:
    """The cells that the sensor's carrier went through, unless it flew over them."""
    known = np.linalg.norm(np.diff(route, axis=0), axis=1) <= _LONGEST_STRIDE
    shares = np.arange(0, 1, min(1, size / _LONGEST_STRIDE))[:, None, None]
    between = route[:-1][known] * (1 - shares) + route[1:][known] * shares
    places = np.concatenate([route, between.reshape(-1, 3)])
    reach = int(_BODY_RADIUS / size)
    cells = (places[:, 1::-1] // size).astype(int)
    inside = ((cells >= reach) & (cells < np.subtract(shape, reach))).all(axis=1)
    places, cells = places[inside], cells[inside]
    above = places[:, 2] - ground[tuple((places[:, 1::-1] // GROUND_CELL).astype(int).T)]
    cells, trodden = cells[above < _BAND_TOP + 1], np.zeros(shape, bool)
    for step in np.ndindex(2 * reach + 1, 2 * reach + 1):
        if np.hypot(*np.subtract(step, reach)) * size <= _BODY_RADIUS:
            trodden[tuple((cells + step - reach).T)] = True
    return trodden


def _doubts(route: Array) -> Iterator[str]:
    _, place = np.unique(route[:, :2] // 2 @ [2**21, 1], return_inverse=True)
    lowest = np.full(place.max() + 1, np.inf)
    np.minimum.at(lowest, place, route[:, 2])
    if (rise := (route[:, 2] - lowest[place]).max()) > 2:
        yield (
            f"the route passes {rise:.1f} m above itself, but a grid has one level; "
            "choose one with a region or a time window"
        )


def _resolution(extent: Array, asked: float) -> float:
    size = asked or DEFAULT_RESOLUTION
    while np.prod(extent / min(size, GROUND_CELL)) > _MOST_CELLS:
        if asked or size > GROUND_CELL:
            raise OptMapError(
                f"a grid of {extent[0]:,.0f} x {extent[1]:,.0f} m would have over {_MOST_CELLS:,} "
                "cells; give a larger voxel size, or a region"
            )
        size *= 2
    return size


def _trimmed(grid: OccupancyGrid, crop: Sequence[float] | None) -> OccupancyGrid:
    """To what is known. Outside a crop box the obstacles are gone, so nothing is."""
    kept, corner = [], grid.corner.copy()
    for axis in range(2):
        places = np.flatnonzero((grid.cells != UNKNOWN).any(axis=axis))
        if crop is not None:
            centres = corner[axis] + (places + 0.5) * grid.resolution
            places = places[(centres >= crop[axis]) & (centres <= crop[axis + 3])]
        if not len(places):
            raise OptMapError("no ray comes near the ground, so the occupancy grid would be empty")
        kept.append(slice(places[0], places[-1] + 1))
        corner[axis] += places[0] * grid.resolution
    return replace(grid, cells=grid.cells[kept[1], kept[0]].copy(), corner=corner)


def _grid_of(assembler: Assembler, rows: Array, query: Query, progress: Progress) -> OccupancyGrid:
    from scipy.ndimage import binary_closing

    catalog, origin = assembler.catalog, assembler.origin
    size = _resolution(np.ptp(catalog.positions[rows, :2], axis=0) + 2 * _REACH, query.voxel_size)
    merged = merge(replace(assembler, voxel_size=min(size, 0.2)), rows, query, progress)
    points, route = merged.points[:, :3], merged.poses[:, :3, 3] - origin
    height = sensor_height(points, route)

    low = np.maximum(np.minimum(points.min(axis=0), route.min(axis=0)), route.min(axis=0) - _REACH)
    high = np.minimum(np.maximum(points.max(axis=0), route.max(axis=0)), route.max(axis=0) + _REACH)
    corner = np.append((low[:2] // size - 4) * size, 0)
    shape = tuple(((high - corner)[1::-1] // size + 5).astype(int))
    points = points[((points >= low) & (points <= high))[:, :2].all(axis=1)] - corner
    route = route - corner
    ground = ground_under(points, route - [0, 0, height], size * np.array(shape[::-1]) + 1, _REACH)

    tally, seen = np.zeros((*shape, _COLUMNS), np.uint16), np.zeros(shape, bool)
    _hold(points, ground, size, tally)
    poses = shifted(merged.poses, origin + corner)
    for scan in progress(range(len(rows)), len(rows), "casting rays"):
        ends = transform(poses[scan], voxel_filter(catalog.points(rows[scan]), min(size, 0.2)))
        _cast(route[scan], np.ascontiguousarray(ends), scan + 1, ground, size, tally, seen)

    stays = (tally[..., _HELD] > 0) & (tally[..., _HITS] > 0)
    stays &= tally[..., _PASSES] <= tally[..., _HITS]
    stays &= (tally[..., _HITS_NEAR] > 1) | (tally[..., _CROSSINGS] < _CROSSINGS_TO_DOUBT)
    cells = np.where(seen, np.int8(FREE), np.int8(UNKNOWN))
    cells[stays | binary_closing(stays, np.ones((3, 3)))] = OCCUPIED
    cells[_trodden(route, ground, size, shape)] = FREE
    corner += origin + [0, 0, np.median(route[:, 2]) - height]
    return _trimmed(OccupancyGrid(cells, size, corner, len(rows), list(_doubts(route))), query.crop)


def occupancy_grid(
    assembler: Assembler, eligible: Array, query: Query, progress: Progress
) -> OccupancyGrid:
    """From scans all along the route, whatever k is: a few would leave gaps in the walls."""
    rows = wanted = _along_the_route(assembler.catalog.positions, eligible)
    while True:
        try:
            grid = _grid_of(assembler, rows, query, progress)
            break
        except DamagedScanError as damage:
            before, rows = len(rows), np.setdiff1d(rows, damage.rows)
            if len(rows) in (0, before):
                raise
    if lost := len(wanted) - len(rows):
        grid.warnings.append(f"{lost} damaged scans were left out of the occupancy grid")
    return grid
