"""A cloud as square PCD tiles, as Autoware's map loader reads them."""

from pathlib import Path

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.cells import KEY_STEPS
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.files import new_folder
from optmap_ros.outputs.cloud_files import write_cloud

METADATA_FILE = "pointcloud_map_metadata.yaml"
_MOST_TILES = 100_000
_TRUE_WITHIN = 2**18  # Metres within which float32 rounds by under 1 cm. MGRS stays under 100 km.


def check_tile_size(metres: float) -> None:
    if not 1 <= metres <= 1e6 or metres % 1:  # The loader reads each corner as an integer.
        raise OptMapError(f"tiles must be a whole number of metres, at least 1, not {metres:g}")


def write_tiles(folder: Path, points: Array, origin: Array, metres: float) -> list[str]:
    """In true coordinates, as Autoware knows of no origin. Returns a warning if they cannot be."""
    check_tile_size(metres)
    size, warnings = int(metres), []
    if origin.any():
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
            write_cloud(unfinished / name, points[members], origin)
            lines.append(f"{name}: [{x}, {y}]")
        (unfinished / METADATA_FILE).write_text("\n".join(lines) + "\n")
    return warnings
