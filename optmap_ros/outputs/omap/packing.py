"""From points to the bytes of a packed map."""

import math
import zlib
from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.progress import Progress, silently
from optmap_ros.outputs.omap import coder, octree
from optmap_ros.outputs.omap.container import MAX_VOXELS, VOXELS_A_BYTE, Header, wrap
from optmap_ros.outputs.omap.unpacking import node_points

DEFAULT_VOXEL_SIZE = 0.1
_POINTS_TO_FIT_BY = 200_000
# A rough cost in bits of a node with 0 to 8 children.
_NODE_BITS = np.array([0, 3.7, 5.6, 6.6, 6.4, 7.0, 7.0, 6.0, 4.0])


class PackedMap(NamedTuple):
    header: Header
    stream: bytes
    keys: Array

    def points(self) -> Array:
        """What unpacking would give, without its cost."""
        return node_points(self.header, self.keys, 0)

    @property
    def data(self) -> bytes:
        return wrap(self.header, self.stream)

    def pulled(self, points: Array) -> "PackedMap":
        """In as many bytes, but each voxel unpacks nearer to the points that it was packed from."""
        pulls = _pulls(points, np.array(self.header.corner), self.keys, self.header.voxel_size)
        return self._replace(header=self.header._replace(pulls=pulls))


def finest_voxel_size(points: Array) -> float:
    """That at which the octree still spans these points."""
    return float(np.ptp(octree.bounds(points), axis=0).max()) / (2**octree.MAX_DEPTH - 2)


def _voxels(points: Array, voxel_size: float, morton: bool = False) -> tuple[Array, Array]:
    """The keys of the voxels that the points occupy, and the corner that they count from."""
    corner, last = np.floor(octree.bounds(points) * (1 / voxel_size)).astype(np.int64)
    if (last - corner).max() >> octree.MAX_DEPTH:
        raise OptMapError(
            f"the map spans over {2**octree.MAX_DEPTH:,} voxels of {voxel_size:g} m, too many "
            f"to pack; give a voxel size such as {2 * finest_voxel_size(points):.1g}"
        )
    return octree.distinct(octree.key_of_each(points, float(voxel_size), corner, morton)), corner


def rough_sizes(points: Array, voxel_size: float) -> tuple[Array, Array]:
    """The voxels, and roughly the bytes, at this voxel size and at each doubling of it.

    It is many times quicker than packing, and nearly proportional to its result.
    """
    nodes = octree.nodes_by_children(_voxels(points, voxel_size, morton=True)[0])
    nodes = np.vstack([nodes, np.zeros(9)])
    return np.maximum(nodes @ np.arange(9), 1), 128 + np.cumsum((nodes @ _NODE_BITS)[::-1])[
        ::-1
    ] / 8


def _pulls(points: Array, corner: Array, keys: Array, voxel_size: float) -> bytes:
    """By least squares: how far a voxel's points lie towards its neighbours, in 1/512 voxel."""
    sample = np.ascontiguousarray(points[:: 1 + len(points) // _POINTS_TO_FIT_BY])
    offsets = sample[:, :3].astype(np.float64) * (1 / voxel_size) % 1 - 0.5
    voxels = np.searchsorted(keys, octree.key_of_each(sample, float(voxel_size), corner, False))
    _, same, crowd = np.unique(voxels, return_inverse=True, return_counts=True)
    sums = octree.neighbour_sums(keys)[voxels].astype(np.int64)
    along, scale = (
        np.bincount(sums[:, 3], (sums[:, :3] * other).sum(axis=1) / crowd[same], 27)
        for other in (offsets, sums[:, :3])
    )
    return np.clip(np.rint(512 * along / (scale + 10)), 0, 255).astype(np.uint8).tobytes()


def pack(
    points: Array,
    voxel_size: float,
    origin: Array,
    frame: str,
    progress: Progress = silently,
) -> PackedMap:
    """The voxels that the points occupy. They unpack to their centres."""
    keys, corner = _voxels(points, voxel_size)
    if len(keys) > MAX_VOXELS:
        raise OptMapError(
            f"the map has {len(keys):,} voxels, above a packed map's limit of {MAX_VOXELS:,}; "
            f"give a voxel size such as {2 * voxel_size:g}"
        )
    levels = list(octree.levels_above(keys))[::-1]
    stream = coder.encode(levels, progress).ljust(math.ceil(len(keys) / VOXELS_A_BYTE), b"\0")
    header = Header(
        depth=len(levels),
        voxels=len(keys),
        stream_bytes=len(stream),
        keys_checksum=zlib.crc32(keys.astype("<i8").data),
        voxel_size=voxel_size,
        origin=tuple(origin.tolist()),
        corner=tuple(corner.tolist()),
        pulls=bytes(27),
        frame=frame,
    )
    return PackedMap(header, stream, keys)
