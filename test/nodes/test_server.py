import math
import os
import signal
from contextlib import closing
from dataclasses import replace

import numpy as np
import psutil
import pytest
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Point, PoseArray
from nav_msgs.msg import OccupancyGrid
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.serialization import serialize_message
from sensor_msgs.msg import PointCloud2
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import Marker, MarkerArray

from optmap.msg import Ball, RelativeWindow, TimeWindow
from optmap.srv import DetectChanges, Distill, Locate
from optmap_ros import distill, info
from optmap_ros.core.geometry import pose_from_euler
from optmap_ros.core.stamps import stamp_of
from optmap_ros.lab.simulation import scenarios
from optmap_ros.nodes.messages import time_message
from optmap_ros.sources.folders.scan_files import read_scan
from optmap_ros.sources.point_cloud2 import decode_cloud
from support import places
from support.ros import Ros, cloud, wait_for
from support.runs import map_error, record


@pytest.fixture(scope="class")
def served(tmp_path_factory, store):
    """One server on a finished store. Its life through all of the tests is part of each."""
    with closing(Ros(tmp_path_factory.mktemp("server"))) as ros:
        ros.server = ros.start("server", store=store, output_folder=ros.folder / "màps out")
        yield ros


class TestAFinishedStore:
    def test_the_reply_and_the_latched_topics_agree_with_the_library(self, served, store, scans):
        ball = Ball(center=Point(x=100.0, y=80.0), radius=70.0)
        reply = served.distill(k=8, balls=[ball], return_cloud=True)
        expected = distill(store, 8, balls=[(100, 80, 0, 70)])
        assert reply.success and reply.points == len(expected.points)
        assert list(map(stamp_of, reply.stamps)) == expected.stamps_ns.tolist()
        assert (reply.value, reply.coverage) == (expected.value, expected.coverage)
        published = served.latched(PointCloud2, "/optmap/map")
        assert published.data == reply.cloud.data
        assert map_error(decode_cloud(published), scans, expected.stamps_ns) < 0.005
        assert served.latched(PoseArray, "/optmap/poses").poses == reply.poses
        sphere = served.latched(MarkerArray, "/optmap/markers").markers[-1]
        assert (sphere.type, sphere.pose.position, sphere.scale.x) == (
            Marker.SPHERE,
            ball.center,
            140,
        )

    def test_windows_polygon_and_crop(self, served, scans):
        window = TimeWindow(start=time_message(scans[10][0]), end=time_message(scans[12][0]))
        reply = served.distill(
            k=50, windows=[window], relative_windows=[RelativeWindow(start=-0.1)]
        )
        expected = [scan[0] for scan in (*scans[10:13], *scans[-2:])]
        assert list(map(stamp_of, reply.stamps)) == expected
        assert "only 5 scans qualify" in reply.message

        corners = [Point(x=x, y=y) for x, y in ((20.0, -2.0), (60.0, -2.0), (40.0, 9.0))]
        crop = {"crop_min": Point(x=30.0, y=-9.0, z=-9.0), "crop_max": Point(x=50.0, y=9.0, z=9.0)}
        reply = served.distill(k=3, polygon=corners, return_cloud=True, **crop)
        assert all(20 < pose.position.x < 60 and abs(pose.position.y) < 1 for pose in reply.poses)
        assert np.abs(decode_cloud(reply.cloud)[:, 0] - 40).max() <= 10

    @pytest.mark.parametrize(
        ("fields", "cause"),
        [
            ({"k": -3}, "k must be"),
            ({"balls": [Ball(radius=-1.0)]}, "negative radius"),
            ({"balls": [Ball(center=Point(x=math.nan), radius=1.0)]}, "NaN"),
            ({"balls": [Ball(center=Point(x=9e3), radius=1.0)]}, "x 0.0 to 200.0"),
            ({"balls": [Ball(radius=1.0)] * 10_001}, "limit of 10,000"),
            ({"windows": [TimeWindow(start=Time(sec=9), end=Time(sec=5))]}, "before it starts"),
            ({"windows": [TimeWindow(start=Time(sec=5), end=Time(sec=9))]}, "1700000000.000 to"),
            ({"method": "best"}, "unknown method"),
            ({"voxel_size": math.nan}, "voxel_size"),
            ({"save_as": "../map.pcd"}, "relative name"),
            ({"save_as": "/map.pcd"}, "relative name"),
            ({"export_as": "../export"}, "relative name"),
            ({"save_as": "map.txt"}, ".pcd or .ply"),
        ],
    )
    def test_a_bad_request_names_its_cause(self, served, fields, cause):
        reply = served.distill(**{"k": 5, **fields})
        assert not reply.success and cause in reply.message

    def test_it_saves_inside_its_folder_and_never_overwrites(self, served):
        reply = served.distill(k=4, save_as="day 1/map.pcd", export_as="export")
        saved = served.folder / "màps out" / "day 1" / "map.pcd"
        assert reply.saved_path == str(saved) and info(reply.exported_path).scans == 4
        assert "never overwrites" in served.distill(k=9, save_as="day 1/map.pcd").message
        assert len(read_scan(saved)) == reply.points

        (served.folder / "màps out" / "link").symlink_to(served.folder)
        assert "leads out" in served.distill(k=4, save_as="link/escaped.pcd").message
        assert not (served.folder / "escaped.pcd").exists()

    def test_the_cloud_fits_max_bytes(self, served):
        reply = served.distill(max_bytes=400_000, return_cloud=True)
        assert 360_000 <= len(serialize_message(reply.cloud)) <= 400_000

    def test_concurrent_calls_all_get_their_own_answers(self, served):
        client = served.client(Distill, "/optmap/distill")
        answers = [client.call_async(Distill.Request(k=k)) for k in range(1, 41)]
        wait_for(lambda: all(answer.done() for answer in answers))
        assert [len(answer.result().stamps) for answer in answers] == list(range(1, 41))

    def test_every_thread_gives_way_to_the_odometry(self, served):
        served.distill(k=2)
        threads = psutil.Process(served.server.process.pid).threads()
        niceness = {os.getpriority(os.PRIO_PROCESS, thread.id) for thread in threads}
        assert niceness == {min(os.nice(0) + 10, 19)}

    def test_live_settings_follow_param_set(self, served):
        server, whole = served.server, served.distill(k=5).points
        assert server.set("voxel_size", 2).successful
        assert server.set("method", "coverage").successful
        reply = served.distill(k=5)
        assert reply.method == "coverage" and reply.points < whole / 2
        assert served.distill(k=5, method="optmap", no_voxel_filter=True).points == whole
        assert "from 0 to 1,000" in server.set("voxel_size", -1.0).reason
        assert not server.set("store", "elsewhere").successful
        assert server.set("max_map_points", 1000).successful
        assert "smaller k" in served.distill(k=5, no_voxel_filter=True).message


def test_a_long_request_is_reported_holds_up_nothing_else_and_can_be_ended(ros, tmp_path, scans):
    again = [(t + lap * 10**11, points, pose) for lap in range(4) for t, points, pose in scans]
    store = record(tmp_path / "store", again)
    server = ros.start("server", store=store, refine=True, remove_moving=True)
    stamp, points, pose = scans[30]
    where = Locate.Request(cloud=cloud(stamp, points))
    assert ros.call(Locate, "/optmap/locate", where).success
    assert not ros.call(Trigger, "/optmap/cancel", Trigger.Request()).success
    client = ros.client(Distill, "/optmap/distill")
    first, second = (client.call_async(Distill.Request(k=480, save_as=f"{n}.pcd")) for n in "ab")
    server.wait_for_message("running distill: ").wait_for_counts(waiting=1)
    found = ros.call(Locate, "/optmap/locate", where)
    assert places.is_right(places.pose_of(found.pose), pose)
    assert server.set("voxel_size", 0.5).successful and not first.done()

    assert "cancelled distill" in ros.trigger("/optmap/cancel")
    wait_for(first.done)
    assert not first.result().success and "cancelled" in first.result().message
    server.wait_for_counts(waiting=0).wait_for_message("running distill: ")
    assert server.stop() == 0 and "Traceback" not in server.log
    wait_for(second.done)
    assert "stopping" in second.result().message and not list(tmp_path.rglob("*.pcd"))


@pytest.mark.long
def test_far_from_zero_every_topic_is_true_in_the_frame_that_it_names(ros, tmp_path, scans):
    far = places.moved(scans[:12], pose_from_euler([5e5, 4e6, 90], [0, 0, 0]))
    ros.start("server", store=record(tmp_path / "store", far))
    ros.start("unpacker", "/base", remap={"packed_map": "/optmap/packed_map"})
    links = {}
    ros.node.create_subscription(
        TFMessage,
        "/tf_static",
        lambda message: links.update({link.child_frame_id: link for link in message.transforms}),
        QoSProfile(depth=10, durability=DurabilityPolicy.TRANSIENT_LOCAL),
    )
    reply = ros.distill(k=12, voxel_size=0.2)

    def offset(message):
        link = wait_for(lambda: links.get(message.header.frame_id))
        assert link.header.frame_id == reply.frame_id and link.transform.rotation.w == 1
        return [getattr(link.transform.translation, axis) for axis in "xyz"]

    published = ros.latched(PointCloud2, "/optmap/map")
    assert map_error(decode_cloud(published)[:, :3] + np.array(offset(published)), far) < 0.2
    unpacked = ros.latched(PointCloud2, "/base/map")
    assert unpacked.header.frame_id == published.header.frame_id
    poses = ros.latched(PoseArray, "/optmap/poses")
    assert np.allclose(places.pose_of(poses.poses[0])[:3, 3] + offset(poses), far[0][2][:3, 3])
    grid = ros.latched(OccupancyGrid, "/optmap/occupancy_grid")
    assert grid.header.frame_id == reply.frame_id
    assert 0 < far[0][2][1, 3] - grid.info.origin.position.y < 100


def test_a_server_waits_for_its_store_and_carries_on_after_a_kill(ros, tmp_path, scans):
    server = ros.start("server", store=tmp_path / "store")
    assert "the store is empty" in ros.distill(k=3).message
    record(tmp_path / "store", scans[:20])
    stamps = ros.distill(k=3).stamps
    server.stop(signal.SIGKILL)
    restarted = ros.start("server", "/again", store=tmp_path / "store")
    assert len(stamps) == 3 and ros.distill("/again", k=3).stamps == stamps
    assert restarted.stop() == 0


def test_detect_changes(ros, tmp_path):
    passes = [replace(run, poses=run.poses[::3]) for run in scenarios.junction()]
    for run in passes:
        run.record(tmp_path / "store")
    ros.start("server", store=tmp_path / "store")
    request = DetectChanges.Request(balls=[Ball(radius=12.0)])
    assert (
        "before and an after" in ros.call(DetectChanges, "/optmap/detect_changes", request).message
    )

    request.before = TimeWindow(end=time_message(passes[1].start - 10**9))
    request.relative_after = RelativeWindow(start=-20.0)
    reply = ros.call(DetectChanges, "/optmap/detect_changes", request)
    assert (len(reply.appeared), len(reply.disappeared)) == (1, 2), reply.message
    assert abs(reply.appeared[0].center.x - scenarios.BACKPACK.center[0]) < 0.15
    published = ros.latched(PointCloud2, "/optmap/changes")
    colours = np.frombuffer(published.data, "<u4")[3::4] & 0xFFFFFF
    assert (colours == 0x0000FF).sum() == reply.appeared[0].points
    assert (colours == 0xFF0000).sum() == sum(gone.points for gone in reply.disappeared)


@pytest.mark.parametrize(
    ("node", "parameters", "cause"),
    [
        ("server", {"voxel_size": -1}, "voxel_size must be a number from 0 to 1,000"),
        ("recorder", {"preset": "loam"}, "preset must be one of"),
    ],
)
def test_a_bad_setting_stops_the_start(ros, node, parameters, cause):
    started = ros.start(node, **parameters)
    assert started.process.wait(120) == 1
    assert cause in started.log and "Traceback" not in started.log


def test_a_scan_is_located_or_said_to_be_unknown(ros, store, scans):
    ros.start("server", store=store)
    stamp, points, pose = scans[30]
    found, unknown, empty = (
        ros.call(Locate, "/optmap/locate", Locate.Request(cloud=cloud(stamp, each)))
        for each in (points, next(scenarios.corridor().scans())[1], points[:0])
    )
    assert found.success and places.is_right(places.pose_of(found.pose), pose)
    assert found.frame_id == "map" and found.overlap > 0.9
    assert not unknown.success and "unknown" in unknown.message
    assert not empty.success and "no points" in empty.message
