from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from optmap_ros.core.geometry import invert, pose_from_euler, separation, step_of
from optmap_ros.core.sampling import downsample
from optmap_ros.lab.simulation import scenarios
from optmap_ros.lab.simulation.sensors import Sensor
from optmap_ros.matching.birds_eye import BirdsEyeSearch
from optmap_ros.matching.registration import register
from optmap_ros.matching.submap import Submap
from optmap_ros.matching.view import View
from support.runs import SMALL_SENSOR

OFF = pose_from_euler([0.4, -0.3, 0.1], [0.005, -0.01, 0.03])
HERE = np.eye(4)


@cache
def street():
    return list(replace(scenarios.street(step=3.0), sensor=Sensor(32, 256)).scans())


def submap_of(scans, placement=HERE):
    return Submap.of_scans(
        (downsample(points, 5000), placement @ pose) for _, points, pose in scans
    )


@pytest.mark.parametrize("place", [(0, 0, 0), (512_000, 5_403_000, 300)])
def test_a_scan_is_laid_on_a_submap_within_what_its_information_allows(place):
    (_, points, pose), placement = street()[5], pose_from_euler(place, [0, 0, 0])
    submap = submap_of(street()[::2], placement)
    fit = register(downsample(points, 2000), submap, placement @ pose @ OFF)
    error = step_of(invert(fit.pose) @ placement @ pose)
    assert separation(fit.pose, placement @ pose) < 0.03 and error @ fit.information @ error < 17
    assert fit.inlier_ratio > 0.7 and fit.residual < 0.08 and not fit.is_degenerate
    assert np.sqrt(np.linalg.inv(fit.information).diagonal()[3:]).max() < 0.05


def test_a_wrong_place_fits_worse_and_no_place_not_at_all():
    (_, points, pose), submap = street()[5], submap_of(street()[::2])
    points = downsample(points, 2000)
    wrong = register(points, submap, pose @ pose_from_euler([9, 7, 0], [0, 0, 1]))
    assert wrong.inlier_ratio < 0.7 * register(points, submap, pose).inlier_ratio
    far = Submap(submap.points + 5000)
    for cloud, onto in ((points, far), (points[:0], submap), (points, Submap(points[:0]))):
        fit = register(cloud, onto, pose)
        assert (fit.pose == pose).all() and fit.inlier_ratio == 0 and fit.is_degenerate


@pytest.mark.parametrize(
    ("walls", "left", "rank"), [(True, [0.4, 0, 0], 5), (False, [0.4, -0.3, 0], 3)]
)
def test_what_the_surfaces_do_not_pin_stays_as_guessed_and_has_no_information(walls, left, rank):
    scans = list(replace(scenarios.corridor(1.0, walls), sensor=SMALL_SENSOR).scans())
    _, points, pose = scans[5]
    fit = register(downsample(points, 2000), submap_of(scans[::2]), pose @ OFF)
    assert fit.pose[:3, 3] - pose[:3, 3] == pytest.approx(left, abs=0.05)
    assert fit.is_degenerate and np.linalg.matrix_rank(fit.information, 1e-3) == rank


def test_the_inliers_of_a_wall_reach_between_its_points_but_not_off_it():
    y, z = np.mgrid[-3:3:0.4, -3:3:0.4].reshape(2, -1)
    wall = Submap(np.column_stack([0 * y, y, z]), pose_from_euler([5, 0, 0], [0, 0, 0]))
    points = np.array([[5.1, 0.0, 0.0], [5.25, 0.2, 0.2], [5.0, 9.0, 0.0]])
    assert wall.inliers(points, HERE).tolist() == [True, False, False]


@pytest.mark.parametrize("yaw", [0.0, 2.0, -2.9])
def test_the_birds_eye_search_needs_no_guess(yaw):
    run = replace(scenarios.street(step=3.0), sensor=Sensor(32, 256))
    motion = pose_from_euler([3.0, -1.0, 0.3], [0.1, -0.05, yaw])
    poses = np.array([run.poses[4], run.poses[4] @ motion])
    stored, view = (View(points) for _, points, _ in replace(run, poses=poses).scans())
    (best, found), (second, _) = BirdsEyeSearch(view).guesses(stored, 2)
    assert separation(found, motion) < 1.5 and best > second
