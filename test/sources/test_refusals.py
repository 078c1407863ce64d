"""Inputs that are read with no flag, or refused with a way forward."""

import numpy as np
import pytest
from rosbags.typesys import get_types_from_msg

from optmap_ros import IngestSettings, OptMapError
from optmap_ros.core.geometry import pose_from_euler, pose_to_vector
from optmap_ros.sources.messages import trajectory_of
from optmap_ros.sources.opening import open_source
from optmap_ros.sources.source import SourceOptions
from support.bags import new_bag
from support.runs import write_folder

STEPS = np.arange(6)[:, None] * [1.0, 0.2, 0.01, 0.02, -0.01, 0.3]
POSES, TIMES = pose_from_euler(STEPS[:, :3], STEPS[:, 3:]), 1_700_000_000.5 + np.arange(6)
TUM, KITTI = np.c_[TIMES, pose_to_vector(POSES)], POSES[:, :3].reshape(-1, 12)


@pytest.fixture
def folder(tmp_path):
    points = np.random.default_rng(0).uniform(1, 9, (200, 4)).astype("f4")
    run = write_folder(tmp_path / "run", [(0, points, pose) for pose in POSES])
    (run / "poses.txt").unlink()
    return run


def opened(path, **settings):
    with open_source(path, SourceOptions(), IngestSettings(**settings)) as source:
        return trajectory_of(source.interpretations[0].poses), " ".join(source.notes)


@pytest.mark.parametrize(
    "name",
    ["poses_tum.txt", "lidar_poses.txt", "global_pose.csv", "Trajectory.txt", "gt.txt", "run.tum"]
    + ["groundtruth.txt", "odom_2024.csv", "poses/lidar.txt", "scans/traj_lidar.txt"],
)
def test_one_pose_file_of_a_likely_name_needs_no_flag(folder, name):
    (folder / name).parent.mkdir(exist_ok=True)
    np.savetxt(folder / name, TUM, "%.9f", "," if name.endswith("csv") else " ")
    np.savetxt(folder / "imu.csv", TUM[:, :7])
    (folder / "pose_format.txt").write_text("The poses are the LiDAR's.\n")
    for named in (folder, folder / "scans", folder.parent):
        route, said = opened(named)
        assert np.allclose(route.poses, POSES, atol=1e-6) and name in said


def test_of_one_route_in_several_formats_the_one_with_times_is_taken(folder):
    np.savetxt(folder / "a_poses_kitti.txt", KITTI)
    np.savetxt(folder / "b_poses_wxyz.txt", TUM[:, [1, 2, 3, 7, 4, 5, 6]])
    np.savetxt(folder / "c_poses_tum.txt", TUM, "%.4f")
    assert opened(folder)[0].stamps[1] == 1_700_000_001_500_000_000


def test_different_routes_are_listed(folder):
    np.savetxt(folder / "odom.txt", TUM + [0, 0.5, 0, 0, 0, 0, 0, 0])
    np.savetxt(folder / "lidar_poses.txt", KITTI)
    with pytest.raises(OptMapError, match="--poses: .*lidar_poses.txt, .*odom.txt"):
        opened(folder)


def test_another_log_is_not_taken_for_poses(folder):
    np.savetxt(folder / "imu.csv", TUM[:, :7])
    with pytest.raises(OptMapError, match="give --poses FILE"):
        opened(folder)


COLUMNS = {"index": np.arange(6), "time": TIMES, "speed": np.ones(6), "since": TIMES - TIMES[0]}
COLUMNS |= zip(["x", "y", "z", "roll", "pitch", "yaw"], STEPS.T, strict=True)
COLUMNS |= zip(["qx", "qy", "qz", "qw"], TUM[:, 4:].T, strict=True)


@pytest.mark.parametrize(
    "header",
    [
        "index x y z roll pitch yaw time",
        "index x y z roll pitch yaw since",
        "index x y z roll pitch yaw",
        "x y z roll pitch yaw",
        "x y z qx qy qz qw time",
        "index x y z qx qy qz qw time",
        "time x y z qx qy qz qw speed speed speed speed speed",
    ],
)
def test_columns_that_cannot_be_told_are_read_once_they_are_named(folder, header):
    table = np.column_stack([COLUMNS[name] for name in header.split()])
    np.savetxt(folder / "poses.txt", table, "%.15g")
    with pytest.raises(OptMapError, match="name the columns in a first line"):
        opened(folder)
    np.savetxt(folder / "poses.txt", table, "%.15g", header=header, comments="")
    assert np.allclose(opened(folder)[0].poses, POSES, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("my drive.pcap", "replay_pcap.launch.xml pcap_file:='{}'"),
        ("drive.PCAPNG", "velodyne_driver_node"),
        ("scans/station_1.e57", "e572las -i {} -split_scans"),
    ],
)
def test_a_file_of_another_kind_names_its_converter(tmp_path, name, command):
    (file := tmp_path / name).parent.mkdir(exist_ok=True)
    file.write_bytes(b"\xd4\xc3\xb2\xa1" * 20)
    for named in (file, tmp_path):
        with pytest.raises(OptMapError) as refusal:
            opened(named)
        assert command.format(file) in str(refusal.value)


@pytest.mark.parametrize(
    ("topic", "kind", "command"),
    [
        ("/ouster/lidar_packets", "ouster_sensor_msgs/msg/PacketMsg", "ouster_ros replay.launch"),
        ("/velodyne_packets", "velodyne_msgs/msg/VelodyneScan", "velodyne_transform_node"),
        ("/top/zstd", "point_cloud_interfaces/msg/CompressedPointCloud2", "in/zstd:=/top/zstd"),
    ],
)
def test_a_bag_of_packets_or_compressed_clouds_names_its_converter(tmp_path, topic, kind, command):
    with new_bag(tmp_path / "bag") as bag:
        bag._types.register(get_types_from_msg("uint8 first", kind))
        bag.serialised(topic, kind, 1, b"\0\1\0\0\7")
    for settings in ({}, {"cloud_topic": topic}):
        with pytest.raises(OptMapError, match=command):
            opened(tmp_path / "bag", **settings)
