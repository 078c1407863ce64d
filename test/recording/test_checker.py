"""What the check makes of sound runs that look odd, and of faulty odometry."""

from dataclasses import replace

import numpy as np
import pytest

from optmap_ros.core.geometry import invert, separation, transform
from optmap_ros.lab.simulation import routes, scenarios, worlds
from optmap_ros.lab.simulation.scene import Box, Scene
from optmap_ros.lab.simulation.sensors import Sensor
from support.faults import FLIGHTS, advised_mount, judge, reposed, reset_at, rigid
from support.runs import close_drive

SPINNING = Sensor(24, 240, (-22, 18))
NARROW = Sensor(40, 100, (-38, 38), 70, repeating=False, max_range=120)


def straight(step, count):
    return routes.poses_along(routes.through([(0, 0), (step * count, 0)], step))


def scans_of(scene, poses, sensor=SPINNING):
    return list(scenarios.Run(scene, poses, sensor).scans())


def field():
    scene = Scene()
    scene.add_box((0, 0), (2000, 2000, 0.2), base=-0.2)
    return scene


def corridor():
    scene = field()
    for side in (-1.5, 1.5):
        scene.add_box((0, side), (2000, 0.1, 3))
    scene.add_box((0, 0), (2000, 4, 0.1), base=3)
    return scene


def orchard():
    scene = field()
    for x in range(-60, 360, 4):
        for y in (-7.5, -2.5, 2.5, 7.5):
            scene.add_box((x, y), (1.5, 1.5, 2), base=1)
            scene.add_box((x, y), (0.3, 0.3, 1))
    return scene


def lift():
    """Into a cabin, three floors up, and out on a floor that looks the same."""
    way_in = straight(0.3, 40)
    building = worlds.offices(way_in[:, :2, 3], np.random.default_rng(0))
    cabin, (x, y) = Scene(), way_in[-1, :2, 3]
    cabin.add_box((x, y), (2, 2.4, 2.4))
    inside = scans_of(cabin, way_in[[-1] * 40])
    ride = [(points, rigid(z=0.3 * n) @ pose) for n, (_, points, pose) in enumerate(inside)]
    floor = [scan[1:] for scan in scans_of(building, way_in)]
    upstairs = [(points, rigid(z=11.7) @ pose) for points, pose in floor[::-1]]
    return [(n * 10**8, *scan) for n, scan in enumerate(floor + ride + upstairs)]


def parked_in_traffic():
    run, rng = scenarios.drive(step=0.5), np.random.default_rng(0)
    poses = [*run.poses[:20], *[run.poses[20]] * 60, *run.poses[20:40]]
    lorries = [[Box((n - 40, 2.5, 1.8), (12, 2.5, 3.6))] for n in range(100)]
    return [
        (
            n * 10**8,
            run.scene.scan(pose, SPINNING, rng, lorry),
            pose @ rigid(*rng.normal(0, 0.01, 6)),
        )
        for n, (pose, lorry) in enumerate(zip(poses, lorries, strict=True))
    ]


def with_gap(scans, keeps_time=True):
    kept = scans[: len(scans) // 3] + scans[2 * len(scans) // 3 :]
    return kept if keeps_time else [(n * 10**8, *scan[1:]) for n, scan in enumerate(kept)]


def turning_drive(step, sensor):
    run = scenarios.drive(step=step)
    return list(replace(run, poses=run.poses[int(60 / step) :][:70], sensor=sensor).scans())


SOUND = {
    "sparse keyframes": lambda: turning_drive(9.0, SPINNING),
    "a narrow view": lambda: turning_drive(1.0, NARROW),
    "narrow keyframes": lambda: turning_drive(5.0, NARROW),
    "a corridor": lambda: scans_of(corridor(), straight(0.3, 80)),
    "keyframes of a corridor": lambda: scans_of(corridor(), straight(5.0, 40)),
    "a gap in a corridor": lambda: with_gap(scans_of(corridor(), straight(0.5, 120))),
    "an open field": lambda: scans_of(field(), straight(1.0, 60)),
    "a gap in a field": lambda: with_gap(scans_of(field(), straight(1.0, 90)), keeps_time=False),
    "an orchard": lambda: scans_of(orchard(), straight(2.7, 60)),
    "a gap in an orchard": lambda: with_gap(scans_of(orchard(), straight(1.0, 96))),
    "a lift": lift,
    "a parked robot": parked_in_traffic,
    "a gap": lambda: with_gap(close_drive()),
    "a gap with no times": lambda: with_gap(close_drive(), keeps_time=False),
}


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
