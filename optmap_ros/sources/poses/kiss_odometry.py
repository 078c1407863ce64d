"""Poses for scans that have none, from KISS-ICP."""

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError, RejectedScanError
from optmap_ros.core.points import measured_points
from optmap_ros.sources.messages import Cloud, StampedPose, stamped_poses


class KissOdometry:
    def __init__(self) -> None:
        try:
            from kiss_icp.config import KISSConfig
            from kiss_icp.kiss_icp import KissICP
        except ImportError as error:
            raise OptMapError("--odometry kiss-icp needs `pip install kiss-icp`") from error
        self._config, self._start = KISSConfig(), KissICP
        self._config.data.deskew = False  # Per-point times are not read.
        self._config.registration.max_num_threads = 1  # Repeatable, so that an ingest can resume.
        self._icp: KissICP | None = None

    def with_pose(self, cloud: Cloud) -> list[Cloud | StampedPose]:
        """The messages that an odometry node would send for a cloud."""
        try:
            sweep = cloud.read()
            pose = self.register(measured_points(sweep.points))
        except RejectedScanError:  # The pipeline reads it again, and counts the cause.
            pose = np.eye(4) if self._icp is None else np.array(self._icp.last_pose)
        else:
            cloud = cloud._replace(read=lambda: sweep)
        return [stamped_poses([cloud.stamp], pose[None])[0]._replace(child=cloud.frame), cloud]

    def register(self, points: Array) -> Array:
        """The pose of the next scan, given its finite points."""
        xyz = points[:, :3].astype(np.float64)
        if self._icp is None:
            # Its default of 1 m suits streets and loses track indoors.
            reach = np.percentile(np.linalg.norm(xyz, axis=1), 90)
            self._config.mapping.voxel_size = float(np.clip(reach / 30, 0.2, 1.0))
            self._icp = self._start(self._config)
        self._icp.register_frame(xyz, np.empty(0))
        return np.array(self._icp.last_pose)
