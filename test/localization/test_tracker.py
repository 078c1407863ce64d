"""The tracker's states. Whatever happens, a pose that is reported as tracked is right."""

from dataclasses import replace

import numpy as np
import pytest

from optmap_ros.core.geometry import invert, pose_from_euler, step_of
from optmap_ros.lab.simulation import scenarios
from optmap_ros.lab.simulation.sensors import Sensor
from optmap_ros.localization.reference import open_map
from optmap_ros.localization.tracker import Tracker
from support import places
from support.runs import with_yaw_drift
from support.tracking import again, as_cloud, drive, errors

SENSOR = Sensor(24, 240, (-22, 18))


def map_of(folder, scans):
    return open_map(as_cloud(folder / "map.pcd", scans))


def assert_right(estimates, scans, within=0.15):
    assert not (errors(estimates, scans) > within).any()


def states(estimates):
    return "".join(estimate.state.name[0] for estimate in estimates)


@pytest.fixture(scope="module")
def town():
    run = scenarios.drive(step=2.0)
    return replace(run, poses=run.poses[:110], sensor=SENSOR)


@pytest.fixture(scope="module")
def visit(town):
    return again(town)


@pytest.fixture(scope="module")
def reference(tmp_path_factory, town):
    """The first 100 m."""
    return map_of(tmp_path_factory.mktemp("town"), replace(town, poses=town.poses[:50:3]).scans())


def test_it_starts_anywhere_and_its_covariance_is_honest(reference, visit):
    scans = visit[20:40]
    drifting = [places.ELSEWHERE @ pose for _, _, pose in with_yaw_drift(scans, 0.01)]
    estimates = drive(Tracker(reference), scans, drifting)
    assert states(estimates).endswith("T" * 18) and np.nanmedian(errors(estimates, scans)) < 0.05
    for found, (_, _, true), odometry in list(zip(estimates, scans, drifting, strict=True))[2:]:
        error = np.r_[step_of(found.pose @ invert(true))[:3], (found.pose - true)[:3, 3]]
        assert error @ np.linalg.solve(found.covariance, error) < 22  # 99.9% of chi-squared.
        assert np.diag(found.covariance)[3:].max() < 0.15**2
        assert np.allclose(found.correction @ odometry, found.pose)


@pytest.mark.parametrize("event", ["carried", "reset", "carried under a cloth"])
def test_it_recovers_by_itself(reference, visit, event):
    scans = [*visit[5:10], *visit[10 if event == "reset" else 35 :][:6]]
    odometry = np.array([pose for _, _, pose in scans])
    odometry[5:] = (
        (np.eye(4) if event == "reset" else odometry[4]) @ invert(odometry[5]) @ odometry[5:]
    )
    if "cloth" in event:
        scans[5] = (scans[5][0], scans[5][1][:30] / 100, scans[5][2])
    estimates = drive(Tracker(reference), scans, odometry)
    assert_right(estimates, scans)
    assert states(estimates)[4] == "T" and states(estimates).endswith("TTT")


@pytest.mark.long
def test_off_the_map_it_goes_on_by_odometry_and_finds_the_way_back(reference, visit):
    way = [*visit[44:100:2], *visit[100:42:-2]]
    scans = [(visit[0][0] + n * 10**8, *scan[1:]) for n, scan in enumerate(way)]
    drifting = [pose for _, _, pose in with_yaw_drift(scans, 0.001)]
    estimates = drive(Tracker(reference), scans, drifting)
    assert_right(estimates, scans, 0.5)
    assert states(estimates)[28] == "O" and states(estimates).endswith("TTTT")
    assert "S" not in states(estimates)[2:]
    lost, true = estimates[35], scans[35][2]
    assert np.linalg.norm((lost.pose - true)[:3, 3]) < 3 * np.trace(lost.covariance[3:, 3:]) ** 0.5


def test_another_town_is_never_tracked_even_on_the_users_word(reference):
    scans = list(replace(scenarios.street(step=8.0, seed=8), sensor=SENSOR).scans())
    tracker = Tracker(reference)
    assert states(drive(tracker, scans[:3])) == "SSS"
    tracker.set_pose(scans[3][2])
    assert "T" not in states(drive(tracker, scans[3:]))


def test_a_wrong_initial_pose_gives_way_to_the_scans(reference, visit):
    tracker, scans = Tracker(reference), visit[10:16]
    tracker.set_pose(visit[22][2])
    estimates = drive(tracker, scans)
    assert_right(estimates, scans)
    assert states(estimates).endswith("TT")


def test_an_initial_pose_may_be_rough_and_lack_its_height(reference, visit):
    tracker, scans = Tracker(reference), visit[30:33]
    tracker.set_pose(scans[0][2] @ pose_from_euler([3, -2, -9], [0, 0, 0.5]), knows_height=False)
    estimates = drive(tracker, scans)
    assert states(estimates) == "TTT"
    assert_right(estimates, scans)


def test_a_corridor_corrects_only_across_itself_and_is_not_tracked_for_ever(tmp_path):
    run = replace(scenarios.corridor(), sensor=SENSOR)
    along = pose_from_euler(np.outer(np.arange(-30, 70, 2), [1, 0, 0]), np.zeros((50, 3)))
    run = replace(run, poses=along @ run.poses[0])
    tracker, scans = Tracker(map_of(tmp_path, run.scans())), again(run)[15:35]
    assert states(drive(tracker, scans[:1])) == "S"
    tracker.set_pose(scans[0][2])
    slips = np.outer(np.arange(20), [0.02, 0.05, 0])
    odometry = pose_from_euler(slips, np.zeros((20, 3))) @ [pose for _, _, pose in scans]
    estimates = drive(tracker, scans, odometry)
    assert states(estimates).startswith("TTTT") and states(estimates).endswith("OO")
    off, spread = (
        (estimates[-1].pose - scans[-1][2])[:3, 3],
        np.diag(estimates[-1].covariance) ** 0.5,
    )
    assert np.allclose(off, [slips[-1, 0], 0, 0], atol=0.1)
    assert spread[3] > 0.6 > 0.1 > spread[4]


@pytest.mark.long
@pytest.mark.parametrize(("unevenness", "sensor"), [(0.1, "os1_32"), (0.0, "vlp16")])
def test_no_row_of_an_orchard_is_taken_for_another(tmp_path, unevenness, sensor):
    reference = map_of(tmp_path, list(places.orchard([1, 2], unevenness, sensor).scans())[::2])
    first, second, unmapped = (again(places.orchard([n], unevenness, sensor)) for n in (1, 2, 5))
    assert_right(drive(Tracker(reference), unmapped[:6]), unmapped[:6])
    carried = [*first[:12], *second[12:26]]  # To the next row, which the odometry does not notice.
    estimates = drive(Tracker(reference), carried, [pose for _, _, pose in first[:26]])
    assert_right(estimates, carried)
    assert states(estimates)[11] == states(estimates)[-1] == "T"


@pytest.mark.long
@pytest.mark.parametrize("mapped", [[0], [0, 1]])
def test_no_floor_is_taken_for_another(tmp_path, mapped):
    floors = (places.upstairs(list(places.floor(n).scans())[::2], n) for n in mapped)
    reference = map_of(tmp_path, [scan for floor in floors for scan in floor])
    ground, first, third = (places.upstairs(again(places.floor(n), 0.1), n) for n in (0, 1, 3))
    assert "T" not in states(drive(Tracker(reference), third[:30]))
    carried = [*ground[:45], *first[45:60]]
    estimates = drive(Tracker(reference), carried, [pose for _, _, pose in ground[:60]])
    assert_right(estimates, carried)
    assert states(estimates)[44] == "T" and (states(estimates)[-1] == "T") == (1 in mapped)
