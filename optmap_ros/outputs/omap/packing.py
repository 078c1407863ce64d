"""From points to the bytes of a packed map."""

import math
import zlib

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.outputs.omap import coder, octree
from optmap_ros.outputs.omap.container import MAX_VOXELS, VOXELS_A_BYTE, Header, wrap

DEFAULT_VOXEL_SIZE = 0.1
_POINTS_TO_FIT_BY = 200_000
# A rough cost in bits of a node with 0 to 8 children.
_NODE_BITS = np.array([0, 3.7, 5.6, 6.6, 6.4, 7.0, 7.0, 6.0, 4.0])
_BITS_OF_OCCUPANCY = _NODE_BITS[octree.CHILD_COUNTS]


def finest_voxel_size(points: Array) -> float:
    """That at which the octree still spans these points."""
    return max(float(np.ptp(points[:, axis])) for axis in range(3)) / (2**octree.MAX_DEPTH - 2)


def _cells(points: Array, voxel_size: float) -> tuple[Array, Array]:
    """Each point's voxel, counted from the corner, and that corner."""
    cells = np.empty((len(points), 3), np.int64, order="F")
    for axis in range(3):
        cells[:, axis] = np.floor(points[:, axis].astype(np.float64) * (1 / voxel_size))
    corner = cells.min(axis=0)
    cells -= corner
    if cells.max() >> octree.MAX_DEPTH:
        raise OptMapError(
            f"the map spans over {2**octree.MAX_DEPTH:,} voxels of {voxel_size:g} m, too many "
            f"to pack; give a voxel size such as {2 * finest_voxel_size(points):.1g}"
        )
    return cells, corner


def rough_bytes(points: Array, voxel_size: float) -> float:
    """Several times quicker than packing, and nearly proportional to its result."""
    levels = octree.levels_above(octree.keys_of(_cells(points, voxel_size)[0]))
    return 128 + sum(_BITS_OF_OCCUPANCY[occupancy].sum() for _, occupancy in levels) / 8


def _pulls(points: Array, cells: Array, corner: Array, keys: Array, voxel_size: float) -> bytes:
    """By least squares: how far a voxel's points lie towards its neighbours, in 1/512 voxel."""
    sample = slice(None, None, 1 + len(points) // _POINTS_TO_FIT_BY)
    offsets = points[sample, :3].astype(np.float64) / voxel_size - corner - cells[sample] - 0.5
    voxels = np.searchsorted(keys, octree.key_of_each(cells[sample]))
    _, same, crowd = np.unique(voxels, return_inverse=True, return_counts=True)
    sums = octree.neighbour_sums(keys)[voxels].astype(np.int64)
    along, scale = (
        np.bincount(sums[:, 3], (sums[:, :3] * other).sum(axis=1) / crowd[same], 27)
        for other in (offsets, sums[:, :3])
    )
    return np.clip(np.rint(512 * along / (scale + 10)), 0, 255).astype(np.uint8).tobytes()


def pack(points: Array, voxel_size: float, origin: Array, frame: str, pull: bool = False) -> bytes:
    """The voxels that the points occupy. Unless `pull`, they unpack to their centres."""
    cells, corner = _cells(points, voxel_size)
    keys = octree.keys_of(cells)
    if len(keys) > MAX_VOXELS:
        raise OptMapError(
            f"the map has {len(keys):,} voxels, above a packed map's limit of {MAX_VOXELS:,}; "
            f"give a voxel size such as {2 * voxel_size:g}"
        )
    levels = list(octree.levels_above(keys))[::-1]
    stream = coder.encode(levels).ljust(math.ceil(len(keys) / VOXELS_A_BYTE), b"\0")
    header = Header(
        depth=len(levels),
        voxels=len(keys),
        stream_bytes=len(stream),
        keys_checksum=zlib.crc32(keys.astype("<i8").data),
        voxel_size=voxel_size,
        origin=tuple(origin.tolist()),
        corner=tuple(corner.tolist()),
        pulls=_pulls(points, cells, corner, keys, voxel_size) if pull else bytes(27),
        frame=frame,
    )
    return wrap(header, stream)
