"""Writing clouds as binary PCD or PLY, and poses as TUM."""

from pathlib import Path

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.files import new_file
from optmap_ros.core.geometry import pose_to_vector
from optmap_ros.core.stamps import SECOND

BYTES_PER_POINT = 16
HEADER_BYTES = 320  # No header is longer, nor a PointCloud2's fields other than its frame id.
_SUFFIXES = (".pcd", ".ply")


def check_cloud_name(path: Path) -> None:
    if path.suffix.lower() not in _SUFFIXES:
        raise OptMapError(f"cannot tell the format of {path.name!r}: end it in .pcd or .ply")


def _pcd_header(count: int, comment: str, coloured: bool) -> str:
    return (
        f"# {comment}\nVERSION 0.7\nFIELDS x y z {'rgb' if coloured else 'intensity'}\n"
        f"SIZE 4 4 4 4\nTYPE F F F F\nCOUNT 1 1 1 1\nWIDTH {count}\nHEIGHT 1\n"
        f"VIEWPOINT 0 0 0 1 0 0 0\nPOINTS {count}\nDATA binary\n"
    )


def _ply_header(count: int, comment: str, coloured: bool) -> str:
    colour = ["uchar red", "uchar green", "uchar blue", "uchar alpha"]  # PCL needs this order.
    names = ["float x", "float y", "float z", *(colour if coloured else ["float intensity"])]
    return (
        f"ply\nformat binary_little_endian 1.0\ncomment {comment}\nelement vertex {count}\n"
        + "".join(f"property {name}\n" for name in names)
        + "end_header\n"
    )


def write_cloud(
    path: Path, points: Array, origin: Array, overwrite: bool = True, coloured: bool = False
) -> None:
    """The fourth column is intensity or, if `coloured`, a packed 0xAARRGGBB."""
    check_cloud_name(path)
    header = _pcd_header if path.suffix.lower() == ".pcd" else _ply_header
    comment = "origin " + " ".join(f"{value:.0f}" for value in origin)
    records = np.ascontiguousarray(points, "<f4").view(np.uint8)
    if coloured and header is _ply_header:
        records = records[:, [*range(12), 14, 13, 12, 15]]
    with new_file(path, overwrite) as stream:
        stream.write(header(len(points), comment, coloured).encode())
        stream.write(records.reshape(-1).data)


def write_tum(path: Path, stamps: Array, poses: Array) -> None:
    with new_file(path) as stream:
        for stamp, vector in zip(stamps.tolist(), pose_to_vector(poses), strict=True):
            seconds, nanoseconds = divmod(abs(stamp), SECOND)
            time = f"{'-' * (stamp < 0)}{seconds}.{nanoseconds:09d}"
            stream.write(" ".join([time, *(f"{value:.9f}" for value in vector)]).encode() + b"\n")
