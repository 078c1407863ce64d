"""A walled yard with a ramp, walked through with a swaying sensor behind a passer-by."""

import shutil

import numpy as np
import pytest
from scipy.ndimage import label

from optmap_ros import OptMapError, distill
from optmap_ros.core.geometry import pose_from_euler
from optmap_ros.lab.simulation.scene import Box, Scene
from optmap_ros.lab.simulation.sensors import Sensor
from support.runs import record

pytestmark = pytest.mark.slow
UTM = np.array([500_000.0, 5_400_000.0, 300.0])


def floor_at(x):
    return np.interp(x, [10, 22], [0, 2.4])


def walk():
    scene, rng = Scene(), np.random.default_rng(0)
    for ends in ((0, 10), (10, 22), (22, 30)):
        a, b, c, d = ([x, y, floor_at(x)] for x in ends for y in (-5, 5))
        scene.add_triangles(np.array([[a, b, c], [b, c, d]], float))
    for side in (-1, 1):
        scene.add_box((15, 5.1 * side), (30.4, 0.2, 6))
        scene.add_box((15 + 15.1 * side, 0), (0.2, 10.4, 6))
    scene.add_box((6, 3), (1, 1, 0.45))  # Low, so rays pass over it.
    scene.add_box((16, -3), (0.08, 0.08, 4))  # A pole on the ramp.
    scene.add_box((5, -3), (3, 3, 0.1), base=2.3)  # A roof to walk under.
    scene.add_box((26, 3), (1.5, 1, 0.06), base=3.1)  # A table top, with nothing under it.
    for number, x in enumerate(np.arange(2, 28, 0.5)):
        sway = rng.normal(0, 0.1, 3)
        pose = pose_from_euler([x, 0, floor_at(x) + 1.4 + sway[2]], sway)
        walker = Box((x + 1.5, 1.2, floor_at(x + 1.5) + 0.9), (0.4, 0.4, 1.8))
        points = scene.scan(pose, Sensor(32, 400, (-35, 35)), rng, [walker])
        pose[:3, 3] += UTM
        yield (number + 1) * 10**8, points, pose


@pytest.fixture(scope="module")
def yard(tmp_path_factory):
    return record(tmp_path_factory.mktemp("yard"), walk())


@pytest.fixture(scope="module")
def grid(yard):
    return distill(yard, 2).occupancy_grid


def within(grid, x0, y0, x1, y1, cells=None):
    low, high = np.rint(([[x0, y0], [x1, y1]] + UTM[:2] - grid.corner[:2]) / grid.resolution)
    cells = grid.cells if cells is None else cells
    return cells[int(low[1]) : int(high[1]), int(low[0]) : int(high[0])]


def test_the_ramp_the_walkers_trail_and_the_ground_under_a_roof_are_free(grid):
    assert (within(grid, 1, -2, 26, 2) == 0).all()
    assert (within(grid, 3.5, -4.5, 6.5, -1.5) == 0).all()
    assert grid.warnings == []


def test_a_low_box_a_pole_and_a_table_are_obstacles(grid):
    assert (within(grid, 5.5, 2.5, 6.5, 3.5) == 100).mean() > 0.9
    assert (within(grid, 15.9, -3.1, 16.1, -2.9) == 100).any()
    assert (within(grid, 25.3, 2.5, 26.7, 3.0) == 100).all()  # The half that rays reach well.


def test_the_walls_are_closed(grid):
    regions = label(grid.cells != 100, np.ones((3, 3)))[0]
    inside = regions == within(grid, 2, 0, 3, 1, regions)[0, 0]
    assert not inside[[0, -1]].any() and not inside[:, [0, -1]].any()
    assert inside.sum() * grid.resolution**2 == pytest.approx(290, abs=10)


def test_only_the_scans_and_the_box_that_were_asked_for_count(yard):
    crop = (*(UTM + [4, -9, -9]), *(UTM + [12, 2, 9]))
    grid = distill(yard, 1, windows=[(0, 1.05)], crop=crop, voxel_size=0.2).occupancy_grid
    assert (grid.scans, grid.resolution, grid.cells.shape[1]) == (10, 0.2, 40)
    assert grid.corner == pytest.approx(UTM + [4, -5.2, 0], abs=0.11)


def test_two_storeys_get_a_warning(tmp_path):
    below = list(walk())[:6]
    above = [(s + 10**9, p, pose_from_euler([0, 0, 7], [0, 0, 0]) @ t) for s, p, t in below]
    (warning,) = distill(record(tmp_path, below + above), 1).occupancy_grid.warnings
    assert "above itself" in warning


def test_a_damaged_scan_is_left_out_with_a_warning(yard, tmp_path):
    (points,) = shutil.copytree(yard, tmp_path / "store").glob("points/*")
    points.write_bytes(points.read_bytes()[:-100] + bytes(100))
    grid = distill(tmp_path / "store", 1, method="random", windows=[(4, 9)]).occupancy_grid
    assert grid.warnings == ["1 damaged scans were left out of the occupancy grid"]


@pytest.mark.parametrize("voxel_size", [0.02, 3.0])
def test_one_scan_gives_a_grid_of_any_resolution(yard, voxel_size):
    grid = distill(yard, 1, windows=[(0, 0.15)], voxel_size=voxel_size).occupancy_grid
    assert grid.resolution == voxel_size and (grid.cells == 0).any()


def test_a_crop_box_that_holds_nothing_known_is_refused(yard, tmp_path):
    crop = (*(UTM + [40, -9, -9]), *(UTM + [50, 9, 9]))
    with pytest.raises(OptMapError, match="crop box"):
        distill(yard, 1, crop=crop).save(tmp_path / "map.yaml")
