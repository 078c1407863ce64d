"""A query's occupancy grid."""

from optmap_ros.core.arrays import Array
from optmap_ros.core.progress import Progress
from optmap_ros.distillation.assembly import Assembler
from optmap_ros.distillation.cleaning import find_moving
from optmap_ros.distillation.query import Query
from optmap_ros.distillation.refinement import refined
from optmap_ros.outputs.nav2 import OccupancyGrid


def occupancy_grid(
    assembler: Assembler, eligible: Array, query: Query, progress: Progress
) -> OccupancyGrid:
    """From scans all along the route, whatever k is: a few would leave gaps in the walls."""
    from optmap_ros.navigation import occupancy

    stored = assembler.catalog
    rows = occupancy.grid_rows(stored, eligible)
    return occupancy.occupancy_grid(
        refined(stored, rows, assembler.origin, progress)[0] if query.refine else stored,
        rows,
        resolution=query.voxel_size,
        obstacle_height=query.obstacle_band,
        crop=query.crop,
        erase=query.erased_boxes,
        dropped=find_moving(stored, rows, progress)[0] if query.remove_moving else None,
        progress=progress,
    )
