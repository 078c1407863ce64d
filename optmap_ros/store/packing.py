"""The costly part of storing a scan, which needs no store and can run on another core."""

from typing import NamedTuple

from optmap_ros.core.arrays import Array
from optmap_ros.core.voxel_samples import VoxelSample, sample_voxels
from optmap_ros.store import codec


class Packed(NamedTuple):
    block: bytearray
    pose: Array  # Under which the sample was taken.
    sample: VoxelSample


def pack(points: Array, pose: Array) -> Packed:
    block, stored = codec.encode(points)
    # Of the points as stored: rounding moves a surface that lies on a voxel's face.
    return Packed(block, pose, sample_voxels(stored, pose))
