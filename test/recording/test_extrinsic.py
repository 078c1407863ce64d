"""A mount is estimated whole, and following the advice makes the scans agree."""

import numpy as np
import pytest

from optmap_ros import ingest
from optmap_ros.core.geometry import invert, pose_from_step, separation
from optmap_ros.recording.checking.hand_eye import Motions, calibrate
from support.bags import new_bag
from support.faults import advised_flag, advised_mount, rigid
from support.runs import close_drive

MOUNT = rigid(1.7, -0.4, 0.8, 5, -20, 150)
OPTICAL = rigid(roll=-90, yaw=-90)


def motions(mount, turns, noise=0.0):
    rng = np.random.default_rng(0)
    of_body = pose_from_step(rng.normal(size=(12, 6)) * [*turns, 0.3, 0, 0] + [0, 0, 0, 2, 0, 0])
    of_sensor = invert(mount) @ of_body @ mount @ pose_from_step(rng.normal(0, noise, (12, 6)))
    return Motions(of_body, of_sensor, np.tile(np.diag([3.0, 3, 3, 1, 1, 1]), (12, 1, 1)))


def test_turns_about_every_axis_tell_the_whole_mount_despite_an_outlier():
    given = motions(MOUNT, [0.3, 0.3, 0.3], 0.003)
    given.of_sensor[4] @= rigid(2, 1, yaw=20)
    mount, untold = calibrate(given, np.eye(4))
    assert separation(mount, MOUNT) < 0.08 and not untold.any()


def test_a_level_route_leaves_the_height_as_given():
    mount, untold = calibrate(motions(MOUNT, [0, 0, 0.3]), rigid(z=0.3))
    assert separation(mount, rigid(z=-0.5) @ MOUNT) < 0.01
    assert untold.tolist() == [False] * 5 + [True]


def test_a_straight_route_tells_only_the_heading():
    mount, untold = calibrate(motions(rigid(1.7, yaw=40), [0, 0, 0]), np.eye(4))
    assert separation(mount, rigid(yaw=40)) < 0.01
    assert untold.tolist() == [True, False, False, True, True, True]


def bag_of(path, mount, in_tf=None):
    """With `in_tf`, the poses are in TF, which places the sensor there."""
    with new_bag(path) as bag:
        if in_tf is not None:
            bag.transform("/tf_static", 1, in_tf, "base_link", "lidar")
        for number, (stamp, points, pose) in enumerate(close_drive()):
            if 30 <= number < 90 and number % 2:
                bag.cloud("/points", stamp, points)
            if in_tf is None:
                bag.odometry("/odom", stamp, pose @ invert(mount))
            else:
                bag.transform("/tf", stamp, pose @ invert(mount), "odom", "base_link")
    return path


@pytest.mark.parametrize(
    ("mount", "in_tf", "stated"),
    [
        (rigid(1.7, yaw=180), None, "0 0 0 0 0 3.14"),  # Half a mount.
        (OPTICAL, None, ""),  # A depth camera's axes, under which some other clock fits better.
        (rigid(1.5, yaw=30), rigid(0.3, yaw=30), ""),
    ],
)
def test_following_the_advice_ends_the_warning(tmp_path, mount, in_tf, stated):
    bag = bag_of(tmp_path / "bag", mount, in_tf)
    first = ingest(bag, tmp_path / "first", sensor_pose=stated)
    assert first.suspect == 30 and "clock" not in first.message
    advised = (np.eye(4) if in_tf is None else in_tf) @ advised_mount(first.warnings[0])
    assert separation(advised, mount) < 0.15
    second = ingest(bag, tmp_path / "second", sensor_pose=advised_flag(first.warnings[0]))
    assert second.stored == 30 and not second.warnings
