"""Poses under which the chosen scans make a sharper map."""

from collections.abc import Iterator

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.progress import Progress
from optmap_ros.core.voxel_grid import VoxelGrid
from optmap_ros.distillation.assembly import Assembler
from optmap_ros.matching.bundle_adjustment import bundle_adjust
from optmap_ros.matching.static_points import static_samples
from optmap_ros.store.catalog import Catalog

SHARPNESS_VOXEL = 0.1
_POINTS_COUNTED = 50_000_000  # Past this, sharpness is counted on a share of the points.


def _voxels(catalog: Catalog, rows: Array, origin: Array, progress: Progress) -> int:
    grid, stride = VoxelGrid(SHARPNESS_VOXEL), 1 + catalog.counts[rows].sum() // _POINTS_COUNTED
    for batch in Assembler(catalog, origin).batches(rows, progress):
        grid.add(batch[::stride])
    return len(grid)


def refined(
    catalog: Catalog, rows: Array, origin: Array, progress: Progress
) -> tuple[Catalog, str]:
    """A copy of the catalog with those rows registered, unless that is no sharper; and a note."""
    given = catalog.poses[rows]

    def scans() -> Iterator[Array]:
        return map(catalog.points, progress(rows, len(rows), "Sampling scans"))

    poses = bundle_adjust(static_samples(scans, given), given, progress=progress)
    moved = catalog.with_poses(rows, poses)
    share = _voxels(moved, rows, origin, progress) / _voxels(catalog, rows, origin, progress)
    if share >= 1:
        return catalog, "refining made the map no sharper, so the given poses were kept"
    shifts = np.linalg.norm(moved.positions[rows] - catalog.positions[rows], axis=1)
    return moved, (
        f"refining moved the scans by {shifts.mean():.3f} m (at most {shifts.max():.3f} m), "
        f"and they fill {1 - share:.1%} fewer 10 cm voxels"
    )
