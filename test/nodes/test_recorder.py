import math
import os
import signal
import time
from pathlib import Path

import numpy as np
import pytest
from ament_index_python import get_package_prefix
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import PointCloud2

from optmap_ros import distill, info, verify
from optmap_ros.core.geometry import invert
from optmap_ros.core.stamps import SECOND, stamp_of
from optmap_ros.nodes.recorder import hasten_discovery
from optmap_ros.sources.point_cloud2 import decode_cloud
from support.ros import NodeProcess, cloud, odometry
from support.runs import map_error, optmap, record, write_folder


def test_two_robots_answer_while_they_record(ros, scans):
    runs = {"/left": scans[:60], "/right": scans[60:]}
    recorders = {name: ros.start("recorder", name) for name in runs}
    for name in runs:
        ros.start("server", name)
    for name, run in runs.items():
        source = ros.odometry_node(name)
        for count in (30, 60):
            source.play(run[count - 30 : count])
            recorders[name].wait_for_counts(stored=count, dropped=0)
            reply = ros.distill(name, k=10, return_cloud=True)
            assert f"10 of {count} scans" in reply.message and reply.frame_id == "odom"
            stamps = list(map(stamp_of, reply.stamps))
            assert map_error(decode_cloud(reply.cloud), run, stamps) < 0.005


def test_bad_messages_are_counted_and_the_node_lives(ros, tmp_path, scans):
    recorder = ros.start("recorder", store=tmp_path / "my störe", max_pose_gap=0.15)
    source = ros.odometry_node()
    clouds = [cloud(stamp, points) for stamp, points, _ in scans[:12]]
    poses = [odometry(stamp, pose) for stamp, _, pose in scans[:12]]
    clouds[1] = cloud(scans[1][0], np.empty((0, 4)))
    clouds[2] = cloud(scans[2][0], np.full((50, 4), np.nan))
    clouds[3].width *= 2
    clouds[4].fields = clouds[4].fields[1:]
    clouds[5] = cloud(scans[5][0], np.vstack([scans[5][1], [1e9, 0, 0, 0]]))
    poses[6].pose.pose.position.x = math.nan
    turn = poses[8].pose.pose.orientation
    turn.x = turn.y = turn.z = turn.w = 0.0
    poses[10].header.frame_id = "map"
    for pose, message in zip(poses, clouds, strict=True):
        source.clouds.publish(message)
        source.poses.publish(pose)
    recorder.wait_for_counts(
        received=12,
        stored=5,
        dropped_empty_cloud=2,
        dropped_short_data=1,
        dropped_no_xyz=1,
        dropped_pose_gap=3,
        ignored_bad_pose=2,
        ignored_other_frame=1,
    )
    result = distill(tmp_path / "my störe", 12)
    assert map_error(result.points, scans, result.stamps_ns) < 0.005


def test_a_full_queue_drops_the_oldest_and_counts_them(ros, scans):
    recorder = ros.start("recorder", queue_mb=1, pose_timeout=600)
    source = ros.odometry_node()
    for stamp, points, _ in scans[:60]:
        source.clouds.publish(cloud(stamp, points))
    recorder.wait_for_counts(received=60)
    queued = int(recorder.status["queued"])
    assert 0 < queued < 30 and recorder.status["dropped_queue_full"] == str(60 - queued)
    for stamp, _, pose in scans[:60]:
        source.poses.publish(odometry(stamp, pose))
    recorder.wait_for_counts(stored=queued, queued=0)


def test_storing_stops_at_the_floor_and_the_cap_and_resumes(ros, tmp_path, scans):
    recorder = ros.start("recorder", store=tmp_path / "store")
    source = ros.odometry_node()
    source.play(scans[:10])
    recorder.wait_for_counts(stored=10)
    limits = [("min_free_mb", 10**11, "disk_full"), ("max_store_mb", 0.1, "store_full")]
    for turn, (name, value, reason) in enumerate(limits, 1):
        assert recorder.set(name, value).successful
        source.play(scans[20 * turn : 20 * turn + 5])
        recorder.wait_for_counts(**{f"dropped_{reason}": 5}).wait_for_log(name)
        assert len(distill(tmp_path / "store", 3).stamps) == 3
        assert recorder.set(name, 0).successful
        source.play(scans[20 * turn + 5 : 20 * turn + 15])
        recorder.wait_for_counts(stored=10 + 10 * turn)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_drains_the_queue(ros, tmp_path, scans, number):
    recorder = ros.start("recorder", store=tmp_path / "store", pose_timeout=600)
    source = ros.odometry_node()
    for stamp, points, _ in scans[:90]:
        source.clouds.publish(cloud(stamp, points))
    recorder.wait_for_counts(queued=90)
    for stamp, _, pose in scans[:90]:
        source.poses.publish(odometry(stamp, pose))
    source.poses.wait_for_all_acked()
    assert recorder.stop(number) == 0 and "Traceback" not in recorder.log
    assert info(tmp_path / "store").scans == 90 and verify(tmp_path / "store") == []


def test_each_launch_is_a_new_run_unless_it_appends(ros, tmp_path, scans):
    store = tmp_path / "store"
    ros.start("server", store=store)
    for run, append, served in (
        (scans[:9], False, 9),
        (scans[9:14], False, 5),
        (scans[14:20], True, 11),
    ):
        recorder = ros.start("recorder", store=store, append=append)
        recorder.wait_for_log("recording")
        source = ros.odometry_node()
        source.play(run)
        recorder.wait_for_counts(stored=len(run))
        assert len(ros.distill(k=100).stamps) == served
        if not append:
            source.close()
            assert recorder.stop() == 0
    assert info(store).scans == 9 and len(info(store).later_runs) == 1

    second = ros.start("recorder", "/second", store=store)
    assert second.process.wait(120) == 1 and "one writer at a time" in second.log
    refused = optmap(
        "ingest", write_folder(tmp_path / "run", scans[:2]), "--store", info(store).later_runs[0]
    )
    assert refused.returncode and "one writer at a time" in refused.stderr


def test_a_restarted_odometry_begins_a_new_run(ros, tmp_path, scans):
    recorder = ros.start("recorder", store=tmp_path / "store")
    for start, end in ((0, 10), (10, 25)):
        run = scans[start:end]
        source = ros.odometry_node()
        source.play([(stamp, points, invert(run[0][2]) @ pose) for stamp, points, pose in run])
        recorder.wait_for_counts(stored=end)
        source.close()
    first = info(tmp_path / "store")
    assert (first.scans, info(first.later_runs[0]).scans) == (10, 15)
    assert "the odometry restarted" in recorder.log


def test_a_looping_bag_under_sim_time_is_stored_once(ros, tmp_path, scans):
    recorder = ros.start("recorder", store=tmp_path / "store", use_sim_time=True)
    recorder.wait_for_message("no clouds")  # Before any /clock.
    source, clock = ros.odometry_node(), ros.publisher(Clock, "/clock")
    for lap in (scans[:20], scans[:30]):
        for scan in lap:
            clock.publish(Clock(clock=cloud(*scan[:2]).header.stamp))
            source.play([scan])
    recorder.wait_for_counts(stored=30, dropped_duplicate=20, dropped=20, clock_steps=1)
    assert "time stepped back" in recorder.log
    assert distill(tmp_path / "store", 99).stamps_ns.tolist() == [scan[0] for scan in scans[:30]]


def test_a_topic_of_another_type_is_named(ros):
    ros.node.create_publisher(Clock, "/livox/lidar", 1)
    recorder = ros.start("recorder", cloud_topic="/livox/lidar")
    recorder.wait_for_log("is a rosgraph_msgs/msg/Clock, not a sensor_msgs/msg/PointCloud2")
    assert "no clouds: /livox/lidar" in recorder.wait_for_message("Clock").status["message"]


def test_diagnostics_say_why_nothing_is_stored(ros, scans):
    recorder = ros.start("recorder", pose_timeout=0.5)
    recorder.wait_for_log("no clouds: nothing publishes /optmap/cloud")
    clouds = ros.publisher(PointCloud2, "/optmap/cloud")

    def publish_until(text, publish):
        numbers = iter(range(10**6))

        def said():
            publish(next(numbers) * SECOND // 10)
            time.sleep(0.08)
            return text in recorder.status["message"] and text in recorder.log

        recorder.wait_for(said)

    stamp, points, pose = scans[0]
    publish_until("no poses: nothing publishes", lambda t: clouds.publish(cloud(stamp + t, points)))
    source = ros.odometry_node()

    def two_clocks(time):
        source.poses.publish(odometry(time + SECOND, pose))
        clouds.publish(cloud(stamp + 100 * SECOND + time, points))

    publish_until("1.7e+09 s apart", two_clocks)
    assert recorder.status["stored"] == "0"


@pytest.mark.long
def test_nohup_outlives_its_terminal_and_an_empty_launch_hides_no_run(ros, tmp_path, scans):
    store = record(tmp_path / "store", scans[:5])
    command = ["nohup", Path(get_package_prefix("optmap"), "lib/optmap/recorder"), "--ros-args"]
    command += ["-r", "__ns:=/optmap", "-p", f"store:={store}", "-p", "min_free_mb:=1"]
    recorder = NodeProcess(ros, command, "/optmap/recorder").wait_for_log("recording")
    recorder.process.send_signal(signal.SIGHUP)
    ros.start("server", store=store)
    assert len(info(store).later_runs) == 1 and "5 of 5 scans" in ros.distill(k=9).message
    ros.odometry_node().play(scans[5:8])
    recorder.wait_for_counts(stored=3)


@pytest.mark.parametrize(
    ("given", "variable", "file"),
    [
        ({"ROS_DISTRO": "humble"}, "FASTRTPS", "discovery.xml"),
        ({"ROS_DISTRO": "kilted"}, "FASTDDS", "discovery.xml"),
        ({"FASTRTPS_DEFAULT_PROFILES_FILE": "mine.xml"}, "FASTRTPS", "mine.xml"),
    ],
)
def test_discovery_is_hastened_unless_the_user_has_a_profile(monkeypatch, given, variable, file):
    monkeypatch.setattr(
        os, "environ", {"AMENT_PREFIX_PATH": os.environ["AMENT_PREFIX_PATH"], **given}
    )
    hasten_discovery()
    profiles = {name: Path(path).name for name, path in os.environ.items() if "PROFILES" in name}
    assert profiles == {f"{variable}_DEFAULT_PROFILES_FILE": file}


@pytest.mark.long
def test_nothing_is_lost_while_the_loops_compile(ros, tmp_path, scans, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "first use"))
    recorder = ros.start("recorder", store=tmp_path / "store")
    source = ros.odometry_node()
    assert "recording" not in recorder.log
    source.play(scans, period=0.02)
    recorder.wait_for_counts(stored=len(scans), dropped=0)
    assert "XML" not in recorder.log
