"""The second step of a query: from the chosen scans to one cloud."""

from typing import NamedTuple

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.progress import Progress
from optmap_ros.core.settings import MapSettings
from optmap_ros.distillation.assembly import Assembler


class Merged(NamedTuple):
    points: Array
    poses: Array  # Under which each scan was merged, not shifted by the origin.
    notes: list[str]


def merge(assembler: Assembler, rows: Array, settings: MapSettings, progress: Progress) -> Merged:
    points = assembler.assemble(rows)
    if not len(points):
        raise OptMapError("the crop box holds none of the chosen scans' points")
    return Merged(points, assembler.catalog.poses[rows], [])
