"""An occupancy grid from a plain cloud, which has neither rays nor a route."""

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from optmap_ros.core.arrays import Array
from optmap_ros.core.cells import cells_of
from optmap_ros.core.errors import OptMapError
from optmap_ros.navigation import plausibility, raster
from optmap_ros.navigation.submap import DEFAULT_TOP
from optmap_ros.navigation.tiled_image import TiledImage
from optmap_ros.outputs.nav2 import OccupancyGrid

_PATCH = 0.5  # Metres: the width of a column, whose lowest point may be ground.
_STEP = 0.15  # Metres by which the ground may differ between neighbouring columns.
_LOW = 0.25  # Metres. A map's scans cannot be told apart, so their errors are all in its ground.
_FARTHEST = 10.0  # Metres from the ground within which a point is judged by it.


def _ground(points: Array) -> Array:
    """A point in each column of the widest surface that has no steps, and nothing below it."""
    columns, count = cells_of(points * [1.0, 1.0, 0.0], _PATCH, 0.0)
    order = np.lexsort((points[:, 2], columns))
    lowest = points[order[np.searchsorted(columns[order], np.arange(count))]]
    pairs = cKDTree(lowest[:, :2] // _PATCH).query_pairs(1.5, output_type="ndarray").T
    pairs = pairs[:, np.abs(lowest[pairs[0], 2] - lowest[pairs[1], 2]) < _STEP]
    links = sparse.coo_matrix((np.ones(pairs.shape[1], bool), tuple(pairs)), (count, count))
    surfaces = connected_components(links, directed=False)[1]
    return lowest[surfaces == np.bincount(surfaces).argmax()]


def grid_of_cloud(points: Array, origin: Array, resolution: float = 0.0) -> OccupancyGrid:
    """Free is the cloud's widest ground. `points` are relative to `origin`, with z up."""
    points = points[np.isfinite(points[:, :3]).all(axis=1), :3].astype(np.float64)
    if not len(points):
        raise OptMapError("the cloud is empty, so it gives no occupancy grid")
    ground = _ground(points)
    distances, nearest = cKDTree(ground[:, :2]).query(points[:, :2], distance_upper_bound=_FARTHEST)
    points, nearest = points[distances < _FARTHEST], nearest[distances < _FARTHEST]
    heights, places = points[:, 2] - ground[nearest, 2], points[:, :2] + origin[:2]
    resolution = raster.resolution_for(np.ptp(places, axis=0), resolution)
    lattice = raster.lattice_for(places.min(axis=0) - _FARTHEST, resolution)

    def image(places: Array, size: float) -> TiledImage:
        return TiledImage.of(((places - lattice.corner) // size).astype(np.int64)[:, ::-1])

    seen, floor = image(ground[:, :2] + origin[:2], lattice.floor_size), TiledImage(bool)
    across = 2 * round(_PATCH / lattice.floor_size) + 1
    for key in seen.tiles:
        closed = ndimage.grey_closing(seen.around(key, across), across)
        floor.add(key, closed[across:-across, across:-across])
    standing = image(places[(heights > _LOW) & (heights < DEFAULT_TOP)], lattice.size)
    free, occupied = raster.composed(lattice, floor, TiledImage(bool), standing, None)
    cells, corner = raster.image_of(lattice, free, occupied, resolution, None)
    warnings = list(plausibility.of_the_cells(free, occupied, lattice.size))
    corner = np.append(corner, np.median(ground[:, 2]) + origin[2])
    return OccupancyGrid(
        cells, resolution, corner, 0, warnings, obstacle_height=(_LOW, DEFAULT_TOP)
    )
