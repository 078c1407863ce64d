"""Colours and labels in maps, and in the files that they are saved as."""

import sys

import laspy
import numpy as np
import pytest
from pypcd4 import PointCloud as PcdFile

from optmap_ros import OptMapError, Recording, distill, ingest
from optmap_ros.core import voxel_fields
from optmap_ros.core.point_fields import PointCloud
from optmap_ros.outputs.formats import write_points
from optmap_ros.sources.columns import xyzi
from optmap_ros.sources.field_columns import kept_fields
from optmap_ros.sources.folders.scan_files import field_reader
from support.fields import record_painted, share_right
from support.runs import close_drive, record


@pytest.fixture(scope="module")
def coloured(tmp_path_factory):
    return record_painted(tmp_path_factory.mktemp("fields") / "store", close_drive()[:20])


def read(path):
    columns = field_reader([path], [])(path)
    return xyzi(columns), kept_fields(columns)[0]


def test_a_voxel_has_the_mean_colour_and_the_commonest_label_of_those_that_have_any(monkeypatch):
    monkeypatch.setattr(voxel_fields, "_COUNTED_AT_ONCE", 50)
    rng, grid = np.random.default_rng(0), voxel_fields.CloudGrid(1.0)
    points = rng.uniform(0, 4, (2000, 4)).astype("f4")
    rgb = rng.integers(256, size=(2000, 3), dtype="u1")
    labels = rng.choice(np.array([0, 10, 2**32 - 1], "u4"), 2000)
    for rows in np.split(np.arange(2000), 20):
        grid.add(PointCloud(points, {"rgb": rgb, "label": labels}).take(rows))
        grid.add(PointCloud(points[rows] + np.float32([1, 0, 0, 0])))
    cloud = grid.cloud()
    for point, colour, label in zip(cloud.points, *cloud.fields.values(), strict=True):
        own = (np.floor(points[:, :3]) == np.floor(point[:3])).all(axis=1)
        kinds, counts = np.unique(labels[own], return_counts=True)
        assert label == (kinds[counts.argmax()] if own.any() else 0)
        assert np.abs(colour - (rgb[own].mean(axis=0) if own.any() else 0)).max() <= 0.5


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"voxel_size": 0.05},
        {"erase": [(-999, -999, -9, 999, 999, 0.5)]},
        pytest.param({"remove_moving": True, "refine": True}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_each_point_of_a_map_keeps_its_own(coloured, options):
    result = distill(coloured, 6, **options)
    assert result.points.shape[1] == 4 and result.summary()["fields"] == ["rgb", "label"]
    assert share_right(result.points + [*result.origin, 0], result.fields) > 0.98


@pytest.mark.parametrize("suffix", ["pcd", "ply", "las", "laz"])
def test_files_hold_them_within_a_budget(coloured, tmp_path, suffix):
    distill(coloured, max_bytes=60_000, format=suffix).save(path := tmp_path / f"map.{suffix}")
    assert 54_000 < path.stat().st_size <= 60_000 and share_right(*read(path)) > 0.98


def test_other_libraries_read_them(coloured, tmp_path):
    open3d, result = pytest.importorskip("open3d"), distill(coloured, 2)
    for name in ("map.ply", "map.pcd"):
        result.save(tmp_path / name)
        for cloud in (open3d.io.read_point_cloud(str(tmp_path / name)), result.to_open3d()):
            assert np.array_equal(np.rint(np.asarray(cloud.colors) * 255), result.fields["rgb"])
            assert np.array_equal(cloud.points, result.points[:, :3])
    labels = PcdFile.from_path(tmp_path / "map.pcd").pc_data["label"]
    assert np.array_equal(labels, result.fields["label"])


def test_to_open3d_says_what_to_install(coloured, monkeypatch):
    monkeypatch.setitem(sys.modules, "open3d", None)
    with pytest.raises(OptMapError, match="pip install open3d"):
        distill(coloured, 1).to_open3d()


@pytest.mark.parametrize(("top", "version"), [(31, "1.2"), (255, "1.4"), (70_000, "1.4")])
def test_las_holds_any_label(tmp_path, top, version):
    fields = {"rgb": np.uint8([[255, 1, 0]] * 2), "label": np.uint32([2, top])}
    write_points(path := tmp_path / "a.laz", np.ones((2, 4), "f4"), np.zeros(3), fields=fields)
    las = laspy.read(path)
    assert (str(las.header.version), las.red[0], las.green[0]) == (version, 65535, 257)
    assert list(las.classification) == [2, top if top < 256 else 0]
    np.testing.assert_equal(read(path)[1], fields)


def test_what_a_format_cannot_hold_is_named_once(coloured, store, tmp_path):
    result = distill(coloured, 1, format="omap")
    result.save(tmp_path / "map.omap")
    assert result.message.count("leaves out the colours and the labels") == 1
    assert "leaves out" not in distill(store, 1, format="omap").message
    with Recording(tmp_path / "store") as recording:
        recording.add(1, np.ones((2, 3)), np.eye(4), fields={"label": [1, 300]})
    (result := distill(tmp_path / "store", 1)).save(tmp_path / "map.las")
    assert result.message.count("labels above 255") == 1


def test_exports_saved_scans_and_tiles_hold_them(coloured, tmp_path):
    result = distill(coloured, 8)
    result.export(tmp_path / "export")
    result.save_scans(tmp_path / "scans")
    result.save_tiles(tmp_path / "tiles", 50)
    ingest(tmp_path / "scans", tmp_path / "again")
    for store in ("export", "again"):
        np.testing.assert_equal(distill(tmp_path / store, 8).fields, result.fields)
    assert (
        share_right(*read(max((tmp_path / "tiles").iterdir(), key=lambda p: p.stat().st_size)))
        > 0.98
    )


def test_a_store_without_them_neither_darkens_nor_outvotes_one_with_them(coloured, tmp_path):
    plain = record(tmp_path / "plain", close_drive()[:20])
    alone, both = (distill(s, 40, voxel_size=0.5) for s in (coloured, [coloured, plain]))
    np.testing.assert_equal(both.fields, alone.fields)
    assert "20 of the scans have no colours" in both.message and "no colours" not in alone.message
    whole = distill([plain, coloured], 40)
    has_label = whole.fields["label"] > 0
    assert has_label.mean() == 0.5 and not whole.fields["rgb"][~has_label].any()
    painted = PointCloud(whole.points, whole.fields).compress(has_label)
    assert share_right(painted.points, painted.fields) > 0.98
