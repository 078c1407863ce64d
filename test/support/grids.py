"""Sites made of boxes, the scans of a robot in them, and their grids."""

from contextlib import closing

import numpy as np
from scipy import ndimage

from optmap_ros.core.geometry import pose_from_euler
from optmap_ros.core.limits import DESCRIPTOR_SIZE
from optmap_ros.lab.simulation.scene import Box
from optmap_ros.lab.simulation.sensors import Sensor
from optmap_ros.navigation.occupancy import grid_rows, occupancy_grid
from optmap_ros.store.catalog import Catalog
from optmap_ros.store.packing import ScanRecord
from optmap_ros.store.writer import StoreWriter

UNKNOWN, FREE, OCCUPIED = -1, 0, 100
SPINNER = Sensor(32, 300, (-30, 15))
VLP_16 = Sensor(16, 450, (-15, 15))
MID_360 = Sensor(20, 400, (-7, 52), repeating=False, noise=0.02)
PLANAR = Sensor(1, 720, (0, 0))


def box(x0, y0, z0, x1, y1, z1):
    low, high = np.array([[x0, y0, z0], [x1, y1, z1]], float)
    return Box(tuple((low + high) / 2), tuple(high - low))


def slab(x0, y0, x1, y1, top=0):
    return box(x0, y0, top - 5, x1, y1, top)


def walls(x0, y0, x1, y1, height=3, ceiling=False):
    """Round a rectangle, and from well below its floor."""
    sides = [(x0 - 1, y0, x0, y1), (x1, y0, x1 + 1, y1), (x0, y0 - 1, x1, y0), (x0, y1, x1, y1 + 1)]
    roof = [box(x0, y0, height, x1, y1, height + 1)] * ceiling
    return [slab(*side, height) for side in sides] + roof


def drive(solids, sensor=SPINNER, height=1.0, xs=range(33), y=0.0, turn=(0, 0, 0), start=0):
    """A scan every 0.5 m and 0.5 s along x. `solids` may be a function of the scan's number."""
    rng, scans = np.random.default_rng(start), []
    for number, x in enumerate(xs):
        pose = pose_from_euler([x / 2, y, height], turn)
        rays = sensor.directions(rng)
        present = solids(number) if callable(solids) else solids
        ranges = np.min([box.ranges(pose[:3, 3], rays @ pose[:3, :3].T) for box in present], axis=0)
        ranges += rng.normal(0, sensor.noise, len(ranges))
        met = ranges < sensor.max_range
        points = np.column_stack([rays[met] * ranges[met, None], np.ones(met.sum())])
        scans.append((int((start + 1 + number / 2) * 1e9), points.astype(np.float32), pose))
    return scans


def stored(folder, scans):
    """A store without the network's descriptors or the check, which a grid does not need."""
    descriptor = np.eye(1, DESCRIPTOR_SIZE)[0]
    with closing(StoreWriter(folder)) as writer:
        for stamp, points, pose in scans:
            writer.append(ScanRecord(stamp, pose, points, descriptor, 1, 1, True))
        writer.commit()
    return folder


def grid_of(folder, *visits, **options):
    catalog = Catalog([stored(folder / str(n), scans) for n, scans in enumerate(visits)])
    return occupancy_grid(catalog, grid_rows(catalog, np.arange(len(catalog))), **options)


def cells_at(grid, places, cells=None, outside=UNKNOWN):
    cells = np.pad(grid.cells if cells is None else cells, 1, constant_values=outside)
    at = ((places[..., :2] - grid.corner[:2]) // grid.resolution).astype(int)[..., ::-1] + 1
    return cells[tuple(np.moveaxis(at.clip(0, np.subtract(cells.shape, 1)), -1, 0))]


def within(grid, x0, y0, x1, y1):
    """A row for each y."""
    xs, ys = np.arange(x0 + 0.05, x1, 0.1), np.arange(y0 + 0.05, y1, 0.1)
    return cells_at(grid, np.stack(np.meshgrid(xs, ys), axis=-1))


def has_path(grid, start, end, radius=0.0, through=(FREE,)):
    """For a round robot, which keeps its radius from every occupied cell."""
    steps = np.arange(-int(radius / grid.resolution), int(radius / grid.resolution) + 1)
    body = np.hypot(steps[:, None], steps) * grid.resolution <= radius
    passable = np.isin(grid.cells, through) & ~ndimage.binary_dilation(grid.cells == OCCUPIED, body)
    ends = cells_at(grid, np.array([start[:2], end[:2]], float), ndimage.label(passable)[0], 0)
    return bool(ends[0] and ends[0] == ends[1])
