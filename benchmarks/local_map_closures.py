"""KISS-SLAM's recipe on given odometry: local maps, MapClosures, GICP and a pose graph."""

from collections.abc import Sequence

import gtsam
import numpy as np
import small_gicp
from map_closures.map_closures import MapClosures

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import invert, transform
from optmap_ros.core.overlap import occupied_voxels

# Its published defaults.
_LOCAL_MAP, _VOXEL, _LEAST_INLIERS, _LEAST_OVERLAP = 100.0, 0.5, 5, 0.4


def _starts(poses: Array) -> list[int]:
    starts = [0]
    for row, pose in enumerate(poses):
        if np.linalg.norm((pose - poses[starts[-1]])[:3, 3]) > _LOCAL_MAP:
            starts.append(row)
    return starts


def close_loops(scans: Sequence[Array], poses: Array) -> Array:
    graph, values, unit = (
        gtsam.NonlinearFactorGraph(),
        gtsam.Values(),
        gtsam.noiseModel.Unit.Create(6),
    )
    graph.add(gtsam.NonlinearEqualityPose3(0, gtsam.Pose3(poses[0])))

    def link(first: int, second: int, measured: Array) -> None:
        graph.add(gtsam.BetweenFactorPose3(first, second, gtsam.Pose3(measured), unit))

    for row, pose in enumerate(poses):
        values.insert(row, gtsam.Pose3(pose))
        if row:
            link(row - 1, row, invert(poses[row - 1]) @ pose)
    detector, maps, starts = MapClosures(), [], _starts(poses)
    for start, end in zip(starts, [*starts[1:], len(poses)], strict=True):
        placed = map(transform, invert(poses[start]) @ poses[start:end], scans[start:end])
        cloud = small_gicp.voxelgrid_sampling(np.concatenate(list(placed)), _VOXEL)
        maps.append(np.ascontiguousarray(cloud.points()[:, :3]))
        closure = detector.get_best_closure(len(maps) - 1, maps[-1])
        if closure.number_of_inliers >= _LEAST_INLIERS:
            old = maps[closure.source_id]
            pose = small_gicp.align(
                maps[-1], old, closure.pose, downsampling_resolution=_VOXEL
            ).T_target_source
            voxels = occupied_voxels(old, pose), occupied_voxels(maps[-1], np.eye(4))
            if len(np.intersect1d(*voxels)) > _LEAST_OVERLAP * min(map(len, voxels)):
                link(start, starts[closure.source_id], pose)
    solved = gtsam.LevenbergMarquardtOptimizer(graph, values).optimize()
    return np.array([solved.atPose3(row).matrix() for row in range(len(poses))])
