"""An occupancy grid, and the two files that Nav2's map server reads it from."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.files import new_file

UNKNOWN, FREE, OCCUPIED = -1, 0, 100


@dataclass(frozen=True, eq=False)
class OccupancyGrid:
    cells: Array  # Int8, a row for each y from the lowest: -1 unknown, 0 free, 100 occupied.
    resolution: float
    corner: Array  # The lowest x and y, and the ground's usual z, in true coordinates.
    scans: int
    warnings: list[str]

    @property
    def message(self) -> str:
        height, width = self.cells.shape
        cells = f"{width:,} x {height:,} cells of {self.resolution:g} m"
        return f"an occupancy grid of {cells}, from {self.scans:,} scans"


def write_grid(path: Path, grid: OccupancyGrid, overwrite: bool = True) -> None:
    """The description at `path`, and its image beside it."""
    image = path.with_suffix(".pgm")
    if not overwrite and path.exists():
        raise OptMapError(f"cannot write {path}: File exists")
    shades = np.full(grid.cells.shape, 205, np.uint8)
    shades[grid.cells == FREE], shades[grid.cells == OCCUPIED] = 254, 0
    with new_file(image, overwrite) as stream:
        stream.write("P5\n{1} {0}\n255\n".format(*shades.shape).encode())
        stream.write(shades[::-1].tobytes())
    description = (
        f"image: {json.dumps(image.name, ensure_ascii=False)}\nmode: trinary\n"
        f"resolution: {grid.resolution:.6f}\n"
        f"origin: [{grid.corner[0]:.6f}, {grid.corner[1]:.6f}, 0.0]\n"
        # The grey of 205 is 0.1961 occupied. Above that, free_thresh would make the unknown free.
        "negate: 0\noccupied_thresh: 0.65\nfree_thresh: 0.196\n"
    )
    with new_file(path, overwrite) as stream:
        stream.write(description.encode(errors="surrogateescape"))
