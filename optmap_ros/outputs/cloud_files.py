"""Writing clouds as binary PCD or PLY, and poses as TUM."""

from pathlib import Path

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.files import new_file
from optmap_ros.core.geometry import pose_to_vector
from optmap_ros.core.point_fields import PointCloud, PointFields
from optmap_ros.core.stamps import SECOND

_HEADER_BYTES = 320  # No header is longer, nor a PointCloud2's fields other than its frame id.
_SUFFIXES = (".pcd", ".ply")


def check_cloud_name(path: Path) -> None:
    if path.suffix.lower() not in _SUFFIXES:
        raise OptMapError(f"cannot tell the format of {path.name!r}: end it in .pcd or .ply")


def cloud_sizes(fields: PointFields, frame: str) -> tuple[int, int]:
    """Bounds on the bytes of a file's or a PointCloud2's header, and of each point."""
    return _HEADER_BYTES + len(frame.encode()) + 32 * len(fields), 16 + 4 * len(fields)


def _as_pcd(names: list[str], words: Array, comment: str) -> tuple[str, Array]:
    types, count = " ".join("U" if name == "label" else "F" for name in names), len(words)
    return (
        f"# {comment}\nVERSION 0.7\nFIELDS {' '.join(names)}\nSIZE{' 4' * len(names)}\n"
        f"TYPE {types}\nCOUNT{' 1' * len(names)}\nWIDTH {count}\nHEIGHT 1\n"
        f"VIEWPOINT 0 0 0 1 0 0 0\nPOINTS {count}\nDATA binary\n"
    ), words


def _as_ply(names: list[str], words: Array, comment: str) -> tuple[str, Array]:
    lines = [f"{'uint' if name == 'label' else 'float'} {name}" for name in names]
    records = words.view(np.uint8)
    if "rgb" in names:
        place, kept = names.index("rgb"), 3 if "intensity" in names else 4
        channels = [
            "uchar red",
            "uchar green",
            "uchar blue",
            "uchar alpha",
        ]  # PCL needs this order.
        lines[place : place + 1], order = channels[:kept], list(range(records.shape[1]))
        order[4 * place : 4 * place + 4] = [4 * place + byte for byte in (2, 1, 0, 3)[:kept]]
        records = records.take(order, axis=1)
    return (
        f"ply\nformat binary_little_endian 1.0\ncomment {comment}\nelement vertex {len(words)}\n"
        + "".join(f"property {line}\n" for line in lines)
        + "end_header\n"
    ), records


def write_cloud(
    path: Path,
    points: Array,
    origin: Array,
    overwrite: bool = True,
    coloured: bool = False,
    fields: PointFields | None = None,
) -> None:
    """The fourth column is intensity or, if `coloured`, a packed 0xAARRGGBB."""
    check_cloud_name(path)
    names, words = PointCloud(points, fields or {}).packed()
    names[3] = "rgb" if coloured else names[3]
    comment = "origin " + " ".join(f"{value:.0f}" for value in origin)
    header, records = (_as_pcd if path.suffix.lower() == ".pcd" else _as_ply)(names, words, comment)
    with new_file(path, overwrite) as stream:
        stream.write(header.encode())
        stream.write(records.reshape(-1).data)


def write_tum(path: Path, stamps: Array, poses: Array) -> None:
    with new_file(path) as stream:
        for stamp, vector in zip(stamps.tolist(), pose_to_vector(poses), strict=True):
            seconds, nanoseconds = divmod(abs(stamp), SECOND)
            time = f"{'-' * (stamp < 0)}{seconds}.{nanoseconds:09d}"
            stream.write(" ".join([time, *(f"{value:.9f}" for value in vector)]).encode() + b"\n")
