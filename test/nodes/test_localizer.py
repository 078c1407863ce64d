"""The localizer over DDS."""

from dataclasses import replace
from itertools import count

import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import OccupancyGrid
from sensor_msgs.msg import PointCloud2
from tf2_msgs.msg import TFMessage

from optmap_ros import OptMapError
from optmap_ros.core.geometry import invert, pose_from_euler, pose_from_vector
from optmap_ros.core.stamps import SECOND, stamp_of
from optmap_ros.lab.simulation import scenarios
from optmap_ros.lab.simulation.sensors import Sensor
from optmap_ros.nodes.launching import LocalizePlan, localize_arguments
from optmap_ros.nodes.messages import pose_messages
from optmap_ros.sources.point_cloud2 import decode_cloud
from support import places
from support.ros import cloud, header, link, odometry, wait_for
from support.runs import ROOT, map_error, record
from support.tracking import again

MOUNT = pose_from_euler([0.5, 0.1, 0.8], [0, 0, 0.4])


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    run = scenarios.drive(step=2.0)
    run = replace(run, poses=run.poses[:45], sensor=Sensor(24, 240, (-22, 18)))
    mapped = list(run.scans())
    return record(tmp_path_factory.mktemp("site") / "store", mapped), mapped, again(run)


class Robot:
    """Sends one scan at a time, and notes where it truly was."""

    def __init__(self, ros, node, by_tf=False):
        self.node, self.truth, self._by_tf = node, {}, by_tf
        self.poses, self.links, self._stamps = [], [], count(10**18, SECOND // 2)
        ros.fix(MOUNT, "base_link", "lidar")
        ros.node.create_subscription(
            PoseWithCovarianceStamped, "/optmap/pose", self.poses.append, 100
        )
        ros.node.create_subscription(TFMessage, "/tf", self._on_tf, 100)
        self._clouds = ros.publisher(PointCloud2, "/optmap/cloud")
        kind, topic = (
            (TFMessage, "/tf") if by_tf else (type(odometry(0, MOUNT)), "/optmap/odometry")
        )
        self._odometry = ros.publisher(kind, topic)

    def _on_tf(self, message):
        self.links += [each for each in message.transforms if each.header.frame_id == "map"]

    def drive(self, scans, frame):
        """`frame` takes true poses to the odometry's."""
        for _, points, pose in scans:
            stamp, body = next(self._stamps), pose @ invert(MOUNT)
            self.truth[stamp] = body
            make = link if self._by_tf else odometry
            self._odometry.publish(make(stamp, frame @ body, "odom", "base_link"))
            self._clouds.publish(cloud(stamp, points))
            wait_for(lambda s=stamp: self._has_seen(s), lambda: self.node.log)
        self.node.wait_for_counts(state="tracking", tracked=len(self.truth))
        wait_for(lambda: self.links and stamp_of(self.links[-1].header.stamp) >= stamp + SECOND)
        assert stamp_of(self.links[-1].header.stamp) < stamp + 1.1 * SECOND
        shift, turn = self.links[-1].transform.translation, self.links[-1].transform.rotation
        correction = pose_from_vector([shift.x, shift.y, shift.z, turn.x, turn.y, turn.z, turn.w])
        assert self.links[-1].child_frame_id == "odom"
        assert np.abs(correction @ frame @ body - body).max() < 0.1

    def _has_seen(self, stamp):
        is_posed = self.poses and stamp_of(self.poses[-1].header.stamp) == stamp
        return is_posed or self.node.status.get("tracked") == str(len(self.truth))

    def assert_never_wrong(self):
        for message in self.poses:
            true = self.truth[stamp_of(message.header.stamp)]
            assert np.abs(places.pose_of(message.pose.pose) - true).max() < 0.15
            assert message.header.frame_id == "map" and 0 < message.pose.covariance[0] < 0.02


def test_a_start_a_carried_robot_a_reset_and_an_initial_pose(ros, site):
    store, mapped, visit = site
    node = ros.start("localizer", map=store).wait_for_log("localising")
    node.wait_for_message("searching: no clouds")
    robot = Robot(ros, node)
    robot.drive(visit[3:7], places.ELSEWHERE)
    record(store / "runs" / "0001_later", places.moved(visit[:3]))  # It stays on its own run.
    robot.drive(visit[30:34], places.ELSEWHERE @ visit[6][2] @ invert(visit[30][2]))
    robot.drive(visit[34:38], invert(visit[34][2]))

    hint = PoseWithCovarianceStamped(header=header(0, "elsewhere"))
    initial = ros.publisher(PoseWithCovarianceStamped, "/initialpose")
    initial.publish(hint)
    node.wait_for_log("is ignored")
    hint.header.frame_id = "map"
    (hint.pose.pose,) = pose_messages(pose_from_euler([[22.0, 1.0, 0.0]], [[0, 0, -0.2]]))
    initial.publish(hint)
    node.wait_for_log("an initial pose")
    robot.drive(visit[10:12], np.eye(4))
    robot.assert_never_wrong()

    published = ros.latched(PointCloud2, "/optmap/map")
    assert published.header.frame_id == "map" and map_error(decode_cloud(published), mapped) < 0.3
    grid = ros.latched(OccupancyGrid, "/optmap/occupancy_grid")
    assert grid.header.frame_id == "map" and {0, 100} <= set(grid.data)
    node.wait_for_counts(state="on odometry alone")  # As no more scans come.
    assert node.stop() == 0 and "Traceback" not in node.log


def test_poses_from_tf_are_not_read_through_its_own_transform(ros, site):
    node = ros.start("localizer", map=site[0], odometry_topic="/tf").wait_for_log("localising")
    robot = Robot(ros, node, by_tf=True)
    robot.drive(site[2][3:9], places.ELSEWHERE)
    robot.assert_never_wrong()
    assert len(robot.poses) >= 4


def test_a_missing_map_stops_it_with_one_line(ros, tmp_path):
    node = ros.start("localizer", map=tmp_path / "absent.pcd")
    assert node.process.wait(120) == 1
    assert "does not exist" in node.log and "Traceback" not in node.log


def test_the_launch_plan_needs_a_map_and_passes_the_input_settings():
    defaults = {name: default for name, (default, _) in localize_arguments().items()}
    with pytest.raises(OptMapError, match="map:=PATH"):
        LocalizePlan(defaults)
    plan = LocalizePlan(defaults | {"map": "08", "preset": "fast_lio", "namespace": "rover"})
    with open(plan.node_options("localizer")["parameters"][0]) as file:
        assert '"/rover/localizer"' in (text := file.read())
    assert '"map": "08"' in text and '"preset": "fast_lio"' in text
    rviz = plan.rviz_options(ROOT / "config" / "localize.rviz")
    assert rviz["arguments"][-1] == "map" and ("/optmap/pose", "/rover/pose") in rviz["remappings"]
