from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from optmap_ros.core.geometry import pose_from_euler, separation
from optmap_ros.lab.simulation import scenarios
from optmap_ros.lab.simulation.disturbances import CAR, shaken, with_leader
from optmap_ros.lab.simulation.sensors import SENSORS, Sensor
from optmap_ros.matching.registration import WEAK, register, register_together
from optmap_ros.matching.samples import steady_samples
from support.cleaning import poses_of
from support.runs import SMALL_SENSOR, world_points

pytestmark = pytest.mark.slow
OFF = pose_from_euler([0.4, -0.3, 0.1], [0.005, -0.01, 0.03])


@cache
def street():
    return list(replace(scenarios.street(step=3.0), sensor=Sensor(32, 256)).scans())


def together(scans, **options):
    poses = poses_of(scans)
    samples = steady_samples(lambda: (points for _, points, _ in scans), poses)
    return register_together(samples, poses, **options)


@pytest.mark.parametrize("place", [(0, 0, 0), (512_000, 5_403_000, 300)])
def test_a_scan_is_laid_on_a_map(place):
    (_, points, pose), placement = street()[5], pose_from_euler(place, [0, 0, 0])
    fixed = world_points(street()[::2]) + place
    fit = register(points, fixed, placement @ pose @ OFF)
    assert separation(fit.pose, placement @ pose) < 0.03
    assert fit.overlap > 0.7 and fit.error < 0.03 and fit.constraint > WEAK


def test_a_wrong_place_fits_worse_and_no_place_not_at_all():
    (_, points, pose), fixed = street()[5], world_points(street()[::2])
    wrong = register(points, fixed, pose @ pose_from_euler([9, 7, 0], [0, 0, 1]))
    assert wrong.overlap < 0.7 * register(points, fixed, pose).overlap
    for cloud, onto in ((points, fixed + 5000), (points[:0], fixed), (points, fixed[:0])):
        fit = register(cloud, onto, pose)
        assert (fit.pose == pose).all() and (fit.overlap, fit.constraint) == (0, 0)


def test_a_corridor_pins_all_but_its_length_and_says_so():
    scans = list(replace(scenarios.corridor(1.0), sensor=SMALL_SENSOR).scans())
    _, points, pose = scans[5]
    fit = register(points, world_points(scans[::2]), pose @ OFF)
    assert fit.pose[:3, 3] - pose[:3, 3] == pytest.approx([0.4, 0, 0], abs=0.05)
    assert fit.constraint < WEAK


def test_shaken_scans_come_to_stiff_ones():
    scans, stiffness = shaken(street()), np.ones(len(street()))
    scans[::2], stiffness[::2] = street()[::2], 1000
    assert separation(together(scans, stiffness=stiffness), poses_of(street())).max() < 0.03


@pytest.mark.parametrize(
    ("walls", "sensor"), [(True, replace(SENSORS["avia"], columns=200)), (False, SMALL_SENSOR)]
)
def test_nothing_slides_along_a_corridor_or_a_field_behind_a_car(walls, sensor):
    run = replace(scenarios.corridor(walls=walls), sensor=sensor)
    scans = with_leader(list(run.scans()), CAR, 7.0)
    assert np.abs(together(scans) - run.poses)[:, :3, 3].max() < 0.1


def test_the_faces_of_a_thin_wall_stay_apart():
    run = replace(scenarios.thin_wall(step=4.0), sensor=Sensor(32, 256))
    assert np.abs(together(list(run.scans())) - run.poses)[:, :3, 3].max() < 0.025
