"""The measures of docs/cleaning.md, for tests and benchmarks."""

import numpy as np

from optmap_ros.core.geometry import transform
from optmap_ros.core.voxel_grid import voxel_filter
from optmap_ros.lab.simulation import disturbances


def poses_of(scans):
    return np.array([pose for _, _, pose in scans])


def chosen_from(scans, result):
    by_stamp = {scan[0]: scan for scan in scans}
    return [by_stamp[stamp] for stamp in result.stamps_ns.tolist()]


def removed_and_kept(scans, result):
    """Of a map of scans that `with_mover` labelled."""
    labels = np.concatenate([points[:, 3] for _, points, _ in chosen_from(scans, result)])
    return disturbances.removed_and_kept(labels, result.points[:, 3])


def voxels(scans, poses=None):
    """The 10 cm voxels that the scans fill, under their own poses or others."""
    poses = poses_of(scans) if poses is None else poses
    xyz = np.concatenate(
        [transform(pose, scan[1]) for scan, pose in zip(scans, poses, strict=True)]
    )
    return len(voxel_filter(xyz[:, [0, 1, 2, 0]], 0.1))


def with_car_passing(scans):
    """For kitti_traffic: a car that overtakes at 5 m/s on the right, beyond the real traffic."""
    places = np.zeros((len(scans), 3))
    places[:, 0], places[:, 1] = np.arange(len(scans)) - 15, -7.5
    return disturbances.with_mover(scans, disturbances.CAR, places, np.zeros(len(scans)))
