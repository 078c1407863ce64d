"""What real robots do, over DDS. The tests of a class share its nodes, each in a run of its own."""

import itertools
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import PoseArray, PoseStamped
from nav_msgs.msg import Odometry
from sensor_msgs.msg import PointCloud2
from tf2_msgs.msg import TFMessage

from optmap_ros import Distiller, check, distill, info, ingest, verify
from optmap_ros.core.geometry import invert
from optmap_ros.core.stamps import SECOND, stamp_of
from optmap_ros.sources.folders.scan_files import read_scan
from optmap_ros.store.runs import newest_run, recorded_runs
from support.bags import new_bag
from support.faults import FLIGHTS, reposed, reset_at, rigid
from support.rigs import FRONT, REAR, two_sensors
from support.ros import LATCHED, Ros, cloud, header, link, odometry, wait_for
from support.runs import close_drive, map_error, record, write_folder
from support.sweeps import (
    circling,
    pose_stamps,
    share_within_3_cm,
    sweep,
    sweep_message,
    true_scans,
)

pytestmark = pytest.mark.slow
MOUNT = rigid(0.4, -0.1, 0.7, 0, 17, 57)


class Robot:
    """A recorder, and publishers on its topics."""

    def __init__(self, ros, **parameters):
        self.ros, self.store = ros, ros.folder / "store"
        self.node = ros.start("recorder", store=self.store, **parameters)
        self._hours = itertools.count(1)
        self._sent = 0

    def later(self, scans):
        """The same scans at another hour, in a new run."""
        self.ros.trigger("/optmap/new_run")
        shift = next(self._hours) * 3600 * SECOND
        return [(stamp + shift, *rest) for stamp, *rest in scans]

    def takes(self, count):
        """Waits until so many more clouds are stored or dropped."""
        self._sent += count
        self.node.wait_for_counts(received=self._sent, queued=0)
        return newest_run(self.store)

    def warns(self, text):
        self.node.wait_for_message(text)
        assert self.node.status["level"] == DiagnosticStatus.WARN


def shared(tmp_path_factory, **parameters):
    with closing(Ros(tmp_path_factory.mktemp("robot"))) as ros:
        yield Robot(ros, **parameters)


class TestOneTopic:
    @pytest.fixture(scope="class")
    def robot(self, tmp_path_factory):
        for robot in shared(tmp_path_factory):
            robot.server = robot.ros.start("server", store=robot.store, auto_period=0.2)
            robot.source = robot.ros.odometry_node()
            yield robot

    def play(self, robot, scans):
        robot.source.play(scans)
        return robot.takes(len(scans))

    def test_a_bag_a_folder_and_topics_give_the_same_store(self, robot, tmp_path):
        scans = reposed(close_drive()[:60], FLIGHTS["at random"], 30, 36)
        with new_bag(tmp_path / "bag") as bag:
            for stamp, points, pose in scans:
                bag.odometry("/odom", stamp, pose)
                bag.cloud("/points", stamp, points)
        sources = tmp_path / "bag", write_folder(tmp_path / "run", scans)
        stores = [ingest(source, f"{source}.store").store for source in sources]
        live, *files = (Distiller(store).catalog for store in (self.play(robot, scans), *stores))
        assert live.suspect.sum() == 6
        for catalog in files:
            for name in ("stamps", "descriptors", "weights", "reduced", "locations", "suspect"):
                assert np.array_equal(getattr(catalog, name), getattr(live, name)), name
            assert np.allclose(catalog.poses, live.poses, atol=1e-12)

    @pytest.mark.parametrize(
        ("first", "unheard"), [(rigid(), 0), (rigid(pitch=10), 0), (rigid(yaw=90), 0), (rigid(), 2)]
    )
    def test_a_reset_by_the_same_publisher_begins_a_run(self, robot, first, unheard):
        scans = robot.later(reset_at(close_drive()[:50], 30, first))
        after = self.play(robot, scans[:30] + scans[30 + unheard :])
        robot.warns(f"restarted at {scans[30 + unheard][0] / SECOND:.3f} s")
        for run, part in (
            (recorded_runs(robot.store)[-2], scans[:30]),
            (after, scans[30 + unheard :]),
        ):
            result = distill(run, 99)
            assert len(result.stamps) == len(part) and map_error(result.points, part) < 0.003

    def test_a_divergence_is_suspect_and_the_run_goes_on(self, robot):
        true = robot.later(close_drive()[:80])
        run = self.play(robot, reposed(true, FLIGHTS["ever faster"], 40, 52))
        robot.warns("diverges")
        reply = robot.ros.distill(k=80)
        assert info(run).scans == 80 and "suspect scans were left out" in reply.message
        assert not {*map(stamp_of, reply.stamps)} & {scan[0] for scan in true[40:52]}
        assert robot.server.set("include_suspect", True).successful
        assert len(robot.ros.distill(k=80).stamps) == 80
        assert robot.server.set("include_suspect", False).successful

    def test_a_loop_closure_and_a_gap_are_neither(self, robot):
        scans = robot.later(
            reposed(close_drive(), lambda pose, u: rigid(3 * u, 2 * u) @ pose, 0, 50)
        )
        run = self.play(robot, scans[:65] + scans[100:])
        assert (info(run).scans, info(run).suspect) == (85, 0)

    def test_two_frames_with_equal_stamps(self, robot):
        rig = two_sensors()
        for frame, mount in (("front", FRONT), ("rear", REAR)):
            robot.ros.fix(mount, "base", frame)
        for stamp, front, rear, body in robot.later(rig.steps):
            robot.source.poses.publish(odometry(stamp, body, child="base"))
            robot.source.clouds.publish(cloud(stamp, front, "front"))
            robot.source.clouds.publish(cloud(stamp, rear, "rear"))
        result = distill(robot.takes(60), 99)
        assert len(result.stamps) == 60 and map_error(result.points, rig.front + rig.rear) < 0.003

    def test_a_late_mount_puts_the_earlier_scans_right(self, robot):
        scans = robot.later(close_drive()[:40])

        def play(part):
            for stamp, points, pose in part:
                robot.source.poses.publish(odometry(stamp, pose @ invert(MOUNT), child="chassis"))
                robot.source.clouds.publish(cloud(stamp, points, "late"))
            return robot.takes(len(part))

        run = play(scans[:30])
        robot.warns("--sensor-pose")
        assert map_error(distill(run, 99).points, scans) > 1
        robot.ros.fix(MOUNT, "chassis", "late")
        time.sleep(2)
        run = play(scans[30:])
        result = distill(run, 99)
        assert (
            len(result.stamps) == 40 and map_error(result.points, scans) < 0.003 and check(run).ok
        )

    def test_pause_and_resume(self, robot):
        scans = robot.later(close_drive()[:30])
        self.play(robot, scans[:10])
        robot.ros.trigger("/optmap/pause")
        self.play(robot, scans[10:20])
        assert (
            robot.node.status["message"] == "paused" and robot.node.status["dropped_paused"] == "10"
        )
        robot.ros.trigger("/optmap/resume")
        kept = distill(self.play(robot, scans[20:]), 99).stamps_ns.tolist()
        assert kept == [scan[0] for scan in scans[:10] + scans[20:]]

    def test_each_answer_names_its_run_and_run_chooses_another(self, robot):
        self.play(robot, robot.later(close_drive()[:4]))
        self.play(robot, robot.later(close_drive()[:6]))
        robot.later([])
        runs = len(recorded_runs(robot.store))
        assert (
            "of 6 scans" in (message := robot.ros.distill(k=3).message)
            and f"run {runs} of {runs}" in message
        )
        assert robot.server.set("run", runs - 1).successful
        assert "of 4 scans" in robot.ros.distill(k=3).message
        assert robot.server.set("run", 0).successful

    def test_save_map_answers_in_one_short_line(self, robot):
        scans = robot.later(close_drive()[:8])
        self.play(robot, scans)
        replies = [robot.ros.trigger("/optmap/save_map") for _ in range(2)]
        files = {Path(reply.removeprefix("saved ").partition(": ")[0]) for reply in replies}
        assert len(files) == 2 and all(len(reply) < 400 and "\n" not in reply for reply in replies)
        assert map_error(read_scan(files.pop()), scans) < 0.003

    def test_auto_k_publishes_while_the_store_grows_and_only_then(self, robot):
        scans, heard = robot.later(close_drive()[:12]), []
        self.play(robot, scans[:3])
        robot.ros.node.create_subscription(PoseArray, "/optmap/poses", heard.append, LATCHED)
        assert robot.server.set("auto_k", 20).successful
        wait_for(lambda: heard and len(heard[-1].poses) == 3)
        self.play(robot, scans[3:])
        wait_for(lambda: len(heard[-1].poses) == 12)
        count = len(heard)
        time.sleep(1.5)
        assert len(heard) == count and robot.server.set("auto_k", 0).successful

    @pytest.mark.parametrize("bound", ["max_store_mb", "max_folder_mb"])
    def test_a_bound_stops_a_mission_unless_it_may_thin_itself(self, robot, bound):
        def folder_bytes():
            return sum(info(run).bytes for run in recorded_runs(robot.store))

        scans = robot.later(close_drive())
        self.play(robot, scans[:1])
        others = (folder_bytes() - info(newest_run(robot.store)).bytes) * (bound == "max_folder_mb")
        assert robot.node.set(bound, 1.3 + others / 1e6).successful
        stopped = info(self.play(robot, scans[1:60]))
        assert 30 < stopped.scans == stopped.scans_with_points < 60
        assert int(robot.node.status["dropped_store_full"]) >= 60 - stopped.scans
        assert robot.node.set("thin_when_full", True).successful
        run = self.play(robot, scans[60:])
        thinned, result = info(run), distill(run, 200)
        assert thinned.scans == stopped.scans + 60 and thinned.bytes < 1.43e6 and verify(run) == []
        assert {scans[0][0], scans[-1][0]} <= set(result.stamps_ns.tolist())
        assert map_error(result.points, scans) < 0.003
        assert (
            robot.node.set(bound, 0).successful
            and robot.node.set("thin_when_full", False).successful
        )


class TestRawSweeps:
    @pytest.fixture(scope="class")
    def robot(self, tmp_path_factory):
        for robot in shared(tmp_path_factory, cloud_topic="/a,/b,/c,/livox"):
            robot.poses = robot.ros.publisher(Odometry, "/optmap/odometry")
            for stamp in pose_stamps():
                robot.poses.publish(odometry(stamp, circling(stamp)))
            yield robot

    def play(self, robot, kind, topic, message_of):
        robot.later([])
        clouds = robot.ros.publisher(kind, topic)
        for scan in true_scans():
            clouds.publish(message_of(scan))
        return share_within_3_cm(distill(robot.takes(30), 99), true_scans())

    @pytest.mark.parametrize(
        ("topic", "driver", "is_raw"),
        [("/a", "velodyne", True), ("/b", "hesai", True), ("/c", "ouster", False)],
    )
    def test_a_cloud_is_deskewed_once(self, robot, topic, driver, is_raw):
        assert (
            self.play(robot, PointCloud2, topic, lambda scan: sweep_message(scan, driver, is_raw))
            > 0.99
        )

    def test_livox_custom_msg(self, robot):
        livox = pytest.importorskip("livox_ros_driver2.msg")

        def message_of(scan):
            points, offsets = sweep(scan)
            each = [
                livox.CustomPoint(offset_time=round(offset * 1e9), x=x, y=y, z=z)
                for (x, y, z, _), offset in zip(points.tolist(), offsets.tolist(), strict=True)
            ]
            return livox.CustomMsg(
                header=header(scan[0], "lidar"), timebase=scan[0], point_num=len(each), points=each
            )

        assert self.play(robot, livox.CustomMsg, "/livox", message_of) > 0.99


def test_two_topics_posed_by_tf_alone_and_filtered(ros):
    box = [-9.0, -3.0, -2.0, 9.0, 3.0, 0.0]
    filters = {"min_range": 4, "max_range": 30, "exclude_box": box, "skip_stationary": True}
    robot, rig = (
        Robot(ros, odometry_topic="/tf", cloud_topic="/front,/rear", **filters),
        two_sensors(),
    )
    tf, drift = ros.publisher(TFMessage, "/tf"), rigid(3, -2, 0, yaw=20)
    topics = [ros.publisher(PointCloud2, name) for name in ("/front", "/rear")]
    for frame, mount in (("front", FRONT), ("rear", REAR)):
        ros.fix(mount, "base_link", frame)
    parked = [(rig.steps[-1][0] + n * SECOND // 2, *rig.steps[-1][1:]) for n in range(1, 31)]
    for stamp, *points, body in rig.steps + parked:
        tf.publish(link(stamp, invert(drift), "map", "odom"))
        tf.publish(link(stamp, drift @ body, "odom", "base_link"))
        for topic, frame, scan in zip(topics, ("front", "rear"), points, strict=True):
            topic.publish(cloud(stamp, scan, frame))
        time.sleep(0.02)
    result = distill(robot.takes(120), 99)
    assert len(result.stamps) == 62 and robot.node.status["dropped_stationary"] == "58"
    assert result.frame == "map" and map_error(result.points, rig.front + rig.rear) < 0.003
    kept = np.concatenate([*result.scans()])[:, :3]
    ranges, boxed = (
        np.linalg.norm(kept, axis=1),
        ((kept > np.add(box[:3], 0.01)) & (kept < np.add(box[3:], -0.01))).all(1),
    )
    assert ranges.min() > 3.99 and ranges.max() < 30.01 and not boxed.any()


def test_poses_with_no_child_frame_may_be_the_bodys_or_the_sensors(ros):
    robot = Robot(ros)
    clouds, poses = (
        ros.publisher(PointCloud2, "/optmap/cloud"),
        ros.publisher(PoseStamped, "/optmap/odometry"),
    )
    ros.fix(MOUNT, "base_link", "lidar")
    for described in (invert(MOUNT), np.eye(4)):
        scans = robot.later(close_drive()[:40])
        for stamp, points, pose in scans:
            poses.publish(
                PoseStamped(
                    header=header(stamp, "map"), pose=odometry(0, pose @ described).pose.pose
                )
            )
            clouds.publish(cloud(stamp, points))
            time.sleep(0.02)
        result = distill(robot.takes(40), 99)
        assert len(result.stamps) == 40 and map_error(result.points, scans) < 0.003


def test_appending_in_another_frame_warns_under_a_robots_namespace(ros):
    scans = reset_at(close_drive()[:50], 30)
    record(ros.folder / "store", scans[:30])
    robot = Robot(ros, append=True, preset="fast_lio")
    clouds = ros.publisher(PointCloud2, "/rover/cloud_registered_body")
    poses = ros.publisher(Odometry, "/rover/Odometry")
    for stamp, points, pose in scans[30:]:
        poses.publish(odometry(stamp + 60 * SECOND, pose))
        clouds.publish(cloud(stamp + 60 * SECOND, points))
    assert info(robot.takes(20)).suspect == 20
    robot.warns("another frame")
