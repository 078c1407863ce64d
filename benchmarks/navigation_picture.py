"""Draws docs/navigation.png: the grid of a simulated hall."""

import tempfile
from pathlib import Path

import numpy as np

from optmap_ros.outputs.preview import draw_grid
from support.grids import drive, grid_of, slab, walls
from support.runs import ROOT

FLOOR = [slab(-4, -3, 20, 2), slab(-4, 3.5, 20, 7), slab(-4, 0, 11, 4), slab(14, 0, 20, 4)]
STAIRS = [slab(11 + 0.3 * i, 2, 11.3 + 0.3 * i, 3.5, -0.17 * (i + 1)) for i in range(10)]
THINGS = [slab(2, 2, 3.2, 2.8, 0.14), slab(5, 3, 6.2, 3.8, 0.14), slab(8, 5, 8.5, 5.5, 3)]
HALL = [*walls(-4, -7, 20, 7), slab(-4, -7, 20, -3, -1.2), *FLOOR, *STAIRS, *THINGS]

if __name__ == "__main__":
    scans = drive(lambda n: [*HALL, slab(18 - 0.6 * n, -1.6, 18.4 - 0.6 * n, -1.2, 1.8)])
    with tempfile.TemporaryDirectory() as folder:
        draw_grid(ROOT / "docs" / "navigation.png", grid_of(Path(folder), scans), np.zeros(3))
