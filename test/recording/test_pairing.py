import numpy as np
import pytest

from optmap_ros import RejectedScanError
from optmap_ros.recording.pairing import Pairer
from optmap_ros.sources.messages import Cloud, StampedPose

START, TENTH = 1_700_000_000 * 10**9, 10**8


def pose(tenths, x=None):
    turn = (0, 0, np.sin(tenths / 20), np.cos(tenths / 20))
    return StampedPose(START + round(tenths * TENTH), (tenths if x is None else x, 0, 0, *turn))


def cloud(tenths):
    return Cloud(START + round(tenths * TENTH), None), 1, 0.0


@pytest.fixture
def pairer():
    return Pairer(max_gap=1.0, timeout=5.0)


def test_a_cloud_waits_for_its_pose_and_a_pose_for_its_cloud(pairer):
    pairer.add_cloud(*cloud(1))
    pairer.add_pose(pose(0), 0)
    assert pairer.next_pair(0) is None
    for tenths in (1, 2):
        pairer.add_pose(pose(tenths), 0)
    pairer.add_cloud(*cloud(2))
    assert [pairer.next_pair(0).pose[0, 3] for _ in range(2)] == [1, 2]


def test_position_and_rotation_are_interpolated_past_zero_and_repeated_stamps(pairer):
    for message in (pose(0, x=99), pose(0), pose(0)._replace(stamp=0), pose(4)):
        assert pairer.add_pose(message, 0) == 0
    pairer.add_cloud(*cloud(1))
    paired = pairer.next_pair(0).pose
    assert np.allclose([paired[0, 3], paired[1, 0]], [1, np.sin(0.1)])


@pytest.mark.parametrize(("tenths", "reason"), [(-1, "no_pose"), (5, "pose_gap"), (30, "no_pose")])
def test_no_pose_is_made_up(pairer, tenths, reason):
    for message in (pose(0), pose(20)):
        pairer.add_pose(message, 0)
    pairer.add_cloud(*cloud(tenths))
    with pytest.raises(RejectedScanError) as rejection:
        pairer.next_pair(6.0)
    assert rejection.value.reason == reason and len(pairer) == pairer.bytes == 0


def test_after_the_clock_steps_back_each_cloud_gets_a_pose_of_its_own_lap(pairer):
    for tenths in (0, 9, 0):
        pairer.add_cloud(*cloud(tenths))
    steps = [pairer.add_pose(message, 0) for message in (pose(0), pose(9), pose(0, x=50))]
    assert steps == [0, 0, 9 * TENTH]
    assert [pairer.next_pair(0).pose[0, 3] for _ in range(3)] == [0, 9, 50]
