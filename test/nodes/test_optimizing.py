"""The recorder with `optimize`, over DDS."""

import time
from contextlib import closing
from dataclasses import replace

import numpy as np
import psutil
import pytest
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Path
from tf2_msgs.msg import TFMessage

from optmap_ros import distill, info
from optmap_ros.core.geometry import invert, pose_from_vector, separation
from optmap_ros.core.stamps import SECOND
from optmap_ros.lab.simulation import scenarios
from optmap_ros.lab.simulation.sensors import Sensor
from optmap_ros.sources.messages import transforms_of
from optmap_ros.store.runs import newest_run
from optmap_ros.store.scan_rows import StoredScans
from support.faults import rigid
from support.ros import Ros, header, link, odometry, wait_for
from support.runs import with_yaw_drift

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def lap():
    """Once round a block of 100 m, and a fifth of the way again."""
    run = scenarios.patrol(step=1.0)
    return list(replace(run, poses=run.poses[:120], sensor=Sensor(24, 240, (-22, 18))).scans())


class Robot:
    def __init__(self, ros):
        self.ros, self.store, self.links, self._sent = ros, ros.folder / "store", [], 0
        self.node = ros.start("recorder", store=self.store, optimize=True, path_topic="/path")
        self.source, self.tf = ros.odometry_node(), ros.publisher(TFMessage, "/tf")
        ros.node.create_subscription(TFMessage, "/tf", self._on_tf, 100)

    def _on_tf(self, message):
        self.links += [each for each in transforms_of(message, "/tf").links if "map" in each]

    def play(self, scans):
        self.source.play(scans)
        self._sent += len(scans)
        self.node.wait_for_counts(received=self._sent, stored=self._sent)

    @property
    def stored(self):
        return StoredScans(newest_run(self.store))

    def publishes_the_correction(self):
        stored, last = self.stored, self.links[-1:]
        if not last:
            return False
        pose = pose_from_vector(last[0].vector)
        correction = pose if last[0].parent == "map" else invert(pose)
        return separation(correction @ stored.odometry[-1], stored.poses[-1]) < 1e-3

    def falls_silent(self):
        time.sleep(0.5)
        count = len(self.links)
        time.sleep(0.5)
        return len(self.links) == count


@pytest.fixture
def robot(tmp_path):
    with closing(Ros(tmp_path)) as ros:
        yield Robot(ros)


def seam(poses, lap):
    """Between the first pass and the second, in metres."""
    truth = np.array([pose for _, _, pose in lap])
    return separation(invert(poses[8]) @ poses[108], invert(truth[8]) @ truth[108], 0.0)


def path_of(scans):
    poses = [
        PoseStamped(header=header(stamp, "odom"), pose=odometry(stamp, pose).pose.pose)
        for stamp, _, pose in scans
    ]
    return Path(header=poses[-1].header, poses=poses)


def test_a_loop_is_closed_and_published_until_a_path_closes_it(robot, lap):
    drifted, paths = with_yaw_drift(lap, 0.001), robot.ros.publisher(Path, "/path")
    robot.play(drifted[:30])
    robot.node.wait_for(robot.publishes_the_correction)
    assert distill(robot.store, 3).frame == "map"
    (helper,) = psutil.Process(robot.node.process.pid).children()
    robot.play(drifted[30:115])
    robot.node.wait_for(lambda: seam(robot.stored.poses, lap) < 0.1)
    assert seam(robot.stored.odometry, lap) > 1 and helper.nice() > psutil.Process().nice()

    paths.publish(path_of(drifted[:115:5]))  # Only the odometry's history.
    robot.play(drifted[115:])
    robot.node.wait_for(robot.publishes_the_correction)
    assert seam(robot.stored.poses, lap) < 0.1 and robot.node.status["optimize"] == "running"
    assert robot.links[-1][2:4] == ("map", "odom") and int(robot.node.status["loops"]) > 0
    assert 0 < robot.links[-1].stamp - lap[-1][0] < SECOND

    paths.publish(path_of(lap[::5] + lap[-1:]))
    robot.node.wait_for_log("stands down: the Path")
    truth = np.array([pose for _, _, pose in lap])
    wait_for(lambda: separation(robot.stored.poses, truth).max() < 0.05)
    assert info(robot.store).frame == "odom" and robot.falls_silent()
    assert robot.node.stop() == 0 and not helper.is_running()
    assert "GNSS" not in robot.node.log


@pytest.mark.long
def test_it_gives_odom_no_second_parent_and_yields_to_another_publisher(robot, lap):
    leaning = [(stamp, points, rigid(pitch=20) @ pose) for stamp, points, pose in lap[:30]]
    robot.tf.publish(link(lap[0][0], invert(leaning[0][2]), "lidar", "odom"))  # As KISS-ICP does.
    robot.play(leaning)
    robot.node.wait_for(lambda: np.ptp(robot.stored.poses[:, 2, 3]) < 0.5)
    robot.node.wait_for(robot.publishes_the_correction)
    assert {each[2:4] for each in robot.links} == {("odom", "map")}

    robot.tf.publish(link(lap[29][0], rigid(1), "map", "odom"))
    robot.node.wait_for_log("stands down: another node")
    wait_for(lambda: info(robot.store).frame == "odom")
    assert np.array_equal(robot.stored.poses, robot.stored.odometry) and robot.falls_silent()
