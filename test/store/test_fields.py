"""Colours and labels in a store, and its scans as a sequence."""

import shutil

import numpy as np
import pytest

from optmap_ros import OptMapError, Recording, RejectedScanError, distill, info, read_scans, verify
from optmap_ros.core.point_fields import PointCloud
from optmap_ros.store import codec
from support.fields import painted, record_painted
from support.runs import ROOT, record


@pytest.mark.parametrize("names", [["rgb"], ["label"], ["rgb", "label"]])
@pytest.mark.parametrize("count", [1, 5000])
def test_a_block_keeps_every_bit_of_them_and_its_points_as_they_were(names, count):
    rng = np.random.default_rng(0)
    points = rng.uniform(-300, 300, (count, 4)).astype("f4")
    every = {
        "rgb": rng.integers(256, size=(count, 3), dtype="u1"),
        "label": rng.integers(2**32, size=count, dtype="u4"),
    }
    plain, fields = codec.encode(points), {name: every[name] for name in names}
    block = np.frombuffer(codec.encode(PointCloud(points, fields)).block, np.uint8)
    cloud = codec.decode_cloud(block)
    assert np.array_equal(cloud.points, plain.points) and plain.block[3] == 1
    np.testing.assert_equal(cloud.fields, fields)


@pytest.mark.parametrize(("release", "format"), [("8095015", 1), ("07aef3b", 2)])
def test_a_store_becomes_format_3_only_with_the_commit_of_its_first_field(
    tmp_path, scans, release, format
):
    store = shutil.copytree(ROOT / "test/release" / release / "plain", tmp_path / "old")
    before, (stamp, points, pose) = [scan.points for scan in read_scans(store)], scans[0]
    assert info(store).format_version == format
    with Recording(store) as recording:
        recording.add(stamp + 10**15, points, pose)
        recording.commit()
        recording.add(stamp + 10**16, points, pose, fields=painted(points))
        with pytest.raises(KeyboardInterrupt), recording.writer.transaction():
            raise KeyboardInterrupt
        assert info(store).format_version == 2
    *old, plain, coloured = read_scans(store)
    assert info(store).format_version == 3 and verify(store) == [] and plain.fields == {}
    np.testing.assert_equal([scan.points for scan in old], before)
    np.testing.assert_equal(coloured.fields, painted(points))


def test_the_format_3_fixture_opens_whole(tmp_path):
    store = shutil.copytree(ROOT / "test/fixtures/format-3/store", tmp_path / "store")
    scans = read_scans(store)
    assert [list(scan.fields) for scan in scans] == [[], ["rgb"], ["label"], ["rgb", "label"]]
    for scan in scans:
        for name, values in scan.fields.items():
            assert np.array_equal(values, painted(scan.points)[name])
    assert len(distill(store, 4).fields["rgb"]) == 400


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"rgb": np.zeros((5, 3))}, "each of the 4 points"),
        ({"label": ["a"] * 4}, "must be numbers"),
        ({"label": [0.5] * 4}, "'label' cannot be stored"),
        ({"label": [2**32] * 4}, "'label' cannot be stored"),
        ({"heat": [1] * 4}, "'heat' cannot be stored"),
    ],
)
def test_a_caller_s_field_is_never_dropped_quietly(tmp_path, fields, cause):
    with Recording(tmp_path / "store") as recording, pytest.raises(RejectedScanError, match=cause):
        recording.add(1, np.ones((4, 3)), np.eye(4), fields=fields)
    assert len(read_scans(tmp_path / "store")) == 0


def test_scans_are_a_sequence_that_can_be_recorded_again(tmp_path, scans):
    stored = read_scans(record_painted(tmp_path / "a", scans[:7]))
    assert len(stored) == 7 and stored[-1].stamp == stored[np.int64(6)].stamp == scans[6][0]
    assert np.array_equal(stored[2].pose, scans[2][2]) and not stored[2].suspect
    assert np.abs(stored[2].points - scans[2][1]).max() < 0.002
    some = stored[1:][::-2]
    assert some.stamps.tolist() == [scan.stamp for scan in some] == [s[0] for s in scans[6:1:-2]]
    assert stored[9:].poses.shape == (0, 4, 4)
    with pytest.raises(IndexError, match="no scan 7"):
        stored[7]
    with Recording(tmp_path / "b") as recording:
        for scan in stored:
            recording.add(scan.stamp, scan.points, scan.pose, fields=scan.fields)
    np.testing.assert_equal(read_scans(tmp_path / "b")[3].fields, stored[3].fields)


def test_points_are_read_only_when_a_scan_is_asked_for(tmp_path, scans):
    shutil.rmtree(record(tmp_path / "store", scans[:3]) / "points")
    stored = read_scans(tmp_path / "store")[1:]
    assert len(stored) == len(stored.poses) == 2
    with pytest.raises(OptMapError, match="cannot read"):
        stored[0]
