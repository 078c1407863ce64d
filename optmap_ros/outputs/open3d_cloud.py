"""A cloud as Open3D holds it."""

from typing import Any

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.point_fields import PointCloud


def open3d_cloud(cloud: PointCloud, origin: Array) -> Any:
    try:
        import open3d
    except (ImportError, OSError) as error:
        raise OptMapError(
            f"to_open3d needs Open3D, which `pip install open3d` provides ({error})"
        ) from error
    vectors = open3d.utility.Vector3dVector
    made = open3d.geometry.PointCloud(vectors(cloud.points[:, :3].astype(np.float64) + origin))
    if "rgb" in cloud.fields:
        made.colors = vectors(cloud.fields["rgb"] / 255)
    return made
