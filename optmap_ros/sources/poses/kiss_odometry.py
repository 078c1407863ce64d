"""Poses for scans that have none, from KISS-ICP."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError, RejectedScanError
from optmap_ros.core.geometry import blend
from optmap_ros.core.points import measured_sweep
from optmap_ros.core.stamps import SECOND
from optmap_ros.core.sweeps import unsmeared
from optmap_ros.sources.messages import Cloud, StampedPose, Sweep, stamped_poses
from optmap_ros.sources.misses import MissDetector


class KissOdometry:
    def __init__(self) -> None:
        try:
            from kiss_icp.config import KISSConfig
            from kiss_icp.kiss_icp import KissICP
        except ImportError as error:
            raise OptMapError("--odometry kiss-icp needs `pip install kiss-icp`") from error
        self._config, self._start = KISSConfig(), KissICP
        self._config.data.deskew = False  # Its own would move the pose to the sweep's end.
        self._config.registration.max_num_threads = 1  # Repeatable, so that an ingest can resume.
        self._icp: KissICP | None = None
        self._last: Cloud | None = None
        self._misses = MissDetector()

    def posing(
        self, clouds: Iterable[Cloud], are_raw: Callable[[], bool]
    ) -> Iterator[Cloud | StampedPose]:
        """The messages of an odometry node. Each cloud follows the pose after its own."""
        waiting: list[Cloud] = []
        for cloud in clouds:
            if self._last and (cloud.topic, cloud.frame) != (self._last.topic, self._last.frame):
                raise OptMapError("--odometry takes the clouds of one sensor")
            try:
                sweep = cloud.read()
                measured, times = measured_sweep(sweep.points, sweep.times, {})
                points = measured.points
                if times is not None and are_raw():
                    points = self._deskewed(points, times, cloud.stamp)
                pose = self.register(points)
                cloud = cloud._replace(read=partial(Sweep, *sweep))
            except RejectedScanError:  # The front end reads it again, and counts the cause.
                pose = np.eye(4) if self._icp is None else np.array(self._icp.last_pose)
            yield stamped_poses([cloud.stamp], pose[None])[0]._replace(child=cloud.frame)
            yield from waiting
            waiting, self._last = [cloud], cloud
        yield from waiting

    def _deskewed(self, points: Array, times: Array, stamp: int) -> Array:
        """To the sweep's middle, which is also what the pose of a smeared sweep describes."""
        if self._icp is None or self._last is None or stamp <= self._last.stamp:
            return points
        first, last = float(times.min()), float(times.max())
        shares = np.linspace(-0.5, 0.5, 5) * (last - first) * SECOND / (stamp - self._last.stamp)
        moves = blend(np.eye(4), np.array(self._icp.last_delta), shares)
        return unsmeared(points, times, first, last, moves)

    def register(self, points: Array) -> Array:
        """The pose of the next scan, given its finite points."""
        xyz = points[:, :3].astype(np.float64)
        if shell := self._misses.shell_of(points):  # It moves along, and would hold the pose still.
            xyz = xyz[np.linalg.norm(xyz, axis=1) < shell.inner]
        if not len(xyz):
            raise RejectedScanError("empty_cloud", "every point is at the maximum range")
        if self._icp is None:
            # Its default of 1 m suits streets and loses track indoors.
            reach = np.percentile(np.linalg.norm(xyz, axis=1), 90)
            self._config.mapping.voxel_size = float(np.clip(reach / 30, 0.2, 1.0))
            self._icp = self._start(self._config)
        self._icp.register_frame(xyz, np.empty(0))
        return np.array(self._icp.last_pose)
