"""Inputs that can be read several ways, and what the user is told."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

from optmap_ros import OptMapError, distill, ingest
from optmap_ros.core.geometry import invert, pose_from_vector, pose_to_vector, transform
from optmap_ros.core.stamps import SECOND
from optmap_ros.lab.simulation import scenarios
from optmap_ros.lab.simulation.sensors import Sensor
from optmap_ros.recording.checking import remedies
from support.bags import new_bag
from support.faults import reposed, rigid
from support.runs import close_drive, map_error, tum_lines, write_folder

MOUNT = rigid(0.4, 0.1, 0.6, 0, 12, 30)
CAMERA = rigid(pitch=-90) @ rigid(roll=90)


@pytest.fixture
def run():
    return close_drive()[40:80]


def read_rightly(source, run, said, **options):
    report = ingest(source, source.parent / "store", **options)
    assert report.stored >= len(run) - 1 and not report.warnings and said in report.message
    assert map_error(distill(report.store, 99).points, run) < 0.02


def in_world(run):
    return [(s, np.c_[transform(pose, p), p[:, 3]].astype("f4"), pose) for s, p, pose in run]


def scaled(run, points, poses):
    factors = np.r_[np.ones(3) * points, 1].astype("f4")
    run = reposed(list(run), lambda pose, _: np.c_[pose[:, :3], pose[:, 3] * [*[poses] * 3, 1]])
    return [(stamp, cloud * factors, pose) for stamp, cloud, pose in run]


def w_first(folder, run, with_times=True):
    rows = pose_to_vector(np.array([pose for _, _, pose in run]))[:, [0, 1, 2, 6, 3, 4, 5]]
    np.savetxt(folder / "poses.txt", np.c_[np.arange(len(run)) / 10, rows][:, 1 - with_times :])
    return folder


def test_a_plain_input_gets_no_word(run, tmp_path):
    assert ingest(write_folder(tmp_path / "run", run), tmp_path / "store").notes == []


def test_points_in_the_world(run, tmp_path):
    read_rightly(write_folder(tmp_path / "run", in_world(run)), run, "--cloud-frame world")


def test_inverted_poses(run, tmp_path):
    inverted = reposed(run, lambda pose, _: invert(pose))
    read_rightly(write_folder(tmp_path / "run", inverted), run, "inverted")


@pytest.mark.parametrize("with_times", [True, False])
def test_the_quaternions_order(run, tmp_path, with_times):
    read_rightly(w_first(write_folder(tmp_path / "run", run), run, with_times), run, "w x y z")


def test_an_order_that_nothing_tells_is_asked_for(run, tmp_path):
    with pytest.raises(OptMapError, match="--quaternion-order"):
        ingest(w_first(write_folder(tmp_path / "run", run[:1]), run[:1], False), tmp_path / "store")


def test_camera_poses_with_no_calibration(run, tmp_path):
    cameras = reposed(run, lambda pose, _: CAMERA @ pose @ invert(CAMERA))
    read_rightly(write_folder(tmp_path / "run", cameras), run, "camera")


def test_poses_one_line_off(run, tmp_path):
    late = [(*scan[:2], before[2]) for scan, before in zip(run[1:], run, strict=False)]
    read_rightly(write_folder(tmp_path / "run", late), run[1:], "pose of the next one")


@pytest.mark.parametrize("seconds", [37, -18, 1.3, -0.25, 5000.5])
def test_a_constant_offset_between_clocks(tmp_path, seconds):
    """The scans are every third pose of a longer log, and nothing but they can tell the offset."""
    route = [(stamp + n * SECOND // 2, *rest) for n, (stamp, *rest) in enumerate(close_drive())]
    run = route[6:114:3]
    folder = write_folder(tmp_path / "run", run)
    (folder / "poses.txt").write_text("\n".join(tum_lines(route)))
    (folder / "times.txt").write_text("\n".join(str(s + int(seconds * SECOND)) for s, *_ in run))
    report = ingest(folder, tmp_path / "store")
    result = distill(report.store, 99)
    assert "clock" in report.message and not report.warnings
    assert np.abs(result.stamps_ns - [scan[0] for scan in run]).max() < SECOND // 50


@pytest.mark.parametrize("described", ["base_link", "imu", "lidar"])
def test_which_frame_poses_with_no_child_describe(run, tmp_path, described):
    on_base = {"base_link": np.eye(4), "imu": rigid(-0.3, roll=180), "lidar": MOUNT}
    with new_bag(tmp_path / "bag") as bag:
        for frame in ("imu", "lidar"):
            bag.transform("/tf_static", 1, on_base[frame], "base_link", frame)
        for stamp, points, pose in run:
            bag.cloud("/points", stamp, points)
            bag.pose_stamped("/pose", stamp, pose @ invert(MOUNT) @ on_base[described])
    read_rightly(tmp_path / "bag", run, described)


def test_the_pose_topic_that_fits(run, tmp_path):
    with new_bag(tmp_path / "bag") as bag:
        for stamp, points, pose in run:
            bag.cloud("/points", stamp, points)
            bag.odometry("/lio/odometry", stamp, pose @ rigid(yaw=90))
            bag.odometry("/wheels", stamp, pose)
    read_rightly(tmp_path / "bag", run, "/wheels")


def test_what_the_user_states_stands_with_a_warning(run, tmp_path):
    folder = w_first(write_folder(tmp_path / "order", run), run)
    report = ingest(folder, tmp_path / "store", quaternion_order="xyzw")
    assert report.suspect == len(run) and "--quaternion-order wxyz" in report.warnings[0]
    result = distill(tmp_path / "store", 5)
    assert len(result.stamps) == 5 and "rests on 5 suspect scans" in result.message

    report = ingest(
        write_folder(tmp_path / "run", in_world(run)), tmp_path / "b", cloud_frame="sensor"
    )
    assert "--cloud-frame world" in report.warnings[0]
    assert map_error(distill(tmp_path / "b", 5).points, run) > 1


def test_poses_of_an_optical_frame_in_a_world_with_z_up(run, tmp_path):
    folder = write_folder(tmp_path / "run", reposed(run, lambda pose, _: pose @ invert(CAMERA)))
    read_rightly(folder, run, "camera")
    shutil.rmtree(tmp_path / "store")
    (folder / "calib.txt").write_text(" ".join(["Tr:", *map(str, CAMERA[:3].ravel())]))
    read_rightly(folder, run, "calib.txt")


@pytest.mark.parametrize(
    ("points", "poses", "said"),
    [
        (1000, 1, "points in millimetres"),
        (100, 1, "points in centimetres"),
        (1 / 0.3048, 1, "points in feet"),
        (1, 1000, "poses in millimetres"),
        (1, 100, "poses in centimetres"),
    ],
)
def test_points_or_poses_in_other_units(run, tmp_path, points, poses, said):
    read_rightly(write_folder(tmp_path / "run", scaled(run, points, poses)), run, said)


def test_a_unit_that_points_and_poses_share_is_warned_of(run, tmp_path):
    folder = write_folder(tmp_path / "run", scaled(run, 100, 100))
    assert "--pose-scale" in ingest(folder, tmp_path / "first").warnings[0]
    read_rightly(folder, run, "", point_scale=0.01, pose_scale="0.01")


@pytest.mark.parametrize("scale", ["mm", "0", "-1", "1 1", "1 0 1", "nan", ""])
def test_a_scale_that_is_none_is_refused(tmp_path, scale):
    with pytest.raises(OptMapError, match="--point-scale must be"):
        ingest(tmp_path, tmp_path / "store", point_scale=scale)


def test_left_handed_scans_are_named_with_the_flag_that_mends_them(run, tmp_path):
    folder = write_folder(tmp_path / "run", scaled(run, [1, -1, 1], 1))
    (warning,) = ingest(folder, tmp_path / "first").warnings
    assert "left-handed" in warning and "--point-scale '1 -1 1'" in warning
    read_rightly(folder, run, "", point_scale="1 -1 1")


def test_on_a_level_route_a_mirror_and_a_sensor_that_is_upside_down_are_both_named(tmp_path):
    drive = scenarios.drive(step=1.4)
    weaving = np.array([drive.poses[n] @ rigid(yaw=15 * np.sin(n)) for n in range(24)])
    level = replace(drive, poses=weaving, sensor=Sensor(24, 240, (-22, 18))).scans()
    folder = write_folder(tmp_path / "run", scaled(level, [1, -1, 1], 1))
    (warning,) = ingest(folder, tmp_path / "store").warnings
    assert "left-handed" in warning and "upside down" in warning


def test_the_remedies_for_a_quaternion_read_in_the_wrong_order_undo_it():
    vectors = np.random.default_rng(1).normal(size=(5, 7)) + [5e5, 4e6, 0, 0, 0, 0, 0]
    for order in ([4, 5, 6, 3], [6, 3, 4, 5]):
        misread = pose_from_vector(vectors[:, [0, 1, 2, *order]])
        cured = [remedy.sensor_pose(misread, np.eye(4)) for remedy in remedies.REMEDIES]
        assert sum(np.allclose(pose, pose_from_vector(vectors), 0, 1e-6) for pose in cured) == 1
