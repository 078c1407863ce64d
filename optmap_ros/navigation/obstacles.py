"""Which cells hold something that stands in a robot's way, and did not move on."""

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.compiled import njit
from optmap_ros.navigation.ground import ground_at
from optmap_ros.navigation.scan import Scan, bearing_of
from optmap_ros.navigation.submap import OBSTACLE, REACH, TILT, Lattice, Submap

_SLICES = 32  # Of the heights from the ground to the top of the obstacles.
_SECTORS, _OVERLAP = 2048, 128
_CLOSE = 8.0  # Metres at which a look is worth half. From afar, rays miss a pole that is there.
_BESIDE = 0.1  # Metres from a cell within which a scan's hit excuses its rays through the cell.
_STANDING = 0.3  # Metres. What was hit so low reaches the ground.
_STILL = 1.0  # Seconds for which a thing must be seen in one place to have stood there.
_MEMORY = 0.7  # What each new hit leaves of the weight of the latest ones.
_GLIMPSE = 3.0  # Seconds. What was seen for no longer has left,
_OUTNUMBERED = 2.0  # if so many times as many scans saw through its cell at any height.
_FOLLOWING = 10.0  # Seconds after the robot within which a thing on its route may be a follower.
_TALLY = np.dtype(
    [
        ("hits", "f4"),  # Of scans, each weighted by how close it was.
        ("passes", "f4"),  # The same, of those that saw through a height that was hit.
        ("crossings", "f4"),  # And of those that saw through any height up to the highest hit.
        ("sightings", "f4"),  # And of those that hit it or beside it,
        ("first", "f4"),  # and the seconds of the first
        ("last", "f4"),  # and the last.
        ("recent", "f4"),  # The weight of the hits since it was last seen empty,
        ("since", "f4"),  # and the seconds of the first of those
        ("until", "f4"),  # and the last.
        ("trodden", "f4"),  # The seconds at which the robot was last there, or 0.
    ]
)


@njit(cache=True, nogil=True)
def _hold(
    points: Array, kinds: Array, planes: Array, size: float, high: float, held: Array
) -> None:
    for i in range(len(points)):
        if kinds[i] == OBSTACLE and points[i, 3] == 0:
            x, y = points[i, 0], points[i, 1]
            level = (points[i, 2] - ground_at(planes, x, y)) * (_SLICES / high)
            held[int(y / size), int(x / size)] |= 1 << min(int(level), _SLICES - 1)


@njit(cache=True, nogil=True)
def _fan(spans: Array, bearings: Array, slopes: Array) -> tuple[Array, Array, Array]:
    """The rays' spans and slopes, sector by sector, and where each sector begins.

    The fan goes a little further both ways, so that no cell's sectors wrap round.
    """
    starts = np.zeros(_SECTORS + 2, np.int64)
    for bearing in bearings:
        starts[int(bearing * _SECTORS) + 2] += 1
    starts, order = np.cumsum(starts), np.empty(len(spans), np.int64)
    for i, bearing in enumerate(bearings):
        order[starts[int(bearing * _SECTORS) + 1]] = i
        starts[int(bearing * _SECTORS) + 1] += 1
    late, early, count = starts[_SECTORS - _OVERLAP], starts[_OVERLAP], len(spans)
    order = np.concatenate((order[late:], order, order[:early]))
    before, after = starts[_SECTORS - _OVERLAP : _SECTORS] - count, starts[: _OVERLAP + 1] + count
    starts = np.concatenate((before, starts[:_SECTORS], after)) + count - late
    return spans[order], slopes[order], starts


@njit(cache=True, nogil=True)
def _stamp(points: Array, kinds: Array, size: float, scan: int, hit: Array, beside: Array) -> None:
    out = max(1, int(_BESIDE / size + 0.5))
    for i in range(len(points)):
        if kinds[i] == OBSTACLE and points[i, 3] == 0:
            row, column = int(points[i, 1] / size), int(points[i, 0] / size)
            if hit[row, column] != scan:
                hit[row, column] = scan
                beside[row - out : row + out + 1, column - out : column + out + 1] = scan


@njit(cache=True, nogil=True, inline="always")
def _slices_crossed(
    spans: Array, slopes: Array, first: int, end: int, distance: float, level: float, rise: float
) -> int:
    """A bit for each slice that a ray was in at `distance`. A level ray is in slice `level`."""
    crossed = np.uint32(0)
    for ray in range(np.uint64(first), np.uint64(end)):
        at = np.uint32(np.int32(level + slopes[ray] * rise))
        counts = (spans[ray] > distance) & (at < np.uint32(_SLICES))
        crossed = np.uint32(crossed | np.uint32(counts) << (at & np.uint32(_SLICES - 1)))
    return int(crossed)


@njit(cache=True, nogil=True, fastmath={"contract", "arcp"}, error_model="numpy")
def _tally(
    fan: tuple[Array, Array, Array],
    sensor: Array,
    seconds: float,
    scan: int,
    cells: Array,
    grounds: Array,
    slices: Array,
    stamps: Array,
    size: float,
    scale: float,
    tallies: Array,
) -> None:
    """A pass counts against a cell only at a height that it holds, and if the same scan hit
    nothing beside it. So rays over a low box, past a pole or along a wall erase none of them."""
    spans, slopes, starts = fan
    for i in range(len(cells)):
        row, column, tally = cells[i, 0], cells[i, 1], tallies[i]
        x, y = (column + 0.5) * size - sensor[0], (row + 0.5) * size - sensor[1]
        if x * x + y * y > REACH * REACH or np.isnan(grounds[i]):
            continue
        weight = 1 / (1 + (x * x + y * y) / _CLOSE**2)
        if stamps[1, row, column] == scan:
            tally["first"] = tally["first"] if tally["sightings"] else seconds
            tally["sightings"] += weight
            tally["last"] = seconds
            if stamps[0, row, column] == scan:
                tally["hits"] += weight
                tally["until"] = seconds
                tally["since"] = tally["since"] if tally["recent"] else seconds
                tally["recent"] = max(tally["recent"], _MEMORY * tally["recent"] + weight)
        else:
            distance = np.sqrt(x * x + y * y) + 1e-6
            middle = bearing_of(x, y) * _SECTORS + _OVERLAP + 0.5
            half = min(size / distance * (_SECTORS / 4 / np.pi), _OVERLAP - 1)
            first, end = starts[int(middle - half)], starts[int(middle + half)]
            level = np.float32((sensor[2] - grounds[i] + TILT * distance) * scale)
            reach, rise = np.float32(distance - size / 2), np.float32(distance * scale)
            crossed = _slices_crossed(spans, slopes, first, end, reach, level, rise)
            tally["crossings"] += weight if crossed & slices[i, 1] else 0.0
            if crossed & slices[i, 0]:
                tally["passes"] += weight
                tally["recent"] = max(tally["recent"] - weight, 0.0)


def _telling_slices(held: Array, high: float) -> Array:
    """For each cell, the slices in which a ray shows it empty; and all that lie below its top.

    A ray in the top slice may have gone over the thing.
    """
    held = held.astype(np.int64)
    below_top = (1 << np.frexp(held)[1].astype(np.int64) - 1) - 1
    foot = (1 << int(np.ceil(_STANDING * _SLICES / high).clip(1, _SLICES))) - 1
    # A slice beside one that was hit counts too, but none below what hangs in the air.
    filled = (held | held << 1 | held >> 1) & ~(held - 1 & ~held) | np.where(held & foot, foot, 0)
    return np.column_stack([filled & below_top, 2 * below_top + 1])


class Obstacles:
    """Every submap is to be held before any is tallied, and they are tallied in order of time."""

    def __init__(self, lattice: Lattice) -> None:
        self._lattice = lattice
        self._held: list[tuple[Array, Array]] = []

    def hold(self, submap: Submap, scans: list[Scan], kinds: list[Array]) -> None:
        """Notes the cells and heights at which anything was ever hit."""
        per_floor, size = self._lattice.per_floor, self._lattice.size
        held = np.zeros(per_floor * np.array(submap.shape), np.uint32)
        for scan, kind in zip(scans, kinds, strict=True):
            _hold(scan.points, kind, submap.planes, size, submap.high, held)
        rows, columns = np.nonzero(held)
        first_row, first_column = (per_floor * cell for cell in submap.first)
        keys = (rows + first_row << 32) + columns + first_column
        self._held.append((keys, held[rows, columns]))

    def begin_tally(self, high: float) -> None:
        keys, held = map(np.concatenate, zip(*self._held, strict=True))
        self._held.clear()
        keys, which = np.unique(keys, return_inverse=True)
        merged = np.zeros(len(keys), np.uint32)
        np.bitwise_or.at(merged, which, held)
        self.cells = np.column_stack([keys >> 32, keys & 2**32 - 1]).astype(np.int32)
        self._slices = _telling_slices(merged, high).astype(np.uint32)
        self._tallies = np.zeros(len(keys), _TALLY)

    def tally(
        self, submap: Submap, scans: list[Scan], kinds: list[Array], seconds: Array, trod: Array
    ) -> None:
        """`trod` has the seconds at which the robot was last in each of the submap's cells."""
        size, first = self._lattice.size, self._lattice.per_floor * np.array(submap.first)
        start, end = np.searchsorted(self.cells[:, 0], [first[0], first[0] + len(trod)])
        columns = self.cells[start:end, 1] - first[1]
        inside = start + np.flatnonzero((columns >= 0) & (columns < trod.shape[1]))
        cells, slices, tallies = (
            self.cells[inside] - first,
            self._slices[inside],
            self._tallies[inside],
        )
        grounds = _grounds(submap.planes, (cells + 0.5) * size)
        stamps, scale = np.zeros((2, *trod.shape), np.uint8), _SLICES / submap.high
        for number, (scan, kind, time) in enumerate(zip(scans, kinds, seconds, strict=True), 1):
            _stamp(scan.points, kind, size, number, stamps[0], stamps[1])
            fan = _fan(scan.spans, scan.bearings, scan.slopes)
            _tally(
                fan, scan.sensor, time, number, cells, grounds, slices, stamps, size, scale, tallies
            )
        tallies["trodden"] = np.maximum(tallies["trodden"], trod[tuple(cells.T)])
        self._tallies[inside] = tallies

    def judged(self) -> tuple[Array, Array]:
        """The cells that hold an obstacle; and those of them that came after the robot's tread."""
        tally = self._tallies
        stood = (tally["recent"] > 0) & (tally["until"] - tally["since"] >= _STILL)
        glimpsed = tally["last"] - tally["first"] < _GLIMPSE
        stays = (tally["hits"] > 0) & (tally["passes"] <= tally["hits"])
        stays &= ~glimpsed | (tally["crossings"] <= _OUTNUMBERED * tally["sightings"])
        arrived = stood & (tally["since"] > tally["trodden"])
        arrived &= tally["until"] > tally["trodden"] + _FOLLOWING
        return self.cells[stays | stood], self.cells[arrived & (tally["recent"] > 1)]


@njit(cache=True, nogil=True)
def _grounds(planes: Array, places: Array) -> Array:
    return np.array([ground_at(planes, x, y) for y, x in places])
