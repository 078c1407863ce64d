import sqlite3
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from optmap_ros import IngestSettings
from optmap_ros.core.errors import RejectedScanError
from optmap_ros.sources.livox import livox_cloud
from optmap_ros.sources.opening import open_source
from optmap_ros.sources.source import SourceOptions
from support.bags import LIVOX_DEFINITIONS, new_bag

STAMP = 1_700_000_000_123_456_789
POINTS = np.float32([[1, 2, 3, 40], [-4.5, 5, 6, 255], [0, 0, 0, 0], [7, 8, -9.25, 1]])
OFFSETS = np.array([0, 1_000, 50_000_000, 99_000_000])


@pytest.fixture(scope="module")
def serialise():
    store = get_typestore(Stores.ROS2_HUMBLE)
    for name, text in LIVOX_DEFINITIONS.items():
        store.register(get_types_from_msg(text, f"livox/msg/{name}"))
    new = {name.rpartition("/")[2]: kind for name, kind in store.types.items()}

    def serialised(frame="livox", timebase=STAMP, little_endian=True):
        header = new["Header"](new["Time"](*divmod(STAMP, 10**9)), frame)
        points = [
            new["CustomPoint"](offset, x, y, z, int(reflectivity), 16, 2)
            for offset, (x, y, z, reflectivity) in zip(OFFSETS, POINTS, strict=True)
        ]
        message = new["CustomMsg"](header, timebase, 4, 1, np.zeros(3, np.uint8), points)
        return bytes(store.serialize_cdr(message, message.__msgtype__, little_endian=little_endian))

    return serialised


@pytest.mark.parametrize("little_endian", [True, False])
@pytest.mark.parametrize("frame", ["", "/abc", "livox_f", "livox_frame"])
def test_cdr_of_any_alignment(serialise, frame, little_endian):
    cloud = livox_cloud(serialise(frame, little_endian=little_endian), "/livox/lidar")
    assert cloud._replace(read=None) == (STAMP, None, frame.lstrip("/"), "/livox/lidar", True)
    np.testing.assert_array_equal(cloud.read().points, POINTS)
    np.testing.assert_allclose(cloud.read().times, OFFSETS / 1e9, atol=1e-7)


@pytest.mark.parametrize(("timebase", "first"), [(STAMP - 10**8, -0.1), (3_000 * 10**9, 0)])
def test_times_count_from_the_stamp(serialise, timebase, first):
    times = livox_cloud(serialise(timebase=timebase), "").read().times
    np.testing.assert_allclose(times, first + OFFSETS / 1e9, atol=1e-7)


@given(st.integers(0, 120), st.binary(max_size=8), st.booleans())
def test_cut_or_altered_bytes_are_rejected_or_read(serialise, at, data, is_cut):
    content = serialise()
    altered = content[:at] + data + (b"" if is_cut else content[at + len(data) :])
    try:
        points = livox_cloud(altered, "").read().points
    except RejectedScanError:
        assert altered != content
    else:
        assert len(points) * 19 < len(altered)


@pytest.mark.parametrize(
    ("storage", "package"),
    [
        ("ros1", "livox_ros_driver"),
        ("ros1", "livox_ros_driver2"),
        ("mcap", "livox_interfaces"),
        ("sqlite3", "livox_ros_driver2"),
    ],
)
def test_in_a_bag(tmp_path, storage, package):
    with new_bag(tmp_path / "run.bag", storage) as bag:
        bag.livox("/livox/lidar", STAMP, POINTS, OFFSETS, package=package)
        bag.odometry("/Odometry", STAMP, np.eye(4))
    for file in tmp_path.glob("*/*.db3"):
        with closing(sqlite3.connect(file)) as database:
            database.execute("DROP TABLE message_definitions")
    with open_source(tmp_path / "run.bag", SourceOptions(), IngestSettings()) as source:
        (cloud,) = source.interpretations[0].clouds
        assert (cloud.stamp, cloud.frame, source.warnings) == (STAMP, "lidar", [])
        np.testing.assert_array_equal(cloud.read().points, POINTS)
        np.testing.assert_allclose(cloud.read().times, OFFSETS / 1e9, atol=1e-7)
