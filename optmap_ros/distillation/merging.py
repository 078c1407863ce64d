"""The second step of a query: from the chosen scans to one cloud."""

from dataclasses import replace
from typing import NamedTuple

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.point_fields import PointCloud
from optmap_ros.core.progress import Progress
from optmap_ros.core.settings import MapSettings
from optmap_ros.distillation.assembly import Assembler
from optmap_ros.distillation.cleaning import find_moving
from optmap_ros.distillation.refinement import refined


class Merged(NamedTuple):
    cloud: PointCloud
    poses: Array  # Under which each scan was merged, not shifted by the origin.
    notes: list[str]


def merge(assembler: Assembler, rows: Array, settings: MapSettings, progress: Progress) -> Merged:
    stored, notes = assembler.catalog, []
    if settings.refine:
        catalog, note = refined(stored, rows, assembler.origin, progress)
        assembler = replace(assembler, catalog=catalog)
        notes.append(note)
    if settings.remove_moving:
        # Under the stored poses: only those are in step with the reference scans'.
        moving, note = find_moving(stored, rows, progress)
        assembler = replace(assembler, dropped=moving)
        notes.append(note)
    cloud = assembler.cloud(rows, progress)
    if not len(cloud):
        cause = "erase leaves" if len(assembler.erased) else "the crop box holds"
        raise OptMapError(f"{cause} none of the chosen scans' points")
    return Merged(cloud, assembler.catalog.poses[rows], notes)
