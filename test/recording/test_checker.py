"""What the check makes of sound runs that look odd, and of faulty odometry."""

import numpy as np
import pytest

from optmap_ros.core.geometry import invert, separation, transform
from support.faults import FLIGHTS, advised_mount, judge, reposed, reset_at, rigid
from support.runs import close_drive
from support.sound_runs import SOUND, corridor, field, scans_of, straight


@pytest.mark.parametrize("name", SOUND)
def test_no_false_alarm(name):
    assert judge(SOUND[name]())[:3] == ([], [], [])


@pytest.mark.parametrize("first", [rigid(), rigid(pitch=10), rigid(yaw=90)])
@pytest.mark.parametrize("unheard", [0, 2])
def test_a_reset_begins_a_new_run(first, unheard):
    scans = reset_at(close_drive(), 70, first)
    assert judge(scans[:70] + scans[70 + unheard :], looks_ahead=False)[:2] == ([], [70])


def test_a_reset_is_seen_where_every_place_looks_the_same():
    for scene in (corridor(), field()):
        level = reposed(scans_of(scene, straight(0.5, 80)), lambda pose, _: rigid(z=-1.2) @ pose)
        assert judge(reset_at(level, 50))[:2] == ([], [50])


def test_a_jump_into_another_frame_begins_a_new_run():
    assert judge(reposed(close_drive(), FLIGHTS["displaced"], 70))[:2] == ([], [70])


@pytest.mark.parametrize("flight", FLIGHTS)
def test_a_flight_is_suspect_and_the_run_goes_on(flight):
    verdict = judge(reposed(close_drive(), FLIGHTS[flight], 60, 80))
    assert set(range(60, 80)) <= set(verdict.suspects) <= set(range(56, 86))
    assert not verdict.new_runs and len(verdict.causes) == 1


def test_a_reset_after_a_divergence_leaves_the_flight_in_the_old_run():
    verdict = judge(reset_at(reposed(close_drive(), FLIGHTS["at random"], 60, 75), 75), False)
    assert verdict[:2] == (list(range(60, 75)), [75])


@pytest.mark.parametrize("wild", [lambda pose, _: rigid(1e5) @ pose, lambda *_: np.eye(4)])
@pytest.mark.parametrize("at", [0, 50, 119])
def test_one_wild_pose_costs_one_scan(wild, at):
    verdict = judge(reposed(close_drive(), wild, at, at + 1))
    assert verdict[:2] == ([at], [])


def test_a_flight_at_the_start_costs_only_the_start():
    verdict = judge(reposed(close_drive(), FLIGHTS["at random"], 1, 12))
    assert set(range(1, 12)) <= set(verdict.suspects) <= set(range(20)) and not verdict.new_runs


def test_a_frozen_odometry_is_suspect():
    scans = close_drive()
    verdict = judge(reposed(scans, lambda *_: scans[60][2], 60, 85))
    assert set(range(63, 85)) <= set(verdict.suspects) and not verdict.new_runs


def test_a_loop_closure_is_only_noted_unless_it_is_undone():
    drifted = reposed(close_drive(), lambda pose, u: rigid(2.5 * u, 2 * u, yaw=u) @ pose, 0, 90)
    verdict = judge(drifted)
    assert verdict[:2] == ([], []) and "loop closure" in verdict.notes[0]
    undone = judge(reposed(close_drive(), lambda pose, _: rigid(2, 3) @ pose, 50, 90))
    assert undone[:2] == (list(range(50, 90)), [])


@pytest.mark.parametrize(
    "mount", [rigid(yaw=90), rigid(1.7), rigid(0.4, 0, 0, 1, 12, 130), rigid(pitch=15)]
)
def test_a_wrong_mount_makes_the_whole_run_suspect_and_is_estimated(mount):
    verdict = judge(reposed(close_drive(), lambda pose, _: pose @ invert(mount)))
    assert verdict[:2] == (list(range(120)), [])
    assert separation(advised_mount(verdict.causes[0]), mount) < 0.15


def test_points_in_centimetres_are_named():
    scans = [(stamp, 100 * points, pose) for stamp, points, pose in close_drive()[:40]]
    assert "centimetres" in judge(scans).causes[0]


def test_points_that_are_in_the_world_are_named():
    scans = [(s, np.c_[transform(pose, p), p[:, 3]], pose) for s, p, pose in close_drive()]
    assert "--cloud-frame world" in judge(scans).causes[0]
