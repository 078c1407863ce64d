"""Which format a name asks for, and writing points in it."""

from collections.abc import Sequence
from pathlib import Path

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.files import new_file
from optmap_ros.core.point_fields import PointCloud, PointFields
from optmap_ros.outputs.cloud_files import write_cloud
from optmap_ros.outputs.las import write_las
from optmap_ros.outputs.projection import Projection

LAS_FORMATS = ("las", "laz")
CLOUD_FORMATS = (*LAS_FORMATS, "pcd", "ply")
MAP_FORMATS = ("omap", "yaml", *CLOUD_FORMATS)


def format_of(path: Path, among: Sequence[str] = MAP_FORMATS) -> str:
    name = path.suffix.lower()[1:]
    if name not in among:
        suffixes = f".{', .'.join(among[:-1])} or .{among[-1]}"
        raise OptMapError(f"cannot tell the format of {path.name!r}: end it in {suffixes}")
    return name


def check_crs_format(crs: str, format: str) -> None:
    if crs and format not in LAS_FORMATS:
        raise OptMapError("crs needs a .las or .laz file: no other output can name it")


def write_points(
    path: Path,
    points: Array,
    origin: Array,
    overwrite: bool = True,
    fields: PointFields | None = None,
    projection: Projection | None = None,
) -> None:
    name = format_of(path, CLOUD_FORMATS)
    if name in ("pcd", "ply"):
        write_cloud(path, points, origin, overwrite, fields=fields)
    else:
        with new_file(path, overwrite) as stream:
            write_las(stream, PointCloud(points, fields or {}), origin, name == "laz", projection)
