"""A cloud as square PCD tiles, as Autoware's map loader reads them."""

from pathlib import Path

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.cells import KEY_STEPS
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.files import new_folder
from optmap_ros.core.georeference import HEIGHTS, Georeference
from optmap_ros.core.point_fields import PointFields, rows_of
from optmap_ros.outputs.cloud_files import write_cloud

METADATA_FILE = "pointcloud_map_metadata.yaml"
PROJECTOR_FILE = "map_projector_info.yaml"
_SCALE_FACTOR = 0.9996  # The only one of Autoware's older releases, which ignore the file's.
_BATCH = 1_000_000
_MOST_TILES = 100_000
_TRUE_WITHIN = 2**18  # Metres within which float32 rounds by under 1 cm. MGRS stays under 100 km.


def check_tile_size(metres: float) -> None:
    if not 1 <= metres <= 1e6 or metres % 1:  # The loader reads each corner as an integer.
        raise OptMapError(f"tiles must be a whole number of metres, at least 1, not {metres:g}")


def _projector_info(place: Georeference | None) -> str:
    """Transverse Mercator keeps the map's own axes and has no zones. GNSS works under it."""
    if place is None:
        return "projector_type: Local\n"
    return (
        "projector_type: TransverseMercator\n"
        f"vertical_datum: {'EGM2008' if place.height == 'sea_level' else 'WGS84'}\n"
        f"map_origin:\n  latitude: {place.latitude:.12f}\n  longitude: {place.longitude:.12f}\n"
        f"scale_factor: {_SCALE_FACTOR}\n"
    )


def _projected(points: Array, origin: Array, place: Georeference) -> Array:
    """Autoware ignores an origin's altitude, so z is the altitude itself."""
    crs = (
        f"+proj=tmerc +lat_0={place.latitude:.12f} +lon_0={place.longitude:.12f} "
        f"+k={_SCALE_FACTOR} +datum=WGS84"
    )
    projected = points.copy()
    for batch in np.split(projected, range(_BATCH, len(points), _BATCH)):
        batch[:, :3] = place.to_crs(batch[:, :3] + origin, crs)
    return projected


def write_tiles(
    folder: Path,
    points: Array,
    origin: Array,
    metres: float,
    fields: PointFields | None = None,
    georeference: Georeference | None = None,
) -> list[str]:
    """In true coordinates, as Autoware knows of no origin. Returns a warning if they cannot be."""
    check_tile_size(metres)
    size, warnings = int(metres), []
    if georeference:
        points, origin = _projected(points, origin, georeference), np.zeros(3)
        if georeference.height not in ("ellipsoid", "sea_level"):
            warnings.append(
                f"the tiles' heights are {HEIGHTS[georeference.height]}, but Autoware will take "
                f"them to be {HEIGHTS['ellipsoid']}; check vertical_datum in {PROJECTOR_FILE}"
            )
    elif origin.any():
        if (
            np.abs(np.array([points.min(axis=0), points.max(axis=0)])[:, :3] + origin).max()
            < _TRUE_WITHIN
        ):
            points, origin = points + np.append(origin, 0).astype(np.float32), np.zeros(3)
        else:
            warnings.append(
                "the tiles are relative to {:.0f} {:.0f} {:.0f}, as float32 cannot hold the true "
                "coordinates, but Autoware will take them as true; move the map into the frame of "
                "its lanes with --transform".format(*origin)
            )
    corners = np.floor(points[:, :2].astype(np.float64) / size).astype(np.int64) * size
    keys = corners // size @ KEY_STEPS[1:]
    order = np.argsort(keys, kind="stable")
    borders = np.flatnonzero(np.diff(keys[order])) + 1
    if len(borders) >= _MOST_TILES:
        raise OptMapError(
            f"{len(borders) + 1:,} tiles are above the limit of {_MOST_TILES:,}; make them larger"
        )
    lines = [f"x_resolution: {size}.0", f"y_resolution: {size}.0"]
    with new_folder(folder) as unfinished:
        for members in np.split(order, borders):
            x, y = corners[members[0]]
            name = f"tile_{x}_{y}.pcd"
            own = rows_of(fields or {}, members)
            write_cloud(unfinished / name, points[members], origin, fields=own)
            lines.append(f"{name}: [{x}, {y}]")
        (unfinished / METADATA_FILE).write_text("\n".join(lines) + "\n")
        (unfinished / PROJECTOR_FILE).write_text(_projector_info(georeference))
    return warnings
