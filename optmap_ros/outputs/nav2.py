"""An occupancy grid, and the two files that Nav2's map server reads it from."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.files import new_file

UNKNOWN, FREE, OCCUPIED = -1, 0, 100
_SHADES = np.full(256, 205, np.uint8)  # By a cell's value.
_SHADES[[FREE, OCCUPIED]] = 254, 0


@dataclass(frozen=True, eq=False)
class OccupancyGrid:
    cells: Array  # Int8, a row for each y from the lowest: -1 unknown, 0 free, 100 occupied.
    resolution: float
    corner: Array  # The lowest x and y, and the ground's usual z, in true coordinates.
    scans: int
    warnings: list[str]
    # True x y, with a row of NaN wherever the route breaks.
    route: Array = field(default_factory=lambda: np.empty((0, 2)))
    obstacle_height: tuple[float, float] | None = None  # Metres above the ground, on most of it.
    saw_floor: bool = True

    @property
    def message(self) -> str:
        height, width = self.cells.shape
        cells = f"{width:,} x {height:,} cells of {self.resolution:g} m"
        text = f"an occupancy grid of {cells}" + f", from {self.scans:,} scans" * bool(self.scans)
        if not self.saw_floor:
            return f"{text} that never met the floor, so it shows no drops or low obstacles"
        if self.obstacle_height:
            text += ", with obstacles from {:.2f} to {:g} m high".format(*self.obstacle_height)
        return text


def _image_beside(path: Path) -> Path:
    """YAML is Unicode, so it cannot name a file whose name is not. Those bytes become %XX."""
    name = re.sub("[\udc80-\udcff]", lambda byte: f"%{ord(byte[0]) & 255:02X}", path.stem)
    return path.with_name(f"{name}.pgm")


def _quoted(text: str) -> str:
    """YAML has escapes for what it would fold or refuse, and JSON's surrogate pairs are none."""
    plain = (c if c.isprintable() and c not in '"\\' else f"\\U{ord(c):08X}" for c in text)
    return '"{}"'.format("".join(plain))


def write_grid(path: Path, grid: OccupancyGrid, overwrite: bool = True) -> None:
    """The description at `path`, and its image beside it."""
    image = _image_beside(path)
    if not overwrite and path.exists():
        raise OptMapError(f"cannot write {path}: File exists")
    with new_file(image, overwrite) as stream:
        stream.write("P5\n{1} {0}\n255\n".format(*grid.cells.shape).encode())
        for row in grid.cells[::-1]:  # One at a time, since the image may be most of the memory.
            stream.write(_SHADES[row].tobytes())
    description = (
        f"image: {_quoted(image.name)}\nmode: trinary\n"
        f"resolution: {grid.resolution:.6f}\n"
        f"origin: [{grid.corner[0]:.6f}, {grid.corner[1]:.6f}, 0.0]\n"
        # The grey of 205 is 0.1961 occupied. Above that, free_thresh would make the unknown free.
        "negate: 0\noccupied_thresh: 0.65\nfree_thresh: 0.196\n"
    )
    with new_file(path, overwrite) as stream:
        stream.write(description.encode())
