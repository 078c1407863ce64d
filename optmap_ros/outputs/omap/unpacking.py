"""From the bytes of a packed map, or any first part of them, to points."""

import os
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.files import PathLike, user_path
from optmap_ros.core.point_fields import PointCloud
from optmap_ros.outputs.formats import write_points
from optmap_ros.outputs.omap import octree
from optmap_ros.outputs.omap.coder import Decoder
from optmap_ros.outputs.omap.container import MAGIC, MAX_FILE_BYTES, VOXELS_A_BYTE, Header, unwrap
from optmap_ros.outputs.open3d_cloud import open3d_cloud


@dataclass(frozen=True, eq=False)
class UnpackedMap:
    points: Array  # Float32 x y z and an intensity of 0, relative to `origin`.
    origin: Array
    frame: str
    voxel_size: float  # Of the coarsest part.
    share: float  # Of the whole map's bytes, that were there.

    @property
    def cut_short(self) -> bool:
        return self.share < 1

    @property
    def message(self) -> str:
        message = f"{len(self.points):,} points, in voxels of {self.voxel_size:.3g} m"
        if self.cut_short:
            message += f"; cut short at {int(100 * self.share)}%, so the site is whole but coarser"
        if self.origin.any():
            message += "; points are relative to the origin {:.0f} {:.0f} {:.0f}".format(
                *self.origin
            )
        return message

    def summary(self) -> dict[str, Any]:
        names = ("frame", "voxel_size", "cut_short", "share", "message")
        return {
            "points": len(self.points),
            "origin": self.origin.tolist(),
            **{name: getattr(self, name) for name in names},
        }

    def to_open3d(self) -> Any:
        """An open3d.geometry.PointCloud in true coordinates."""
        return open3d_cloud(PointCloud(self.points), self.origin)

    def save(self, path: PathLike, overwrite: bool = True) -> None:
        """As .pcd, .ply, .las or .laz."""
        write_points(user_path(path), self.points, self.origin, overwrite)


def node_points(header: Header, keys: Array, height: int) -> Array:
    """A point for each node that lies `height` levels above the voxels."""
    sums, points = octree.neighbour_sums(keys), np.zeros((len(keys), 4), np.float32)
    pulls = np.frombuffer(header.pulls, np.uint8).astype(np.int16)[sums[:, 3]]
    for axis in range(3):
        within = 0.5 + np.clip(pulls * sums[:, axis], -230, 230) / 512
        cells = (octree.cells_along(keys, axis) + within) * 2**height + header.corner[axis]
        points[:, axis] = cells * header.voxel_size
    return points


def _decode(header: Header, stream: bytes) -> tuple[Array, int]:
    """The points, and how many levels above the voxels the coarsest of them lie."""
    decoder, keys = Decoder(stream), np.zeros(1, np.int64)
    for height in range(header.depth, 0, -1):
        occupancy = decoder.occupancy(keys)
        done, count = len(occupancy), octree.count_children(occupancy)
        if count > header.voxels or (done < len(keys) and len(stream) == header.stream_bytes):
            break
        if count > VOXELS_A_BYTE * len(stream):  # Denser than a whole stream: wait for more.
            return node_points(header, keys, height), height
        children = octree.children_of(keys[:done], occupancy)
        if done < len(keys):
            parts = (
                node_points(header, children, height - 1),
                node_points(header, keys, height)[done:],
            )
            return np.concatenate(parts), height
        keys = children
    else:
        if (len(keys), zlib.crc32(keys.astype("<i8").data)) == (
            header.voxels,
            header.keys_checksum,
        ):
            return node_points(header, keys, 0), 0
    raise OptMapError("it is damaged: it does not unpack to the map that its header describes")


def unpack_bytes(data: bytes) -> UnpackedMap:
    header, stream = unwrap(data)
    points, height = _decode(header, stream)
    size, share = header.voxel_size * 2**height, len(stream) / header.stream_bytes
    return UnpackedMap(points, np.array(header.origin), header.frame, size, share)


def unpack(source: PathLike | bytes) -> UnpackedMap:
    """Read a .omap file, or its bytes. Any first part gives the whole site, coarser."""
    name = "the packed map" if isinstance(source, bytes) else os.fspath(source)
    try:
        if isinstance(source, bytes):
            return unpack_bytes(source)
        with open(user_path(source), "rb") as stream:
            start = stream.read(4)  # A large file of another kind is not read on.
            return unpack_bytes(start + stream.read(MAX_FILE_BYTES * (start == MAGIC)))
    except OSError as error:
        raise OptMapError(f"cannot read {name}: {error.strerror}") from error
    except OptMapError as error:
        raise OptMapError(f"cannot unpack {name}: {error}") from error
