"""On real scans and files, which are not part of the project."""

from functools import cache

import numpy as np
import pytest

from optmap_ros import (
    Distiller,
    OptMapError,
    align,
    check,
    detect_changes,
    distill,
    info,
    ingest,
    locate,
)
from optmap_ros.lab.evaluation import Truth
from optmap_ros.lab.simulation.scene import Box
from optmap_ros.sources.folders.scan_files import read_scan
from optmap_ros.sources.poses.pose_files import read_poses
from support import places
from support.faults import FLIGHTS, judge, reposed, reset_at, rigid
from support.runs import SHARED_DATA, map_error, read_folder, real_files, record

pytestmark = pytest.mark.skipif(not SHARED_DATA.exists(), reason="OPTMAP_DATA names no real data")
FORMATS = SHARED_DATA / "formats"


@pytest.fixture(scope="module")
def real(tmp_path_factory):
    @cache
    def unpacked_and_stored(name):
        folder = tmp_path_factory.mktemp(name)
        real_files(name, folder)
        assert ingest(folder / name, folder / "store").notes == []
        return read_folder(folder / name), folder / "store"

    return unpacked_and_stored


@pytest.mark.parametrize(
    ("name", "ks", "least"),
    [("nclt_hdl32", (25, 100), 0.9), ("hall_os0", (4, 12), 0.9), ("hku_avia", (12, 25), 0.85)],
)
def test_maps_are_true_and_near_the_best(real, name, ks, least):
    scans, store = real(name)
    truth, result = Truth(Distiller(store).catalog), distill(store, ks[0])
    assert map_error(result.points, scans, result.stamps_ns) < 0.005
    assert min(truth.score("optmap", k) for k in ks) >= least
    assert min(truth.score("coverage", k) for k in ks) >= 0.97
    assert info(store).reduced <= len(scans) / 2


def test_even_scans_against_odd_ones_and_a_box(real, tmp_path):
    scans = real("hall_os0")[0]
    even = record(tmp_path / "even", scans[::2])
    unchanged = detect_changes([even, record(tmp_path / "odd", scans[1::2])])
    assert len(unchanged.appeared) + len(unchanged.disappeared) <= 2

    box, with_box = Box(tuple(scans[40][2][:3, 3] - [0, 0, 1]), (0.6, 0.6, 0.6)), []
    for stamp, points, pose in scans[1::2]:
        ranges = np.linalg.norm(points[:, :3], axis=1)
        hits = box.ranges(pose[:3, 3], points[:, :3] / ranges[:, None] @ pose[:3, :3].T)
        shortened = points.copy()
        shortened[:, :3] *= np.minimum(hits / ranges, 1)[:, None]
        with_box.append((stamp, shortened, pose))
    changes = detect_changes([even, record(tmp_path / "box", with_box)])
    assert changes.appeared[0].center == pytest.approx(box.center, abs=0.2)


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("pcd/ascii_xyzi.pcd", 78_238),
        ("pcd/compressed_organised_128.pcd", 240_000),
        ("pcd/compressed_width0.pcd", 1790),
        ("pcd/hesai_pandar40p_xyz.pcd", 56_762),
        ("pcd/velodyne_padding_fields.pcd", 64_545),
        ("pcd/vlp16_autoware.pcd", 14_831),
        ("ply/small_gicp_source.ply", 69_792),
    ],
)
def test_scan_files(name, count):
    points = read_scan(FORMATS / name)
    assert points.shape == (count, 4)
    assert 0.5 < np.median(np.linalg.norm(points[:, :3], axis=1)) < 50
    assert points[:, 3].any() == ("hesai" not in name and "width0" not in name)


@pytest.mark.parametrize(
    ("name", "count", "has_times"),
    [
        ("kitti_scaloam.txt", 3179, False),
        ("liosam_transformations.pcd", 124, False),
        ("newer_college_quad_easy.csv", 1988, True),
        ("tum_fr1_xyz.txt", 3000, True),
    ],
)
def test_pose_files(name, count, has_times):
    table = read_poses(FORMATS / "poses" / name)
    assert (len(table.poses), table.stamps is not None) == (count, has_times)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("ros1_pointcloud2.bag", "has no poses"),
        ("ros2_nav2_odom_tf.mcap", "no PointCloud2 or Livox CustomMsg; it holds .*/odom"),
        ("ros2_vlp16_packets", "no PointCloud2 or Livox CustomMsg; it holds /velodyne_packets"),
        ("pointcloud2_message.cdr", "neither a bag"),
    ],
)
def test_bags_without_clouds_or_poses(tmp_path, name, cause):
    with pytest.raises(OptMapError, match=cause):
        ingest(FORMATS / "bags" / name, tmp_path / "store")


@pytest.mark.parametrize(
    "name", ["nclt_hdl32", "hall_os0", "hku_avia", "hku_visit_1", "hku_visit_2", "kitti_traffic"]
)
def test_no_false_alarm_and_no_reset_or_flight_missed(real, name):
    scans, store = real(name)
    report = check(store)
    leans = ["leans by 7°" in problem["cause"] for problem in report.problems]
    assert leans == [True] * (name == "hku_visit_2") and report.agreement > 0.3  # By its walls.
    assert judge(scans[::3])[:2] == judge(scans[::12])[:2] == ([], [])
    scans, half = scans[:160], min(len(scans), 160) // 2
    assert judge(reset_at(scans, half, rigid(yaw=90)))[:2] == ([], [half])
    flown = judge(reposed(scans, FLIGHTS["out and back"], half, half + half // 4))
    assert flown[:2] == (list(range(half, half + half // 4)), [])


def test_revisits_are_recalled_and_located(real, tmp_path):
    scans, store = real("nclt_hdl32")
    catalog = Distiller(store).catalog
    assert places.descriptor_recall(catalog.positions, catalog.descriptors) >= 0.8
    first, second = scans[:570], scans[570:]
    revisits = places.revisits_of(first, second)
    asked = revisits + second[60::40]
    found = locate(record(tmp_path / "first", first), [points for _, points, _ in asked]).poses
    assert sum(pose is not None for pose in found[: len(revisits)]) >= 0.9 * len(revisits)
    pairs = zip(found, asked, strict=True)
    assert all(pose is None or places.is_right(pose, scan[2]) for pose, scan in pairs)


def test_the_twin_wing_of_a_building_is_not_taken_for_the_stored_one(real, tmp_path):
    scans = real("hku_avia")[0]
    found = locate(record(tmp_path, scans[:230]), [points for _, points, _ in scans[355:380]])
    assert max(found.overlaps) > 0.8 and all(pose is None for pose in found.poses)


def test_two_visits_are_aligned_whole_and_as_exports(real, tmp_path):
    first, scans = real("hku_visit_1")[1], places.moved(real("hku_visit_2")[0])
    pairs = [[first, record(tmp_path / "second", scans)], [tmp_path / "a", tmp_path / "b"]]
    for store, export in zip(*pairs, strict=True):
        distill(store, 40).export(export)
    for pair in pairs:
        found = align(*pair)
        metres, degrees = places.error(found.transform @ places.ELSEWHERE, np.eye(4))
        # The visits began at about one place, turned by some degrees.
        assert metres < 0.5 and degrees < 6 and found.error < 0.1 and found.overlap > 0.8


def test_runs_in_heavy_traffic_are_aligned(real, tmp_path):
    scans = real("kitti_traffic")[0]
    pair = record(tmp_path / "a", scans[:19]), record(tmp_path / "b", places.moved(scans[19:]))
    metres, degrees = places.error(align(*pair).transform @ places.ELSEWHERE, np.eye(4))
    assert metres < 0.3 and degrees < 1


def test_dense_scans_take_at_most_three_bytes_a_point(real):
    summary = info(real("kitti_traffic")[1])
    assert summary.bytes <= 3 * summary.points
