import math

import numpy as np
import pytest

from optmap_ros import Distiller, OptMapError, Query, distill, ingest
from optmap_ros.core.geometry import pose_from_euler
from optmap_ros.core.settings import METHOD_NAMES
from optmap_ros.sources.folders.scan_files import read_scan
from optmap_ros.sources.poses.pose_files import read_poses
from support.runs import map_error, record, world_points

START = 1_700_000_000


def numbers(result):
    return [round((stamp - START) * 10) for stamp in result.stamps]


@pytest.mark.parametrize("method", METHOD_NAMES)
def test_the_map_is_the_chosen_scans_under_their_poses(store, scans, method):
    result = distill(store, 12, method=method)
    chosen = [scans[number] for number in numbers(result)]
    assert len(chosen) == 12
    assert result.stamps == sorted(set(result.stamps)) == distill(store, 12, method=method).stamps
    assert np.linalg.norm(result.points[:, :3] - world_points(chosen), axis=1).max() < 0.003
    assert (result.points[:, 3] == np.concatenate([scan[1][:, 3] for scan in chosen])).all()
    assert 0 < result.value < 1


def test_a_scan_must_be_in_any_ball_and_any_window(store, scans):
    balls, windows = [(0, 0, 0, 30), (100, 80, 0, 20)], [(0, 3.0), (9.0, 11.8)]
    expected = [
        number
        for number, (_, _, pose) in enumerate(scans)
        if any(math.dist(pose[:3, 3], ball[:3]) <= ball[3] for ball in balls)
        and any(start <= number / 10 <= end for start, end in windows)
    ]
    result = distill(store, 1000, balls=balls, windows=np.add(windows, START))
    assert numbers(result) == expected
    assert f"only {len(expected)} scans qualify" in result.message
    assert set(numbers(distill(store, 5, balls=balls, windows=np.add(windows, START)))) < {
        *expected
    }


def test_a_concave_polygon_leaves_out_its_notch_until_the_margin_fills_it(store):
    notched = [(10, -5), (40, -5), (40, 5), (50, 5), (50, -5), (80, -5), (80, 9), (10, 9)]
    assert numbers(distill(store, 99, polygon=notched)) == [2, 3, 4, 5, 6, 9, 10, 11, 12, 13]
    assert numbers(distill(store, 99, polygon=notched, polygon_margin=2.5)) == [*range(2, 14)]


@pytest.mark.parametrize(
    ("window", "expected"),
    [((-0.3, 0), [116, 117, 118, 119]), ((0, 0.2), [0, 1, 2]), ((11.6, -0.2), [116, 117])],
)
def test_relative_windows(store, window, expected):
    assert numbers(distill(store, 99, relative_windows=[window])) == expected


def test_a_region_with_few_reduced_scans_draws_on_the_others(tmp_path, scans):
    store = record(tmp_path / "store", scans[:30], reduction_threshold=10)
    assert len(distill(store, 8, relative_windows=[(1, 2)]).stamps) == 8


def test_crop_box_and_voxel_filter(store):
    whole = distill(store, 20).points
    inside = ((whole[:, :3] >= [0, -20, 0]) & (whole[:, :3] <= [90, 50, 3])).all(axis=1)
    assert (distill(store, 20, crop=(0, -20, 0, 90, 50, 3)).points == whole[inside]).all()
    voxels = np.unique(np.floor(whole[:, :3] / 0.5), axis=0)
    assert len(distill(store, 20, voxel_size=0.5).points) == len(voxels)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"k": -3}, "k must be"),
        ({"balls": [(0, 0, 0, -1)]}, "negative radius"),
        ({"balls": [(math.nan, 0, 0, 1)]}, "NaN"),
        ({"balls": [(0, 0, 1)]}, "4 numbers"),
        ({"balls": [(0, 0, 0, 1)] * 10_001}, "limit of 10,000"),
        ({"windows": [(5, 4)]}, "ends .* before it starts"),
        ({"windows": [(1, 2)]}, "time window.* 1700000000.000 to 1700000011.900"),
        ({"balls": [(900, 0, 0, 1)]}, r"in the region.* x 0.0 to 200.0, y 0.0 to 160.0"),
        ({"polygon": [(0, 0), (1, 1)]}, "3 vertices"),
        ({"method": "best"}, "unknown method"),
        ({"voxel_size": math.nan}, "voxel_size"),
        ({"min_coverage": 90}, "from 0 to 1"),
        ({"crop": (900, 0, 0, 901, 1, 1)}, "crop box holds none"),
    ],
)
def test_a_bad_query_names_its_cause(store, options, cause):
    with pytest.raises(OptMapError, match=cause):
        distill(store, **{"k": 5, **options})


def test_an_empty_store_and_a_store_of_one_scan(tmp_path, scans):
    distiller = Distiller(record(tmp_path / "store", []))
    with pytest.raises(OptMapError, match="store is empty"):
        distiller.distill(Query(k=1))
    record(tmp_path / "store", scans[:1])
    assert numbers(distiller.distill(Query(k=4))) == [0]


def test_too_large_a_map_is_refused_with_a_remedy(store):
    with pytest.raises(OptMapError, match="smaller k or a voxel size"):
        Distiller(store).distill(Query(k=50), max_points=20_000)


@pytest.mark.parametrize("name", ["map.pcd", "carte à moi.PLY"])
def test_open3d_opens_the_saved_map(store, tmp_path, monkeypatch, name):
    import open3d

    monkeypatch.setenv("HOME", str(tmp_path))
    result = distill(store, 5)
    result.save(f"~/{name}")
    cloud = open3d.t.io.read_point_cloud(str(tmp_path / name))
    assert (cloud.point.positions.numpy() == result.points[:, :3]).all()
    assert (cloud.point.intensity.numpy()[:, 0] == result.points[:, 3]).all()
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_saved_scans_and_poses_can_be_ingested_again(store, scans, tmp_path):
    result = distill(store, 5)
    result.save_scans(tmp_path / "chosen")
    assert read_poses(tmp_path / "chosen/poses.txt").stamps == result.stamps_ns.tolist()
    ingest(tmp_path / "chosen", tmp_path / "again")
    assert map_error(distill(tmp_path / "again", 5).points, scans, result.stamps_ns) < 0.005
    with pytest.raises(OptMapError, match="already exists"):
        result.save_scans(tmp_path)
    assert len(list((tmp_path / "chosen").iterdir())) == 6


def test_utm_coordinates_keep_their_millimetres(tmp_path, scans):
    far = pose_from_euler([512_345.678, 5_412_345.678, 300], [0, 0, 1])
    moved = [(stamp, points, far @ pose) for stamp, points, pose in scans[:10]]
    result = distill(record(tmp_path / "store", moved), 4)
    result.save(tmp_path / "map.pcd")
    origin = (tmp_path / "map.pcd").read_bytes().split(b"\n")[0].split()[2:]
    assert map_error(read_scan(tmp_path / "map.pcd")[:, :3] + [*map(float, origin)], moved) < 0.003
    assert "relative to the origin 512000 5412000 0" in result.message


@pytest.mark.parametrize("options", [{}, {"max_bytes": 10**9}])
def test_erase_cuts_its_boxes_out_and_nothing_else(store, options):
    boxes = np.array([[0, -20, -9, 30, 20, 9], [90, 50, np.inf, 60, -50, -np.inf]])
    whole = distill(store, 999).points
    x, y, z = np.abs(whole[:, :3] - [15, 0, 0]).T
    inside = (x <= 15) & (y <= 20) & (z <= 9) | (np.abs(whole[:, 0] - 75) <= 15) & (y <= 50)
    assert 0.05 < inside.mean() < 0.5
    assert np.array_equal(distill(store, 999, erase=boxes, **options).points, whole[~inside])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"erase": [(0, 0, 0, 1, 1)]}, "erase must be six numbers"),
        ({"erase": "0 0 0 1 1 nan"}, "erase must be six numbers"),
        ({"erase": [(0, 0, 0, 1, 1, 0)]}, "flat"),
        ({"erase": [(-999, -999, -999, 999, 999, 999)]}, "erase leaves none"),
        ({"obstacle_height": (1.8, 0.1)}, "the lower first"),
        ({"obstacle_height": "low"}, "obstacle_height must be two heights"),
    ],
)
def test_a_wrong_box_or_height_is_named(store, options, cause):
    with pytest.raises(OptMapError, match=cause):
        distill(store, 3, **options)
