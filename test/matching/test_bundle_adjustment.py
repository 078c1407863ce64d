from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from optmap_ros.core.geometry import separation
from optmap_ros.lab.simulation import scenarios
from optmap_ros.lab.simulation.disturbances import CAR, shaken, with_leader
from optmap_ros.lab.simulation.sensors import SENSORS, Sensor
from optmap_ros.matching.bundle_adjustment import bundle_adjust
from optmap_ros.matching.static_points import static_samples
from support.cleaning import poses_of
from support.runs import SMALL_SENSOR

pytestmark = pytest.mark.slow


@cache
def street():
    return list(replace(scenarios.street(step=3.0), sensor=Sensor(32, 256)).scans())


def together(scans, **options):
    poses = poses_of(scans)
    samples = static_samples(lambda: (points for _, points, _ in scans), poses)
    return bundle_adjust(samples, poses, **options)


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
