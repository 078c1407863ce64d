"""The map as RViz and Nav2 want it."""

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.progress import Progress
from optmap_ros.distillation.assembly import origin_for
from optmap_ros.localization.reference import ReferenceMap
from optmap_ros.navigation.cloud_grid import grid_of_cloud
from optmap_ros.navigation.occupancy import occupancy_grid
from optmap_ros.navigation.route import grid_rows
from optmap_ros.outputs.nav2 import OccupancyGrid

_POINTS_SHOWN = 2_000_000


def cloud_of(reference: ReferenceMap) -> tuple[Array, Array]:
    """Float32 x y z intensity, and the origin that they are relative to."""
    origin = origin_for(reference.placement[None, :3, 3])
    return reference.points(_POINTS_SHOWN, origin), origin


def grid_of(reference: ReferenceMap, progress: Progress) -> OccupancyGrid:
    if catalog := reference.catalog:
        is_usable = ~catalog.suspect | catalog.suspect.all()
        is_usable[list(catalog.damaged)] = False
        rows = grid_rows(catalog, np.flatnonzero(is_usable))
        return occupancy_grid(catalog, rows, progress=progress)
    return grid_of_cloud(*cloud_of(reference))
