from dataclasses import replace

import numpy as np
import pytest

from optmap_ros import check, optimize
from optmap_ros.core.geometry import pose_from_euler, transform
from optmap_ros.lab.simulation import scenarios, worlds
from optmap_ros.lab.simulation.routes import poses_along, through
from optmap_ros.lab.simulation.scene import Scene
from optmap_ros.lab.simulation.sensors import Sensor
from support import loops
from support.cleaning import poses_of
from support.runs import record

pytestmark = pytest.mark.slow


def stored(folder, scans, degrees):
    frame = pose_from_euler([3, 2, 1], np.radians(degrees))
    return record(folder, loops.reposed(scans, frame @ poses_of(scans)))


def lean_of(store, scans):
    return loops.lean(loops.stored_poses(store), poses_of(scans))


@pytest.fixture(scope="module")
def street():
    return list(replace(scenarios.street(step=3.0), sensor=loops.SENSOR).scans())


@pytest.mark.parametrize("degrees", [(4, 0, 0), (15, -20, 60), (0, 55, 0), (90, 0, 0), (175, 8, 0)])
def test_a_frame_is_levelled_however_it_lies(street, degrees, tmp_path):
    store = stored(tmp_path, street, degrees)
    before = lean_of(store, street)
    assert check(store).ok == (before < 5) and not optimize(store, level=False).moved
    result = optimize(store)
    assert lean_of(store, street) < 0.5 and result.turned == pytest.approx(before, abs=0.5)
    assert not result.warnings and check(store).ok


def hill(slope, houses):
    """A road straight up a slope. The robot leans with it, and the houses do not."""
    route, tilt = through([(0, 0), (45, 0)], 3.0), pose_from_euler([0, 0, 0], [0, -slope, 0])
    scene, rng = Scene(), np.random.default_rng(0)
    corners = transform(tilt, np.array([(-99, -99, 0), (199, -99, 0), (199, 99, 0), (-99, 99, 0)]))
    scene.add_triangles(corners[[[0, 1, 2], [0, 2, 3]]])
    for x in np.arange(-10, 70, 16)[: 9 * houses]:
        for y in (-12, 13):
            scene.add_box((x + rng.uniform(-2, 2), y), (9, 8, 12), base=np.tan(slope) * x - 3)
    return list(scenarios.Run(scene, tilt @ poses_along(route), loops.SENSOR).scans())


@pytest.mark.parametrize(("houses", "degrees"), [(True, 0), (True, 12), (False, 0)])
def test_a_hill_stays_a_hill(houses, degrees, tmp_path):
    scans = hill(np.radians(7), houses)
    store = stored(tmp_path, scans, (0, degrees, 0))
    assert check(store).ok == (degrees == 0) == (optimize(store).moved == 0)
    assert lean_of(store, scans) < 1


def room(height, boxes):
    route = through([(0, 0), (6, 0), (6, 4)], 1.0)
    world = worlds.Builder(route, 5, np.random.default_rng(0))
    world.enclose(height)
    world.boxes(boxes, (0.5, 0.5, 0.6), (1.5, 1, 1.3), gap=0.5)
    return list(scenarios.Run(world.scene, poses_along(route), Sensor(32, 200, (-45, 45))).scans())


def test_a_furnished_room_is_turned_over(tmp_path):
    scans = room(3.5, 2000)
    result = optimize(stored(tmp_path, scans, (180, 0, 0)))
    assert lean_of(tmp_path, scans) < 0.5 and not result.warnings


def test_where_up_is_like_down_it_warns_and_takes_the_users_word(tmp_path):
    scans = room(2.5, 0)
    (warning,) = optimize(stored(tmp_path, scans, (170, 0, 0))).warnings
    assert "--up" in warning and lean_of(tmp_path, scans) > 179
    assert not optimize(tmp_path, up="-z").warnings and lean_of(tmp_path, scans) < 0.5
