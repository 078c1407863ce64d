"""A piece of a map that scans are registered to."""

from collections.abc import Iterable

import numpy as np
import small_gicp

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import invert, transform
from optmap_ros.core.planes import normals_of

NEIGHBOURS = 10  # Points that give each one its covariance for GICP.
_PLANE_CELL = 4.5  # Tolerances: wide enough to span the rings of a sparse sensor.
_FARTHEST_ON_PLANE = 2.5  # Tolerances from the nearest point, as a plane's points lie apart.


class Submap:
    """Points, a few decimetres apart, with their k-d tree and covariances.

    They are in the submap's own frame, which `origin` places in the map. Keep them near its zero.
    `tolerance` is how far from them a point still lies on the submap, in metres.
    """

    def __init__(self, points: Array, origin: Array | None = None, tolerance: float = 0.3) -> None:
        self.points = np.ascontiguousarray(points[:, :3], np.float64)
        self.origin, self.tolerance = np.eye(4) if origin is None else origin, tolerance
        self._normals = normals_of(self.points, _PLANE_CELL * tolerance)  # Zero where not flat.
        if len(self.points):
            self.cloud = small_gicp.PointCloud(self.points)
            self.tree = small_gicp.KdTree(self.cloud)
            small_gicp.estimate_covariances(self.cloud, self.tree, NEIGHBOURS)

    @classmethod
    def of_scans(cls, scans: Iterable[tuple[Array, Array]], tolerance: float = 0.3) -> "Submap":
        """From downsampled sensor-frame points and their poses, in the first one's frame."""
        clouds, poses = zip(*scans, strict=True)
        local = invert(poses[0]) @ np.array(poses)
        return cls(np.concatenate(list(map(transform, local, clouds))), poses[0], tolerance)

    def nearest(self, local: Array, count: int) -> tuple[Array, Array]:
        """The rows of the points nearest to some in the submap's frame, and their distances."""
        rows, squares = self.tree.batch_knn_search(local, count)
        return np.asarray(rows, np.intp), np.sqrt(squares)

    def inliers(self, points: Array, pose: Array) -> Array:
        """Which of a scan's points lie on the submap under a pose in the map."""
        if not len(self.points) or not len(points):
            return np.zeros(len(points), bool)
        local = transform(invert(self.origin) @ pose, points)
        nearest, distances = (column[:, 0] for column in self.nearest(local, 1))
        normals = self._normals[nearest]
        heights = np.abs(np.einsum("ij,ij->i", normals, local - self.points[nearest]))
        is_on = np.where(normals.any(axis=1), 2 * heights, distances) < self.tolerance
        return is_on & (distances < _FARTHEST_ON_PLANE * self.tolerance)
