import sqlite3
from contextlib import closing, contextmanager
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rosbags import rosbag2
from rosbags.highlevel import AnyReader
from rosbags.typesys import Stores, get_typestore

from optmap_ros import IngestSettings, OptMapError
from optmap_ros.core.errors import RejectedScanError
from optmap_ros.core.geometry import invert, pose_from_euler, pose_from_vector
from optmap_ros.sources.bags.bag_file import bag_paths, open_bag
from optmap_ros.sources.bags.decoding import cloud_in, path_in, pose_in, transforms_in
from optmap_ros.sources.bags.storage import File, Message
from optmap_ros.sources.bags.survey import TF_TYPES, survey_of
from optmap_ros.sources.messages import POSE_TYPES, pose_of, transforms_of
from optmap_ros.sources.opening import open_source
from optmap_ros.sources.point_cloud2 import CLOUD_TYPE, decode_cloud
from optmap_ros.sources.source import SourceOptions
from support.bags import BagWriter, new_bag
from support.runs import SHARED_DATA, tum_lines

SECOND, MS = 10**9, 10**6
START = 1_700_000_000 * SECOND
STAMPS = [START + n * 2 * SECOND + n * 7_919 % 5_000 * 1_000 for n in range(30)]  # A minute.
FAST = list(range(START - SECOND + 13 * MS, START + 60 * SECOND, 450 * MS))
POINTS = np.float32([[1, 2, 3, 4], [5, 6, 7, 8]])


def true(stamp):
    t = (stamp - START) / SECOND
    return pose_from_euler([t, np.sin(t / 9), t / 50], [0, t / 900, t / 60])


def wheels(stamp):
    t = (stamp - START) / SECOND
    return pose_from_euler([1.02 * t, np.sin(t / 9), 0], [0, 0, t / 55])


def correction(stamp):
    return true(stamp) @ invert(wheels(stamp))


def still(_):
    return np.eye(4)


def clouds(topic="/points", stamp=lambda s: s, latency=lambda s: 50 * MS, frame="lidar"):
    return [
        (s + latency(s), "cloud", topic, stamp(s), POINTS + n, frame) for n, s in enumerate(STAMPS)
    ]


def poses(topic, route, parent="odom", child="lidar", at=FAST, stamp=lambda s: s, latency=5 * MS):
    write = "transform" if topic.startswith("/tf") else "odometry" if child else "pose_stamped"
    frames = (parent, child) if child else (parent,)
    return [(s + latency, write, topic, stamp(s), route(s), *frames) for s in at]


@pytest.fixture
def opened(tmp_path):
    @contextmanager
    def open_written(entries, poses=None, **settings):
        if not (tmp_path / "bag").exists():
            with new_bag(tmp_path / "bag") as bag:
                for bag.received, write, *arguments in sorted(entries, key=lambda e: e[0]):
                    getattr(bag, write)(*arguments)
        options = SourceOptions(poses)
        with open_source(tmp_path / "bag", options, IngestSettings(**settings)) as source:
            yield source

    return open_written


@pytest.fixture
def readings(opened):
    def of(*arguments, **settings):
        with opened(*arguments, **settings) as source:
            assert not source.warnings
            return source.interpretations

    return of


def stamps(reading):
    return [cloud.stamp for cloud in reading.clouds]


@pytest.mark.parametrize(
    ("plugin", "mode"),
    [*product(["MCAP", "SQLITE3"], ["NONE", "MESSAGE", "FILE"]), ("MCAP", "STORAGE")],
)
def test_any_cloud_is_read_with_a_seek(tmp_path, monkeypatch, plugin, mode):
    writer = rosbag2.Writer(tmp_path / "b", version=9, storage_plugin=rosbag2.StoragePlugin[plugin])
    writer.set_compression(rosbag2.CompressionMode[mode], rosbag2.CompressionFormat.ZSTD)
    points = np.random.default_rng(0).random((30, 16_000, 4), np.float32)
    with writer:
        bag = BagWriter(writer, False)
        for stamp, scan in zip(STAMPS, points, strict=True):
            bag.cloud("/points", stamp, scan)
            bag.odometry("/odom", stamp, true(stamp))
    sizes, read = [], File.read
    monkeypatch.setattr(File, "read", lambda *a: sizes.append(len(data := read(*a))) or data)
    with open_source(tmp_path / "b", SourceOptions(), IngestSettings()) as source:
        assert mode != "NONE" or sum(sizes) < points.nbytes / 10
        for number in (29, 0, 17, 16, 3):
            sizes.clear()
            np.testing.assert_array_equal(
                source.interpretations[0].clouds[number].read().points, points[number]
            )
            assert sum(sizes) < points.nbytes / 4
        assert not source.warnings


def test_several_cloud_topics_come_in_order_of_stamp(readings):
    rear = clouds("/rear", stamp=lambda s: s - 20 * MS, latency=lambda s: 90 * MS)
    entries = clouds("/front") + rear + clouds("/map") + poses("/odom", true)
    (reading,) = readings(entries, cloud_topic="/front, rear,/front")
    assert [cloud.topic for cloud in reading.clouds] == ["/rear", "/front"] * 30
    assert stamps(reading) == sorted(stamps(reading))


def test_a_preset_is_found_in_a_namespace(readings):
    entries = clouds("/robot1/kiss/frame") + clouds("/robot1/kiss/keypoints")
    for robot in ("/robot0", "/robot1"):
        entries += poses(f"{robot}/kiss/odometry", true, at=STAMPS)
    first, other = readings(entries, preset="kiss_icp")
    assert (first.clouds[0].topic, first.is_allowed) == ("/robot1/kiss/frame", True)
    assert (first.flag, other.is_allowed) == ("--odometry-topic /robot1/kiss/odometry", False)


def test_a_preset_that_fits_two_robots_is_refused(readings):
    with pytest.raises(OptMapError, match="/a/kiss/frame, /b/kiss/frame.*--cloud-topic"):
        readings(clouds("/a/kiss/frame") + clouds("/b/kiss/frame"), preset="kiss_icp")


WHEELS = poses("/odom", wheels) + poses("/tf", wheels)
SLAM = poses("/tf", correction, "map", "odom")
LIO = poses("/Odometry", true, "camera_init", "body", at=STAMPS, latency=80 * MS)
GOALS = poses("/goal_pose", true, "map", "", at=STAMPS)
RANKINGS = {
    "a map frame over wheels": (WHEELS + SLAM + GOALS, "map"),
    "the correction without the odometry in TF": (poses("/odom", wheels) + SLAM, "map"),
    "an identity correction": (WHEELS + poses("/tf", still, "map", "odom"), "/odom"),
    "a static map frame": (WHEELS + poses("/tf_static", true, "map", "odom", STAMPS[5:6]), "/odom"),
    "TF alone, in its root": (poses("/tf", true) + poses("/tf", still, "map", "odom"), "map"),
    "a LiDAR odometry beside a SLAM": (WHEELS + SLAM + LIO, "/Odometry"),
    "a corrected LiDAR odometry": (
        poses("/glim_ros/odom", true, at=STAMPS) + poses("/tf", true) + SLAM,
        "map",
    ),
    "KISS-ICP's inverted TF": (
        poses("/kiss/odometry", true, "odom_lidar", at=STAMPS)
        + poses("/tf", lambda s: invert(true(s)), "lidar", "odom_lidar", at=STAMPS),
        "/kiss/odometry",
    ),
    "a SLAM that moves the robot itself": (
        poses("/odom", wheels) + poses("/tf", true, "map"),
        "map",
    ),
    "a sparse pose in the map": (WHEELS + poses("/amcl_pose", true, "map", "", FAST[::9]), "/odom"),
    "a dense pose in the map": (WHEELS + poses("/robot_pose", true, "map", ""), "/robot_pose"),
    "goals beside TF": (GOALS + poses("/tf", wheels), "odom"),
    "a filter beside wheels": (poses("/a", wheels) + poses("/b", true), "/b"),
    "a gimbal": (poses("/odom", wheels, child="body") + poses("/tf", true, "body"), "/odom"),
    "a broken alternative": (
        WHEELS + poses("/lio", true, "a", at=FAST[:9]) + poses("/lio", true, "b", at=FAST[9:]),
        "/odom",
    ),
}


@pytest.mark.parametrize("name", RANKINGS)
def test_the_likeliest_pose_source_comes_first(readings, name):
    entries, expected = RANKINGS[name]
    found = readings(clouds() + entries)
    assert found[0].flag.split()[1] == expected
    assert all(reading.is_allowed and reading.clouds is found[0].clouds for reading in found)
    assert "goal" not in "".join(reading.flag for reading in found[:-1])


@pytest.mark.parametrize("odometry", [poses("/odom", wheels), WHEELS])
def test_a_rare_correction_is_applied_to_the_topic(readings, odometry):
    first = readings(clouds() + odometry + poses("/tf", correction, "map", "odom", FAST[::12]))[0]
    assert {pose.parent for pose in first.poses} == {"map"} and len(first.poses) == len(FAST)
    for pose in first.poses[::12]:
        np.testing.assert_allclose(pose_from_vector(pose.vector), true(pose.stamp), atol=1e-9)
    assert "also offers --odometry-topic /odom" in first.notes[0]


def test_a_correction_of_a_filter_is_not_applied_to_the_wheels(readings):
    slam = poses("/tf", correction, "map", "odom", FAST[9:])
    first = readings(clouds() + poses("/odom", wheels) + poses("/tf", true) + slam)[0]
    assert (first.world_frame, first.poses) == ("map", ())


def test_what_is_stated_is_all_that_is_allowed(readings, tmp_path):
    (tmp_path / "p.txt").write_text("\n".join(tum_lines([(s, None, true(s)) for s in FAST])))
    for stated, flags in [
        ({"odometry_topic": "odom"}, ["--odometry-topic /odom"]),
        ({"world_frame": "odom"}, ["--world-frame odom"]),
        ({"odometry_topic": "/tf"}, ["--world-frame map", "--world-frame odom"]),
        ({"poses": tmp_path / "p.txt"}, ["--quaternion-order xyzw", "--quaternion-order wxyz"]),
    ]:
        found = readings(clouds() + WHEELS + SLAM + LIO, **stated)
        assert [reading.flag for reading in found[: len(flags)]] == flags
        assert not any(reading.is_allowed for reading in found[len(flags) :])
        assert "--odometry-topic /Odometry" in [reading.flag for reading in found]


def test_goals_alone_are_no_poses(readings):
    with pytest.raises(OptMapError, match="has no poses"):
        readings(clouds() + GOALS)


def jitter(stamp):
    return 45 * MS + stamp // 1000 % 11 * MS


CLOCKS = {  # The clouds' stamps, how near they must come to the truth, and a word of the note.
    "TAI": (lambda s: s + 37 * SECOND, 0, "37 s ahead"),
    "GPS": (lambda s: s - 18 * SECOND, 0, "18 s behind"),
    "another computer": (lambda s: s + 4 * SECOND, 60 * MS, "ahead"),
    "a second ahead": (lambda s: s + SECOND, 60 * MS, "ahead"),
    "from power-on": (lambda s: s - START + 300 * SECOND, 60 * MS, "behind"),
    "zero": (lambda s: 0, 60 * MS, "stand still"),
    "constant": (lambda s: START, 60 * MS, "stand still"),
    "set in the run": (lambda s: s - START * (s < STAMPS[9]), 60 * MS, "strays"),
}


@pytest.mark.parametrize("topic", ["/odom", "/tf"])
@pytest.mark.parametrize("name", CLOCKS)
def test_clouds_on_another_clock_are_restamped(readings, name, topic):
    stamp, tolerance, word = CLOCKS[name]
    found = readings(clouds(stamp=stamp, latency=jitter) + poses(topic, true))
    assert np.abs(np.subtract(stamps(found[0]), STAMPS)).max() <= tolerance
    assert word in found[0].notes[0]
    assert [cloud.read for cloud in found[0].clouds] == [cloud.read for cloud in found[-1].clouds]


def slowly(stamp):
    return (stamp - START) // 2 + 9 * SECOND


SAME_CLOCKS = {
    "slow wireless": clouds(latency=lambda s: 3 * SECOND) + poses("/odom", true),
    "a short bag": clouds(latency=lambda s: 3 * SECOND)[:6] + poses("/odom", true, at=FAST[8:]),
    "a backlog": clouds(latency=lambda s: (s - START) // 8) + poses("/odom", true),
    "a lagging SLAM": clouds() + poses("/odom", true, at=STAMPS, latency=9 * SECOND),
    "a SLAM that lags by a leap": clouds() + poses("/odom", true, at=STAMPS, latency=18 * SECOND),
    "a replay": clouds(latency=lambda s: 10**15) + poses("/odom", true, latency=10**15 + SECOND),
    "a simulation": clouds(stamp=slowly) + poses("/odom", true, stamp=slowly),
}


@pytest.mark.parametrize("name", SAME_CLOCKS)
def test_late_messages_keep_their_stamps(readings, name):
    first = readings(SAME_CLOCKS[name])[0]
    assert stamps(first) == [entry[3] for entry in SAME_CLOCKS[name] if entry[1] == "cloud"]
    assert not first.notes


def test_each_sensor_has_its_own_clock(readings):
    entries = clouds("/a") + clouds("/b", lambda s: s + 37 * SECOND) + poses("/odom", true)
    assert stamps(readings(entries, cloud_topic="/a,/b")[0]) == sorted(STAMPS * 2)


def test_poses_without_stamps_get_their_receive_times(readings):
    first = readings(clouds() + poses("/odom", true, stamp=lambda s: 0))[0]
    assert [pose.stamp - 5 * MS for pose in first.poses] == FAST and stamps(first) == STAMPS


@pytest.mark.parametrize(
    ("times", "word"),
    [
        ([round(s + 2 * jitter(s), -5) for s in STAMPS], "receive times"),
        ([round(s + 2 * jitter(s), -5) for s in STAMPS[:20]], "receive times"),
        ([round(s, -5) for s in STAMPS], ""),
        ([n * SECOND for n in range(30)], "in order"),
        ([s - START + 5 * SECOND for s in STAMPS], "in order"),
    ],
)
def test_a_pose_file_is_paired_with_the_clouds(readings, tmp_path, times, word):
    lines = tum_lines([(time, None, true(s)) for time, s in zip(times, STAMPS, strict=False)])
    (tmp_path / "p.txt").write_text("\n".join(lines))
    first = readings(clouds(latency=lambda s: 2 * jitter(s)), tmp_path / "p.txt")[0]
    assert stamps(first) == STAMPS and [p.stamp for p in first.poses] == STAMPS[: len(times)]
    np.testing.assert_allclose(pose_from_vector(first.poses[7].vector), true(STAMPS[7]), atol=1e-9)
    assert word in "".join(first.notes) and bool(word) == bool(first.notes)


def test_a_pose_for_each_cloud_is_also_offered_line_by_line(readings, tmp_path):
    lines = tum_lines([(s + 30 * MS, None, true(s)) for s in STAMPS])
    (tmp_path / "p.txt").write_text("\n".join(lines))
    by_time, by_line = readings(clouds(), tmp_path / "p.txt")[:2]
    assert (by_time.poses[0].stamp, by_line.poses[0].stamp) == (START + 30 * MS, START)


def test_no_other_topic_matters_and_a_malformed_cloud_is_counted(tmp_path):
    with new_bag(tmp_path / "bag", "sqlite3") as bag:
        for stamp in STAMPS:
            bag.cloud("/points", stamp, POINTS)
            bag.odometry("/odom", stamp, true(stamp))
    with closing(sqlite3.connect(file := tmp_path / "bag/bag.db3")) as database:
        database.executescript("""
            UPDATE message_definitions SET encoded_message_definition = 'char ???';
            INSERT INTO topics VALUES (7, '/a', 'my/msg/Char', 'cdr', '', 'RIHS01_00'),
                (8, '/b', 'foxglove.PointCloud', 'protobuf', '', ''),
                (9, '/c', 'nav_msgs/msg/Odometry', 'cdr', '', '');
            INSERT INTO messages VALUES (NULL, 7, 1, x''), (NULL, 8, 1, x'ff'), (NULL, 9, 1, x'00');
            UPDATE messages SET data = x'00010000' WHERE id = 1;""")
    with open_source(file, SourceOptions(), IngestSettings()) as source:
        assert [stamps(reading) for reading in source.interpretations] == [STAMPS[1:]]
        assert source.warnings == ["1 messages on /points are malformed and were skipped"]


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    found = []
    for storage in ("mcap", "ros1"):
        with new_bag(path := tmp_path_factory.mktemp("one") / "one.bag", storage) as bag:
            bag.cloud("/points", START, POINTS)
            bag.odometry("/odom", START, np.eye(4))
            bag.transform("/tf", START, np.eye(4), "odom", "lidar")
            bag.path("/path", [(START, None, np.eye(4))])
        decoders = (lambda m: cloud_in(m).read(), pose_in, transforms_in, path_in)
        with open_bag(path, bag_paths(path)) as bag:
            each = zip(decoders, bag.messages(), strict=True)
            found += [(decode, message.channel, message.read(9999)) for decode, message in each]
    return found


@given(st.integers(0, 7), st.integers(0, 160), st.binary(max_size=8), st.booleans())
def test_a_cut_or_altered_message_is_rejected_or_read(samples, number, at, data, is_cut):
    decode, channel, content = samples[number]
    altered = content[:at] + data + (b"" if is_cut else content[at + len(data) :])
    try:
        decode(Message(channel, START, lambda limit: altered[:limit]))
    except RejectedScanError:
        assert not altered.startswith(content)


@pytest.fixture(scope="module")
def small_bags(tmp_path_factory):
    folder = tmp_path_factory.mktemp("small")
    entries = sorted(clouds() + WHEELS + SLAM + LIO, key=lambda entry: entry[0])[:80]
    for storage in ("mcap", "sqlite3", "ros1"):
        with new_bag(folder / f"{storage}.bag", storage) as bag:
            for bag.received, write, *arguments in entries:
                getattr(bag, write)(*arguments)
    files = [file for file in sorted(folder.rglob("*.bag*")) if file.is_file()]
    return [(file, file.read_bytes()) for file in files]


@pytest.mark.slow
@given(st.integers(0, 2), st.integers(0, 2**32), st.sampled_from([1, 10, 300]))
def test_an_altered_bag_is_a_source_or_a_clear_error(small_bags, number, seed, count):
    (file, content), random = small_bags[number], np.random.default_rng(seed)
    altered = np.frombuffer(content, np.uint8).copy()
    altered[random.integers(0, len(altered), count)] = random.choice([0, 1, 127, 128, 255], count)
    file.write_bytes(altered)
    try:
        with open_source(file, SourceOptions(), IngestSettings()) as source:
            assert source.interpretations[0].is_allowed
            assert 0 < len(source.interpretations[0].clouds) <= 6
    except OptMapError as error:
        assert str(error)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["ros1_pointcloud2.bag", "ros2_nav2_odom_tf.mcap", "ros2_vlp16_packets"]
)
def test_real_bags_read_as_rosbags_reads_them(name):
    if not (path := SHARED_DATA / "formats/bags" / name).exists():
        pytest.skip(f"{path} is absent")
    types = get_typestore(Stores.ROS2_HUMBLE)
    with open_bag(path, bag_paths(path)) as bag, AnyReader([path], default_typestore=types) as peer:
        survey = survey_of(bag, False)
        assert not bag.warnings and not survey.malformed
        assert survey.counts.total() == peer.message_count
        for topic in survey.topics_of([CLOUD_TYPE, *POSE_TYPES, *TF_TYPES]):
            kind, links = peer.topics[topic].msgtype, peer.topics[topic].connections
            ours = survey.stream([topic], [kind]).items
            for item, (_, _, data) in zip(ours, peer.messages(links), strict=True):
                theirs = peer.deserialize(data, kind)
                if kind == CLOUD_TYPE:
                    np.testing.assert_array_equal(item.read().points, decode_cloud(theirs))
                else:
                    assert item == (
                        transforms_of(theirs, topic) if kind in TF_TYPES else pose_of(theirs)
                    )
