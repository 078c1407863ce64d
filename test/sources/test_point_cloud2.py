import array

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sensor_msgs.msg import PointCloud2, PointField

from optmap_ros import RejectedScanError
from optmap_ros.core.points import measured_points
from optmap_ros.sources.point_cloud2 import decode_cloud
from support.layouts import LAYOUTS, laid_out

POINTS = np.random.default_rng(0).uniform(1, 99, (24, 4)).astype(np.float32)
POINTS[:, 3] = np.arange(24)


@pytest.mark.parametrize("layout", LAYOUTS)
@given(st.sampled_from([1, 4, 24]), st.sampled_from([0, 3, 64]), st.booleans())
def test_every_layout(layout, height, row_padding, big_endian):
    decoded = decode_cloud(laid_out(POINTS, layout, None, height, row_padding, big_endian))
    assert (decoded == POINTS * [1, 1, 1, layout != "kiss_icp"]).all()


@pytest.mark.parametrize("layout", ["packed", "ouster", "velodyne", "livox"])
def test_it_agrees_with_sensor_msgs_py(layout):
    reference = pytest.importorskip("sensor_msgs_py.point_cloud2", reason="needs a full ROS 2")
    cloud = laid_out(POINTS, layout)
    theirs = reference.read_points(cloud, ["x", "y", "z", "intensity"])
    assert decode_cloud(cloud).tolist() == [list(point) for point in theirs.tolist()]


def test_no_returns_are_dropped_whatever_is_dense_says():
    junk = [[np.nan, 1, 1, 1], [np.inf, -np.inf, 1, 1], [0, 0, 0, 5], [1e9, 0, 0, 1]]
    cloud = laid_out(np.concatenate([junk, POINTS]), "livox")
    assert (measured_points(decode_cloud(cloud)) == POINTS).all()


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"width": 0}, "empty_cloud"),
        ({"width": 25}, "short_data"),
        ({"fields": []}, "no_xyz"),
        ({"point_step": 8}, "bad_cloud"),
        ({"width": 2**32 - 1, "point_step": 0}, "too_many_points"),
    ],
)
def test_a_bad_cloud_has_a_reason(changes, reason):
    cloud = laid_out(POINTS, "packed")
    for name, value in changes.items():
        setattr(cloud, name, value)
    with pytest.raises(RejectedScanError) as rejection:
        decode_cloud(cloud)
    assert rejection.value.reason == reason


def mostly(usual):
    return st.one_of(usual, usual, usual, st.integers(0, 2**32 - 1))


@settings(max_examples=400)
@given(
    st.lists(st.tuples(mostly(st.integers(0, 12)), st.integers(0, 9)), min_size=3, max_size=5),
    st.tuples(*[mostly(st.integers(0, high)) for high in (3, 4, 24, 90)]),
    st.binary(min_size=100, max_size=300),
)
def test_any_message_is_decoded_or_rejected(fields, shape, data):
    cloud = PointCloud2(data=array.array("B", data))
    cloud.height, cloud.width, cloud.point_step, cloud.row_step = shape
    cloud.fields = [
        PointField(name=name, offset=offset, datatype=datatype, count=1)
        for name, (offset, datatype) in zip(("x", "y", "z", "intensity", "x"), fields, strict=False)
    ]
    try:
        points = measured_points(decode_cloud(cloud))
    except RejectedScanError as rejection:
        assert rejection.reason
    else:
        assert np.isfinite(points).all()
        assert 0 < len(points) <= cloud.height * cloud.width
