"""Detecting one jump, and telling what it was, against known answers."""

from functools import cache

import numpy as np
import pytest

from optmap_ros.core.geometry import LEVER, invert
from optmap_ros.core.points import measured_points
from optmap_ros.matching.agreement import sketch
from optmap_ros.recording.checking.jumps import Jump, detect_jump
from optmap_ros.recording.checking.recovery import Outcome, Recovery
from optmap_ros.recording.checking.run_statistics import RunStatistics
from optmap_ros.recording.checking.track import Observation, Track
from optmap_ros.recording.checking.tracking import Tracking
from optmap_ros.recording.scan import Scan
from support.faults import rigid
from support.runs import close_drive

SAME, NEXT = np.eye(4), 30  # The first scan that is not yet trusted.


def scan(number, frame=SAME):
    stamp, points, pose = close_drive()[number]
    return Scan(stamp, measured_points(points), frame @ pose, np.eye(4))


@cache
def sketched(number):
    return sketch(scan(number).points)


def seen(number, frame=SAME):
    return Observation.of(scan(number, frame), sketched(number))


@pytest.fixture
def trusted():
    state, stats = Tracking(Track(seen(0))), RunStatistics(seen(0))
    for number in range(1, NEXT):
        state.trust(seen(number), state.track.score(seen(number)), stats)
    return state, stats


def jump_to(current, state, stats, **options):
    return detect_jump(current, state.track.score(current), state.track, stats, **options)


def recovery(state, stats, frame, start=NEXT):
    jump = jump_to(seen(start, frame), state, stats)
    found = Recovery(state, stats, jump, seen(start, frame), [scan(start, frame)])
    return carried_on(found, stats, frame, start)


def carried_on(found, stats, frame, start):
    while not found.is_confirmed:
        current = seen(start + found.track.length, frame)
        found.track.add(current, found.track.score(current), stats.inlier_ratio)
        found.held.append(scan(start + found.track.length - 1, frame))
    return found


def test_the_runs_pace_is_learnt(trusted):
    assert trusted[1].step == pytest.approx(0.7, abs=0.01)
    assert trusted[1].path == pytest.approx(0.7 * (NEXT - 1), abs=0.3)


@pytest.mark.parametrize(("number", "frame"), [(NEXT, SAME), (NEXT + 9, SAME), (NEXT, rigid(0.2))])
def test_a_step_a_silence_and_a_small_error_are_no_jump(trusted, number, frame):
    assert jump_to(seen(number, frame), *trusted) is None


@pytest.mark.parametrize("shift", [(0, 0, 2), (3, -4, 0), (300, 0, 0)])
def test_a_jump_is_proven_and_measured(trusted, shift):
    jump = jump_to(seen(NEXT, rigid(*shift)), *trusted)
    assert jump.is_proven and jump.offset == pytest.approx([*shift, 0, 0, 0], abs=0.5)
    assert jump.is_gentle == (shift == (0, 0, 2))


def test_a_turn_on_the_spot_is_a_jump(trusted):
    turned = seen(NEXT)._replace(pose=seen(NEXT).pose @ rigid(yaw=40))
    assert jump_to(turned, *trusted).offset[5] == pytest.approx(LEVER * np.radians(40), abs=0.5)


def test_a_scan_of_another_place_is_a_jump_only_if_its_pose_is_wild(trusted):
    elsewhere = seen(110)._replace(stamp=seen(NEXT).stamp)
    assert not jump_to(elsewhere, *trusted).is_proven
    near = seen(NEXT, rigid(3))._replace(sketch=elsewhere.sketch)
    assert jump_to(near, *trusted) is None
    assert not jump_to(near, *trusted, needs_proof=False).is_proven


def test_only_the_reverse_undoes_a_jump():
    out, back, aside = (Jump(True, np.r_[x, y, 0, 0, 0, 0]) for x, y in ((4, 0), (-3.5, 0), (0, 4)))
    assert back.undoes(out) and not aside.undoes(out) and not out.undoes(out)


@pytest.mark.parametrize(
    ("frame", "outcome"),
    [
        (rigid(2, 3), Outcome.SAME_FRAME),
        (rigid(60, -40), Outcome.OTHER_FRAME),
        (None, Outcome.RESET),
    ],
)
def test_what_one_jump_was(trusted, frame, outcome):
    found = recovery(*trusted, invert(seen(NEXT).pose) if frame is None else frame)
    assert len(found.held) == 8 and found.outcome(lambda _: []) is outcome


def test_a_jump_is_waited_out_if_later_poses_come_back(trusted):
    later = [seen(n, rigid(60, -40) if n < 50 else SAME) for n in range(NEXT + 8, 60)]
    found = recovery(*trusted, rigid(60, -40))
    assert found.outcome(lambda _: [(s.stamp, s.position) for s in later]) is Outcome.STILL_AWAY


def test_a_loop_closure_that_is_undone_was_a_glitch(trusted):
    stats = trusted[1]
    state, doubts = recovery(*trusted, rigid(2, 3)).resume()
    assert not doubts and state.earlier.start == seen(NEXT).stamp
    assert recovery(state, stats, SAME, NEXT + 8).outcome(lambda _: []) is Outcome.GLITCH


def test_after_a_divergence_its_scans_are_suspect_and_more_must_agree(trusted):
    found, back = recovery(*trusted, rigid(60, -40)), NEXT + 8
    doubt, *given_up = found.give_up(leader="")
    assert doubt[:2] == (seen(NEXT).stamp, seen(back - 1).stamp) and len(given_up) == 8
    found.jump_again(Jump(True, np.r_[-60, 40, 0, 0, 0, 0]), seen(back), [scan(back)])
    assert len(carried_on(found, trusted[1], SAME, back).held) == 20
    assert found.outcome(lambda _: []) is Outcome.SAME_FRAME
