"""Removing the small drift between two passes."""

from typing import Any

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.voxel_grid import voxel_filter
from optmap_ros.matching.open3d_import import import_open3d

_REACHES = (0.6, 0.2)  # Metres within which points are matched, coarse to fine.
_POINTS_MATCHED = 30_000


def alignment(moving: Array, fixed: Array) -> Array:
    """The rigid transform that point-to-plane ICP finds from `moving` onto `fixed`."""
    open3d = import_open3d()
    registration = open3d.pipelines.registration
    centre = fixed[:, :3].mean(axis=0, dtype=np.float64)  # ICP's rotation is about the origin.

    def cloud(points: Array) -> Any:
        return open3d.geometry.PointCloud(open3d.utility.Vector3dVector(points[:, :3] - centre))

    target, thinned = cloud(voxel_filter(fixed, 0.15)), voxel_filter(moving, 0.15)
    source = cloud(thinned[:: 1 + len(thinned) // _POINTS_MATCHED])
    target.estimate_normals(open3d.geometry.KDTreeSearchParamKNN(12))
    motion = np.eye(4)
    for reach in _REACHES:
        planes = registration.TransformationEstimationPointToPlane(registration.TukeyLoss(reach))
        result = registration.registration_icp(source, target, reach, motion, planes)
        motion = np.array(result.transformation)
    if result.fitness < 0.05 or not np.isfinite(motion).all():
        raise OptMapError("the passes overlap too little to align; are they in one frame?")
    motion[:3, 3] += centre - motion[:3, :3] @ centre
    return motion
