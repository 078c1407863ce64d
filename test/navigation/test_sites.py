"""Grids of awkward robots and sites. The robot drives along y = 0, from x = 0 to 16."""

import tracemalloc

import numpy as np
import pytest

from optmap_ros import OptMapError
from optmap_ros.core.geometry import pose_from_euler
from optmap_ros.lab.simulation.sensors import Sensor
from support.grids import (
    FREE,
    MID_360,
    OCCUPIED,
    PLANAR,
    SPINNER,
    UNKNOWN,
    VLP_16,
    box,
    drive,
    grid_of,
    has_path,
    slab,
    walls,
    within,
)

pytestmark = pytest.mark.slow
WALLS = walls(-4, -7, 20, 7)
HALL = [*WALLS, slab(-4, -7, 20, 7)]
SENSORS = pytest.mark.parametrize(
    ("sensor", "height"),
    [
        pytest.param(VLP_16, 0.5, id="low_rings"),
        pytest.param(MID_360, 0.4, id="dome"),
        pytest.param(VLP_16, 1.0, id="high_rings", marks=pytest.mark.long),
        pytest.param(SPINNER, 1.0, id="low", marks=pytest.mark.long),
        pytest.param(SPINNER, 1.8, id="high", marks=pytest.mark.long),
    ],
)


def in_frame(scans, *angles):
    return [(stamp, p, pose_from_euler([0, 0, 0], angles) @ pose) for stamp, p, pose in scans]


@SENSORS
def test_an_empty_hall_is_free_up_to_its_walls(tmp_path, sensor, height):
    grid = grid_of(tmp_path, drive(HALL, sensor, height))
    assert (within(grid, -3.7, -6.7, 19.7, 6.7) == FREE).mean() > 0.97
    assert not (within(grid, -3.7, -6.7, 19.7, 6.7) == OCCUPIED).any()
    assert grid.warnings == [] and grid.corner[2] == pytest.approx(0, abs=0.03)


@SENSORS
@pytest.mark.parametrize("depth", [pytest.param(0.3, marks=pytest.mark.long), 1.2])
def test_the_edge_of_a_dock_is_a_barrier(tmp_path, sensor, height, depth):
    site = [*WALLS, slab(-4, -2, 20, 7), slab(-4, -7, 20, -2, -depth)]
    grid = grid_of(tmp_path, drive(site, sensor, height))
    assert not (within(grid, -4, -7, 20, -2.2) == FREE).any()
    assert (within(grid, 0, -1.4, 16, 6) == FREE).mean() > 0.98
    assert (within(grid, 0, -3, 16, -1.5) == OCCUPIED).any(axis=0).mean() > 0.95


@SENSORS
def test_a_stairwell_is_fenced_off(tmp_path, sensor, height):
    floor = [slab(-4, -7, 20, 1.5), slab(-4, 3, 20, 7), slab(-4, 0, 7, 4), slab(10, 0, 20, 4)]
    steps = [slab(7 + 0.3 * i, 1.5, 7.3 + 0.3 * i, 3, -0.17 * (i + 1)) for i in range(10)]
    grid = grid_of(tmp_path, drive([*WALLS, *floor, *steps], sensor, height))
    assert not (within(grid, 7.4, 1.7, 9.8, 2.8) == FREE).any()
    assert not has_path(grid, (0, 0), (8.5, 2.25), through=(FREE, UNKNOWN))
    assert has_path(grid, (0, 0), (8.5, 5), radius=0.4)


@SENSORS
@pytest.mark.parametrize("xs", [range(33), [16] * 3], ids=["driving", "standing"])
def test_water_that_returns_nothing_is_not_free(tmp_path, sensor, height, xs):
    banks = [
        box(-30, -2, -0.01, 50, 7, 0),
        box(-30, -20, -0.01, 50, -8, 0),
        box(-30, -21, 0, 50, -20, 9),
    ]
    grid = grid_of(tmp_path, drive(banks, sensor, height, xs))
    assert (within(grid, 4, -8, 12, -2.5) == FREE).mean() < (0.01 if len(xs) > 3 else 0.2)


def test_the_floor_between_the_rings_of_one_scan_is_free(tmp_path):
    grid = grid_of(tmp_path, drive(HALL, VLP_16, 0.8, [16]))
    assert (within(grid, -3.5, -6.5, 19.5, 6.5) == FREE).mean() > 0.97


@pytest.mark.parametrize(("sensor", "height"), [(MID_360, 1.2), (MID_360, 1.8), (PLANAR, 0.2)])
def test_a_sensor_that_never_meets_the_floor_maps_a_furnished_room(tmp_path, sensor, height):
    desk = box(1, 1.2, 0, 3, 2, height - 0.2 * (sensor is MID_360) + 0.1 * (sensor is PLANAR))
    room = [*walls(-2, -2, 6, 2.5, 2.4, ceiling=True), slab(-2, -2, 6, 2.5), desk]
    grid = grid_of(tmp_path, drive(room, sensor, height, np.arange(0, 8, 0.5)))
    assert (within(grid, -1.7, -1.7, 5.7, 0.9) == FREE).all()
    assert (within(grid, -2, -2.2, 6, -1.8) == OCCUPIED).any(axis=0).all()
    assert (within(grid, 1, 1.1, 3, 2) == OCCUPIED).any(axis=0).mean() > 0.8
    assert grid.warnings == [] and "never met the floor" in grid.message


@SENSORS
def test_pallets_are_obstacles_unless_the_height_says_otherwise(tmp_path, sensor, height):
    pallets = [(5, 1.5, 6.2, 2.3), (9, -5, 11.4, -2.6)]
    scans = drive([*HALL, *(slab(*pallet, 0.14) for pallet in pallets)], sensor, height)
    grid = grid_of(tmp_path / "derived", scans)
    for x0, y0, x1, y1 in pallets:
        assert (within(grid, x0, y0, x1, y1) == FREE).mean() < 0.1
        assert not has_path(grid, (0, 0), ((x0 + x1) / 2, (y0 + y1) / 2), 0.15, (FREE, UNKNOWN))
    grid = grid_of(tmp_path / "given", scans, obstacle_height=(0.2, 1.5))
    assert all((within(grid, *pallet) == FREE).mean() > 0.95 for pallet in pallets)


def test_the_top_of_the_obstacles_decides_whether_a_beam_blocks(tmp_path):
    scans = drive([*HALL, box(4, 2, 1.0, 8, 3, 1.3)], height=0.5)
    low, high = (
        grid_of(tmp_path / str(top), scans, obstacle_height=(0.1, top)) for top in (0.8, 2)
    )
    assert (within(low, 4, 2, 8, 3) == FREE).all()
    assert (within(high, 4, 1.9, 8, 3) == OCCUPIED).any(axis=0).all()


def test_rough_ground_raises_the_lowest_obstacle(tmp_path):
    rng, scans = np.random.default_rng(0), drive(HALL)
    for _, points, _ in scans:
        points[:, 2] += rng.normal(0, 0.03, len(points))
    grid = grid_of(tmp_path, scans)
    assert 0.12 < grid.obstacle_height[0] <= 0.25
    assert (within(grid, -3.7, -6.7, 19.7, 6.7) == FREE).mean() > 0.995


@pytest.mark.parametrize("y", [0.0, 3.0], ids=["on_the_first_route", "beside_it"])
def test_a_box_that_is_new_in_the_later_visit_is_an_obstacle(tmp_path, y):
    first = drive(HALL, xs=np.arange(0, 33, 0.5))
    second = drive([*HALL, slab(7, y - 0.6, 8.2, y + 0.6, 1.2)], xs=range(8, 24), y=-2, start=900)
    grid = grid_of(tmp_path, second, first)
    assert (within(grid, 7, y - 0.7, 8.2, y) == OCCUPIED).any(axis=0).all()
    assert not has_path(grid, (0, 0), (7.6, y), radius=0.5)


@SENSORS
def test_a_walker_leaves_no_trail(tmp_path, sensor, height):
    def site(number):
        return [*HALL, slab(18 - 0.6 * number, 1.5, 18.4 - 0.6 * number, 1.9, 1.8)]

    grid = grid_of(tmp_path, drive(site, sensor, height))
    assert (within(grid, 0, 1, 17, 2.5) == OCCUPIED).sum() <= 10


def test_a_second_pass_that_drifted_in_height_makes_no_steps(tmp_path):
    site = [*HALL, slab(5, 2, 6, 3, 0.3)]
    again = drive(site, xs=range(32, -1, -1), y=-1, start=900)
    for _, _, pose in again:
        pose[2, 3] += 0.6
    grid = grid_of(tmp_path, drive(site), again)
    assert (within(grid, -3.7, -6.7, 19.7, 1.7) == FREE).mean() > 0.999
    assert (within(grid, 5, 2, 6, 3) == OCCUPIED).mean() > 0.8


def test_erased_junk_leaves_free_floor(tmp_path):
    scans = drive([*HALL, slab(5, 2, 6, 3, 1.5), slab(10, 2, 11, 3, 1.5)])
    grid = grid_of(tmp_path, scans, erase=[(4.8, 1.8, -1, 6.2, 3.2, 2)])
    assert (within(grid, 4.5, 1.5, 6.5, 3.5) == FREE).all()
    assert (within(grid, 10, 1.9, 11, 2.2) == OCCUPIED).any(axis=0).all()


@pytest.mark.parametrize(
    ("angles", "sensor", "cause"),
    [
        ((0, 0.15, 0), SPINNER, "tilted by 9°"),
        ((0.45, 0, 1), MID_360, "tilted by 26°"),
        ((0, np.pi / 2, 0), SPINNER, "on its side"),
        ((np.pi / 2, 0, 0), SPINNER, "on its side"),
        ((np.pi, 0, 0), SPINNER, "upside down"),
        ((np.pi, 0, 0), Sensor(20, 400, (-52, 7), repeating=False), "upside down"),
    ],
)
def test_a_frame_whose_z_is_not_up_gets_a_warning(tmp_path, angles, sensor, cause):
    grid = grid_of(tmp_path, in_frame(drive(HALL, sensor), *angles))
    assert cause in grid.warnings[0] and "optmap optimize" in grid.warnings[0]


def test_a_grid_with_no_walls_or_no_room_is_doubted(tmp_path):
    (warning,) = grid_of(tmp_path / "field", drive([slab(-99, -99, 99, 99)], xs=range(4))).warnings
    assert "no walls" in warning
    thicket = [
        slab(x, y, x + 0.1, y + 0.1, 0.3)
        for x in np.arange(-2, 4, 0.3)
        for y in np.arange(-2.25, 2.3, 0.3)
    ]
    site = [*walls(-2, -2.3, 4, 2.3), slab(-9, -9, 9, 9), *thicket]
    (warning,) = grid_of(
        tmp_path / "thicket", drive(site, Sensor(32, 200, (-60, 0)), xs=range(4))
    ).warnings
    assert "are occupied" in warning


@pytest.fixture(scope="module")
def two_halls():
    """Ten kilometres apart, along the diagonal."""
    scans = drive(HALL, xs=range(0, 33, 4))
    far = pose_from_euler([7000, 7000, 0], [0, 0, 0])
    return scans + [(stamp + 10**12, points, far @ pose) for stamp, points, pose in scans]


def test_memory_follows_the_mapped_area(tmp_path, two_halls):
    grid_of(tmp_path / "compiled", two_halls[:1])
    tracemalloc.start()
    grid = grid_of(tmp_path, two_halls, resolution=2.0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6 and (within(grid, 7000, 6997, 7016, 7003) == FREE).all()
    assert grid_of(tmp_path / "huge", two_halls, resolution=1000).cells.shape == (9, 9)


def test_an_image_too_large_for_nav2_is_refused_with_a_size_that_fits(tmp_path, two_halls):
    with pytest.raises(OptMapError, match="more than Nav2 could load; give a voxel size of 0.26"):
        grid_of(tmp_path / "all", two_halls, resolution=0.1)
    cropped = grid_of(tmp_path / "one", two_halls, resolution=0.1, crop=(0, -9, -9, 9, 9, 9))
    assert cropped.cells.shape[1] == 90
