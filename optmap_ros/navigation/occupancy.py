"""The use case 'posed scans to an occupancy grid'. docs/navigation.md gives the rules."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy import ndimage

from optmap_ros.core.arrays import Array
from optmap_ros.core.progress import Progress, silently
from optmap_ros.core.sampling import spread
from optmap_ros.core.stamps import SECOND
from optmap_ros.navigation import plausibility, raster
from optmap_ros.navigation.floor import Floor
from optmap_ros.navigation.ground import heights_above
from optmap_ros.navigation.headroom import Headroom, headroom
from optmap_ros.navigation.obstacles import Obstacles
from optmap_ros.navigation.reading import ScanReader
from optmap_ros.navigation.route import drawn, filled_in, grid_rows, tracks, visits_of
from optmap_ros.navigation.scan import Scan
from optmap_ros.navigation.submap import DEFAULT_TOP, OBSTACLE, REACH, Lattice, Submap, stretches
from optmap_ros.navigation.tiled_image import TiledImage
from optmap_ros.outputs.nav2 import OccupancyGrid
from optmap_ros.store.catalog import Catalog

__all__ = ["grid_rows", "occupancy_grid"]

_BODY_RADIUS = 0.25  # Metres, of whatever carried the sensor.
_FLYING = 2.8  # Metres above the ground from which a sensor is taken not to be carried on it.
_SURVEYED = 48  # Scans of each sensor, from which its height and the frame's lean are found.
_UNSEEN_FLOOR = 1.2  # Metres below the sensor at which a floor that was never seen is put.
_WIDEST_JUNK = 3.0  # Metres between two faces of an erased thing, for all between to be floor.
_VISIT_GAP = 60.0  # Seconds that are put between two visits, whatever their clocks say.


def _survey(reader: ScanReader, track: Array) -> tuple[Headroom, list[Scan]]:
    positions = reader.catalog.positions
    origin = positions[track[0]]
    scans = reader.read(spread(track, _SURVEYED), origin)[1]
    if not scans:
        return Headroom(None, None, 0.0), []
    route = filled_in(positions[track] - origin, _BODY_RADIUS)[0]
    sensors = np.array([scan.sensor for scan in scans])
    return headroom([scan.points for scan in scans], sensors, route, beside=True), scans


def _assumed_height(room: Headroom, top: float) -> float:
    """Of a sensor that never saw the floor: such that its own level counts, and no ceiling."""
    under_ceiling = top + 0.2 - room.ceiling if room.ceiling else 0.0
    return min(max(room.deepest + 0.3, _UNSEEN_FLOOR, under_ceiling), top - 0.15)


def _in_order_of_time(catalog: Catalog, rows: Array, visits: Array) -> tuple[Array, Array]:
    """The rows, visit after visit; and the seconds of every row of the catalog, from 1."""
    rows, seconds = rows[np.lexsort((catalog.stamps[rows], visits[rows]))], np.ones(len(catalog))
    pauses = np.where(np.diff(visits[rows]), np.inf, np.diff(catalog.stamps[rows]) / SECOND)
    seconds[rows[1:]] += np.cumsum(np.minimum(pauses, _VISIT_GAP))
    return rows, seconds


class _Mapper:
    """Goes along the route twice: for the ground and what stands on it, then for what moved."""

    def __init__(
        self, reader: ScanReader, rows: Array, lattice: Lattice, low: float | None, high: float
    ) -> None:
        self._reader, self._catalog, self._lattice = reader, reader.catalog, lattice
        self._low, self._high = low, high
        self.floor, self.obstacles = Floor(lattice.floor_size), Obstacles(lattice)
        self.trodden = TiledImage(bool)
        self.rooms: list[tuple[Array, Headroom]] = []
        self.levels: list[float] = []  # Of the ground under the route.
        positions, visits = self._catalog.positions, visits_of(self._catalog)
        rows, self._seconds = _in_order_of_time(self._catalog, rows, visits)
        parts = stretches(rows, positions[rows], visits[rows])
        self.submaps = [Submap.round(part, positions[part], lattice) for part in parts]

    def find_ground(self, submap: Submap) -> None:
        submap.rows, scans = self._reader.read(submap.rows, submap.origin)
        if not scans:
            return
        footprints, grounded = [], []
        for track, room in self.rooms:
            own = np.flatnonzero(np.isin(submap.rows, track))
            if len(own):
                sensors = np.array([scans[i].sensor for i in own], np.float64)
                route = filled_in(sensors, _BODY_RADIUS)[0]
                height = room.floor or _assumed_height(room, self._high)
                if room.floor:  # A drone's height, or a hand's, changes along the route.
                    height = (
                        headroom([scans[i].points for i in own], sensors, route, False).floor
                        or height
                    )
                    grounded += [scans[i] for i in own]
                footprints.append(route - [0, 0, height])
        cell = self._lattice.floor_size
        submap.find_ground(grounded, np.concatenate(footprints), cell, self._low)
        submap.high = self._high
        self.levels.append(np.median(np.concatenate(footprints)[:, 2]) + submap.origin[2])
        kinds = submap.kinds(scans)
        self.floor.test(submap, scans, kinds)
        self.obstacles.hold(submap, scans, kinds)

    def cast_rays(self, submap: Submap) -> None:
        submap.rows, scans = self._reader.read(submap.rows, submap.origin)
        if not scans:
            return
        kinds, trod = submap.kinds(scans), self._tread(submap)
        self.floor.bridge(submap, scans, kinds)
        self._vouch_for_erased(submap, scans, kinds)
        self.obstacles.tally(submap, scans, kinds, self._seconds[submap.rows], trod)
        row, column = (self._lattice.per_floor * cell for cell in submap.first)
        self.trodden.add((row, column), trod > 0)

    def _tread(self, submap: Submap) -> Array:
        """For each cell, the seconds at which the sensor's carrier last went through it."""
        size = self._lattice.size
        trod = np.zeros(self._lattice.per_floor * np.array(submap.shape), np.float32)
        reach = int(_BODY_RADIUS / size)
        steps = np.argwhere(np.ones((2 * reach + 1,) * 2)) - reach
        steps = steps[np.hypot(*steps.T) * size <= _BODY_RADIUS]
        for track in tracks(self._catalog, submap.rows):
            places, after = filled_in(self._catalog.positions[track] - submap.origin, size)
            carried = heights_above(submap.planes, places) < _FLYING
            cells = (places[carried, None, 1::-1] // size).astype(int) + steps
            trod[cells[..., 0], cells[..., 1]] = self._seconds[track[after[carried]], None]
        return trod

    def _vouch_for_erased(self, submap: Submap, scans: list[Scan], kinds: list[Array]) -> None:
        """Junk that the user erased hid the floor that it stood on."""
        if len(self._reader.erased):
            junk = np.zeros(submap.shape, bool)
            for scan, kind in zip(scans, kinds, strict=True):
                places = scan.points[(kind == OBSTACLE) & (scan.points[:, 3] == 1), 1::-1]
                junk[tuple((places // self._lattice.floor_size).astype(int).T)] = True
            across = round(_WIDEST_JUNK / self._lattice.floor_size)
            inside = [ndimage.grey_closing(junk, size) for size in ((1, across), (across, 1))]
            self.floor.vouch_for(submap.first, inside[0] | inside[1])


def _outside(crop: Sequence[float] | None) -> Iterator[Sequence[float]]:
    """What lies above and below a crop box. Beside it, the image is cut off."""
    if crop is not None:
        yield (-np.inf, -np.inf, crop[5], np.inf, np.inf, np.inf)
        yield (-np.inf, -np.inf, -np.inf, np.inf, np.inf, crop[2])


def occupancy_grid(
    catalog: Catalog,
    rows: Array,
    *,
    resolution: float = 0.0,
    obstacle_height: tuple[float, float] | None = None,
    crop: Sequence[float] | None = None,
    erase: Sequence[Sequence[float]] | Array = (),
    dropped: Mapping[int, Array] | None = None,
    progress: Progress = silently,
) -> OccupancyGrid:
    """From the scans in `rows`, which `grid_rows` chooses. Boxes are in true coordinates.

    `dropped` has, by row, the indices of points that are to be no obstacles.
    """
    positions = catalog.positions[rows]
    bounds = np.array([positions.min(axis=0) - REACH - 5, positions.max(axis=0) + REACH + 5])[:, :2]
    shown = bounds if crop is None else bounds.clip(*np.reshape(crop, (2, 3))[:, :2])
    resolution = raster.resolution_for(shown[1] - shown[0], resolution)
    lattice = raster.lattice_for(bounds[0], resolution)
    reader = ScanReader(catalog, min(lattice.size, 0.1), [*erase, *_outside(crop)], dropped or {})
    low, high = obstacle_height or (None, DEFAULT_TOP)

    mapper, warnings = _Mapper(reader, rows, lattice, low, high), list[str]()
    for track in tracks(catalog, rows):
        room, scans = _survey(reader, track)
        mapper.rooms.append((track, room))
        warnings = warnings or [*plausibility.of_the_frame(scans, room, catalog.poses[track])]
    for submap in progress(mapper.submaps, len(mapper.submaps), "finding the ground"):
        mapper.find_ground(submap)
    if len(reader.damaged) == len(rows):
        raise reader.damaged[rows[0]]
    mapper.obstacles.begin_tally(high)
    for submap in progress(mapper.submaps, len(mapper.submaps), "casting rays"):
        mapper.cast_rays(submap)

    stands, came_later = mapper.obstacles.judged()
    standing, arrived = TiledImage.of(stands), TiledImage.of(came_later)
    for key, tile in mapper.trodden.tiles.items():
        tile &= ~arrived.around(key, 0)
    floor, holes = mapper.floor.judged(TiledImage.of(stands // lattice.per_floor))
    free, occupied = raster.composed(lattice, floor, holes, standing, mapper.trodden)
    cells, corner = raster.image_of(lattice, free, occupied, resolution, crop)

    warnings = warnings or [*plausibility.of_the_route(positions)]
    warnings += plausibility.of_the_cells(free, occupied, lattice.size)
    if reader.damaged:
        warnings.append(f"{len(reader.damaged)} damaged scans were left out of the occupancy grid")
    lows = [submap.low for submap in mapper.submaps if len(submap.rows)]
    return OccupancyGrid(
        cells,
        resolution,
        np.append(corner, np.median(mapper.levels)),
        len(rows) - len(reader.damaged),
        warnings,
        route=drawn(catalog, rows),
        obstacle_height=(float(np.median(lows)), high),
        saw_floor=any(room.floor for _, room in mapper.rooms),
    )
