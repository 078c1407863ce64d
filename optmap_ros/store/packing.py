"""A scan as one record, which goes into a store and comes out of one whole."""

from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.point_fields import PointCloud
from optmap_ros.core.voxel_samples import VoxelSample, sample_voxels
from optmap_ros.store import codec


class PackedScan(NamedTuple):
    """The costly part of storing a scan, which needs no store and can run on another core."""

    block: bytearray  # Opaque, so that a copy keeps whatever fields the points have.
    pose: Array | None = None  # Under which the sample was taken.
    sample: VoxelSample | None = None


class ScanRecord(NamedTuple):
    stamp: int
    odometry: Array
    points: Array | PointCloud | PackedScan | None  # None keeps only the scan's place in the run.
    descriptor: Array
    step: float
    weight: float
    reduced: bool
    sensor: str = ""  # By name, which holds in any store.
    mount: Array = np.eye(4)  # The extrinsic: the sensor on the body.


def pack(points: Array | PointCloud | PackedScan, pose: Array) -> PackedScan:
    """With the voxel sample under that pose. What has been done ahead is not done again."""
    if not isinstance(points, PackedScan):
        block, stored = codec.encode(points)
    elif points.pose is not None and np.array_equal(points.pose, pose):
        return points
    else:
        block, stored = points.block, codec.decode(np.frombuffer(points.block, np.uint8))
    # Of the points as stored: rounding moves a surface that lies on a voxel's face.
    return PackedScan(block, pose, sample_voxels(stored, pose))
