"""Each odometry package, imitated: its topics, frames, stamps, rates, layout and QoS."""

import time
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Odometry, Path
from sensor_msgs.msg import PointCloud2

from optmap_ros import distill
from optmap_ros.core.geometry import blend, invert, pose_from_euler, transform
from optmap_ros.core.stamps import SECOND
from optmap_ros.lab.simulation import scenarios
from optmap_ros.lab.simulation.sensors import SENSORS
from optmap_ros.sources.poses.kiss_odometry import KissOdometry
from support.layouts import laid_out
from support.ros import BEST_EFFORT, cloud, header, odometry
from support.runs import SMALL_SENSOR, map_error, with_yaw_drift

MOUNT = pose_from_euler([0.4, -0.1, 0.7], [0, 0.3, 1.0])


@cache
def slow_drive():
    """30 scans round a corner, half a metre apart."""
    run = scenarios.drive(step=0.5)
    return list(replace(run, sensor=SMALL_SENSOR, poses=run.poses[180:210]).scans())


def in_frame(pose, points):
    return np.column_stack([transform(pose, points), points[:, 3]])


def pose_stamped(stamp, pose):
    return PoseStamped(header=header(stamp, "odom"), pose=odometry(stamp, pose).pose.pose)


@pytest.fixture
def recorder(ros, tmp_path):
    return lambda **parameters: ros.start("recorder", store=tmp_path / "store", **parameters)


@pytest.fixture
def stored(tmp_path):
    return lambda: distill(tmp_path / "store", 1000)


@pytest.mark.parametrize(
    ("preset", "topics", "frames", "depth"),
    [
        ("kiss_icp", ("/kiss/frame", "/kiss/odometry"), ("odom_lidar", "os_lidar"), 1),
        ("fast_lio", ("/cloud_registered_body", "/Odometry"), ("camera_init", "body"), 20),
        ("glim", ("/glim_ros/points", "/glim_ros/odom"), ("odom", "imu"), 10),
    ],
)
def test_body_frame_clouds_with_a_pose_each(ros, recorder, stored, preset, topics, frames, depth):
    node, scans = recorder(preset=preset), slow_drive()
    clouds = ros.publisher(PointCloud2, topics[0], depth)
    poses = ros.publisher(Odometry, topics[1], depth)
    mount = np.eye(4) if preset == "kiss_icp" else MOUNT
    for stamp, points, pose in scans:
        poses.publish(odometry(stamp, pose @ invert(mount), *frames))
        clouds.publish(laid_out(in_frame(mount, points), preset, header(stamp, frames[1])))
        time.sleep(0.1)
    node.wait_for_counts(stored=30, dropped=0)
    assert stored().frame == frames[0] and map_error(stored().points, scans) < 0.005


def test_dlio(ros, recorder, stored):
    node, scans = recorder(preset="dlio"), slow_drive()
    clouds = ros.publisher(PointCloud2, "/dlio/odom_node/pointcloud/deskewed", 1)
    poses = ros.publisher(Odometry, "/dlio/odom_node/odom", 1)
    for _ in range(3):
        poses.publish(odometry(0, np.eye(4), child="base_link"))
    for (stamp, points, pose), (_, _, following) in zip(scans, scans[1:], strict=False):
        for tick in (0, 1, 2, 3, 3, 5, 6, 7, 8, 9):  # At 100 Hz, and never at a scan's stamp.
            share = (tick + 0.3) / 10
            at = stamp + round(share * scenarios.PERIOD)
            poses.publish(odometry(at, blend(pose, following, share), child="base_link"))
            time.sleep(0.01)
        if stamp != scans[0][0]:
            world = in_frame(pose, points)
            clouds.publish(laid_out(world, "dlio", header(stamp, "odom"), height=len(world)))
    node.wait_for_counts(stored=28, dropped=0)
    assert map_error(stored().points, scans) < 0.005
    assert np.allclose(stored().poses, [pose for _, _, pose in scans[1:-1]], atol=0.02)


def test_lio_sam_closes_a_loop(ros, recorder, stored, scans):
    node, drifted = recorder(preset="lio_sam"), with_yaw_drift(scans)
    clouds = ros.publisher(PointCloud2, "/lio_sam/mapping/cloud_registered_raw", 1)
    poses = ros.publisher(Odometry, "/lio_sam/mapping/odometry", BEST_EFFORT)
    paths = ros.publisher(Path, "/lio_sam/mapping/path", 1)

    def play(history):
        stamp, points, pose = history[-1]
        poses.publish(odometry(stamp, pose, child="odom_mapping"))
        clouds.publish(laid_out(in_frame(pose, points), "lio_sam", header(stamp, "odom")))
        keyframes = [pose_stamped(int(at / SECOND * SECOND), p) for at, _, p in history[::2]]
        paths.publish(Path(header=header(stamp, "odom"), poses=keyframes))
        time.sleep(0.06)

    for count in range(1, 112):
        play(drifted[:count])
    node.wait_for_counts(stored=111, corrected_scans=0)
    assert map_error(stored().points, scans) > 1
    for count in range(112, 121):  # Its odometry jumps onto the closed loop.
        play(scans[:count])
    node.wait_for_counts(stored=120, dropped=0)
    node.wait_for(lambda: map_error(stored().points, scans) < 0.05)
    assert node.stop() == 0 and map_error(stored().points, scans) < 0.05


def test_real_kiss_icp(ros, recorder, stored):
    node, run = recorder(preset="kiss_icp"), scenarios.drive(step=0.3)
    scans = list(replace(run, poses=run.poses[315:345], sensor=SENSORS["mid360"]).scans())
    clouds = ros.publisher(PointCloud2, "/kiss/frame")
    poses = ros.publisher(Odometry, "/kiss/odometry")
    icp, estimated = KissOdometry(), []
    for stamp, points, _ in scans:
        estimated.append((stamp, points, icp.register(points)))
        poses.publish(odometry(stamp, estimated[-1][2], "odom_lidar"))
        clouds.publish(laid_out(points, "kiss_icp", header(stamp, "lidar")))
    node.wait_for_counts(stored=30)
    assert map_error(stored().points, estimated) < 0.005
    true_end = invert(scans[0][2]) @ scans[-1][2]
    assert np.linalg.norm(stored().poses[-1, :3, 3] - true_end[:3, 3]) < 0.2


def test_qos_and_type_follow_restarting_publishers_of_a_mounted_sensor(ros, recorder, stored):
    node, scans = recorder(sensor_pose="0.4 -0.1 0.7 0 0.3 1.0"), slow_drive()
    for turn, (qos, kind, message) in enumerate(
        [(100, Odometry, odometry), (BEST_EFFORT, PoseStamped, pose_stamped)]
    ):
        clouds = ros.publisher(PointCloud2, "/optmap/cloud", qos)
        poses = ros.publisher(kind, "/optmap/odometry", qos)
        for stamp, points, pose in scans[15 * turn : 15 * turn + 15]:
            clouds.publish(cloud(stamp, points))
            time.sleep(0.05)
            poses.publish(message(stamp, pose @ invert(MOUNT)))
        node.wait_for_counts(stored=15 * turn + 15)
        for publisher in (clouds, poses):
            ros.node.destroy_publisher(publisher)
    assert map_error(stored().points, scans) < 0.005


def test_world_frame_clouds_under_another_name(ros, recorder, stored):
    node, source, scans = recorder(cloud_frame="world"), ros.odometry_node(), slow_drive()
    for stamp, points, pose in scans:
        source.poses.publish(odometry(stamp, pose))
        source.clouds.publish(cloud(stamp, in_frame(pose, points), "map"))
    node.wait_for_counts(stored=30)
    assert map_error(stored().points, scans) < 0.005
