"""Where a georeferenced map's files put it. The truth is made without the code under test."""

import json
from contextlib import closing

import laspy
import numpy as np
import pytest
import yaml
from click.testing import CliRunner
from pyproj import CRS, Geod, Transformer
from scipy.spatial import cKDTree

from optmap_ros import Distiller, OptMapError, Query, correct, distill
from optmap_ros.cli.main import optmap
from optmap_ros.core.geometry import pose_from_euler
from optmap_ros.core.georeference import Georeference
from optmap_ros.sources.pcd import read_pcd
from optmap_ros.store.writer import StoreWriter
from support.fields import record_painted
from support.runs import record, small_drive

MUNICH = Georeference(48.15, 11.57, 560.0)
ANN_ARBOR = Georeference(42.29, -83.71, 270.0, "sea_level")


def placed(store, place, scans=None):
    with closing(StoreWriter(record_painted(store, scans or small_drive()[:40:4]))) as writer:
        writer.meta["georeference"] = place.to_json()
        writer.commit()
    return store


def on_earth(result, place, crs):
    """By walking from the origin. Within a kilometre, that is good to a millimetre."""
    east, north, up = (result.points[:, :3] + result.origin).T
    away, ones = np.hypot(east, north), np.ones(len(up))
    height = place.altitude + up + away**2 / (2 * 6.38e6)
    start = place.longitude * ones, place.latitude * ones
    along = np.degrees(np.arctan2(east, north)), away / (1 + height / 6.38e6)
    longitude, latitude, _ = Geod(ellps="WGS84").fwd(*start, *along)
    x, y = Transformer.from_crs(4326, crs, always_xy=True).transform(longitude, latitude)
    return np.column_stack([x, y, height])


def saved(result, path):
    result.save(path)
    return laspy.read(path)


@pytest.fixture(scope="module")
def munich(tmp_path_factory):
    return placed(tmp_path_factory.mktemp("munich") / "store", MUNICH)


@pytest.mark.parametrize(
    ("latitude", "longitude", "code"),
    [
        (-33.87, 151.21, 32756),
        (48.1, 11.9995, 32632),
        (-0.0003, 32.5, 32736),
        (-16.8, 179.9995, 32760),
    ],
    ids=["south", "a zone's edge", "the equator", "the date line"],
)
def test_las_is_in_the_utm_zone_of_the_origin(tmp_path, latitude, longitude, code):
    place = Georeference(latitude, longitude, 40.0)
    result = distill(placed(tmp_path / "store", place), 10)
    las = saved(result, tmp_path / "map.laz")
    crs = las.header.parse_crs()
    assert crs.to_2d().to_epsg() == code and crs.axis_info[2].name == "Ellipsoidal height"
    assert np.abs(las.xyz - on_earth(result, place, code)).max() < 0.002
    assert np.array_equal(las.classification, result.fields["label"])
    assert (
        f"EPSG:{code}" in result.message and "ellipsoid" in result.message and not result.warnings
    )


@pytest.mark.parametrize(("code", "metres", "within"), [(2253, 0.3048, 0.005), (4326, 1, 2e-8)])
def test_a_system_in_feet_or_degrees(tmp_path, code, metres, within):
    result = distill(placed(tmp_path / "store", ANN_ARBOR), 10, crs=f"EPSG:{code}")
    las, truth = saved(result, tmp_path / "map.las"), on_earth(result, ANN_ARBOR, code)
    horizontal, vertical = las.header.parse_crs().sub_crs_list
    assert horizontal.to_epsg() == code and vertical.name == "MSL height"
    assert vertical.axis_info[0].unit_conversion_factor == metres
    assert np.abs(las.xyz - truth)[:, :2].max() < within
    assert np.abs(las.z * metres - truth[:, 2]).max() < 0.002


def test_a_reader_does_not_take_the_heights_for_those_above_another_ellipsoid(munich, tmp_path):
    las = saved(result := distill(munich, 1, crs="EPSG:31468"), tmp_path / "map.las")
    back = Transformer.from_crs(las.header.parse_crs(), 4979, always_xy=True).transform(*las.xyz.T)
    assert np.abs(back[2] - on_earth(result, MUNICH, 4326)[:, 2]).max() < 0.002
    assert "its datum is good to" in result.message


@pytest.mark.parametrize("suffix", ["las", "laz"])
def test_the_command_keeps_to_a_budget_in_a_named_system(munich, tmp_path, suffix, monkeypatch):
    monkeypatch.setattr("signal.signal", lambda *_: None)
    path = tmp_path / f"map.{suffix}"
    words = ["distill", munich, "--max-bytes", 30_000, "--crs", "EPSG:25832", "-o", path, "--json"]
    said = json.loads(CliRunner().invoke(optmap, list(map(str, words))).stdout)
    assert 27_000 < path.stat().st_size <= 30_000 and said["georeference"] == MUNICH.to_json()
    assert laspy.read(path).header.parse_crs().to_2d().to_epsg() == 25832


@pytest.mark.parametrize(
    ("crs", "name", "cause"),
    [
        ("EPSG:25832", "map.pcd", "needs a .las or .laz"),
        ("EPSG:25832", "map.omap", "needs a .las or .laz"),
        ("EPSG:32617", "map.las", "far outside .* EPSG:32632"),
        ("EPSG:99999999", "map.las", "must name a coordinate system"),
        ("+proj=utm +zone=32 +ellps=bessel", "map.las", "no shift from WGS 84"),
    ],
)
def test_a_crs_that_cannot_be_met_is_refused(munich, tmp_path, crs, name, cause):
    with pytest.raises(OptMapError, match=cause):
        distill(munich, 2, crs=crs).save(tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_a_map_that_is_local_or_moved_names_no_system(munich, store, tmp_path):
    with pytest.raises(OptMapError, match="needs a georeferenced map.*optmap optimize"):
        distill(store, 2, crs="EPSG:25832")
    moved = distill(munich, 2, transforms=[pose_from_euler([5, 0, 0], [0, 0, 1])])
    mixed = distill([munich, store], 2)
    for result in (moved, mixed):
        assert saved(result, tmp_path / "map.las").header.parse_crs() is None
    assert "stays local" in moved.message and "only one is georeferenced" in mixed.warnings[0]


def test_stores_with_other_origins_or_a_transform_join_the_first_one_s_frame(munich, tmp_path):
    away = Georeference(48.16, 11.6, 500.0)
    far, shift = placed(tmp_path / "far", away), pose_from_euler([50, 9, 0], [0, 0, 1])
    scans = small_drive()[:40:4]
    local = record(tmp_path / "local", [(t, p, np.linalg.inv(shift) @ at) for t, p, at in scans])
    result = distill([munich, far, local], 99, transforms=[None, None, shift])
    truth = np.concatenate([on_earth(distill(munich, 99), at, 32632) for at in (MUNICH, away)])
    xyz = saved(result, tmp_path / "map.las").xyz
    assert not result.warnings and len(xyz) == 1.5 * len(truth)
    assert max(cKDTree(a).query(b)[0].max() for a, b in ((truth, xyz), (xyz, truth))) < 0.003
    other_heights = placed(tmp_path / "other", Georeference(48.16, 11.6, 500.0, "sea_level"))
    assert "heights cannot be compared" in distill([munich, other_heights], 2).warnings[0]


def test_open_stores_are_placed_anew_when_a_georeference_changes(munich, tmp_path):
    stores = [munich, placed(tmp_path / "far", Georeference(48.16, 11.6, 500.0))]
    distiller = Distiller(stores)
    with closing(StoreWriter(stores[1])) as writer:
        writer.meta["georeference"] = Georeference(48.161, 11.6, 500.0).to_json()
        writer.commit()
    assert np.array_equal(distiller.distill(Query(k=99)).poses, distill(stores, 99).poses)


def test_an_export_stays_where_it_was_until_it_is_given_other_poses(munich, tmp_path):
    (result := distill(munich, 3)).export(tmp_path / "export")
    again = saved(distill(tmp_path / "export", 3), tmp_path / "map.las")
    assert np.abs(again.xyz - on_earth(result, MUNICH, 32632)).max() < 0.002
    distill(munich, 10, transforms=[pose_from_euler([5, 0, 0], [0, 0, 1])]).save_poses(
        tmp_path / "a"
    )
    assert correct(tmp_path / "export", tmp_path / "a") == 3
    assert distill(tmp_path / "export", 3, include_suspect=True).georeference is None


def test_tiles_are_true_under_the_projector_that_they_name(munich, store, tmp_path):
    (result := distill(munich, 10)).save_tiles(tmp_path / "earth", 20)
    distill(store, 1).save_tiles(tmp_path / "local", 100)
    info, local = (
        yaml.safe_load((tmp_path / name / "map_projector_info.yaml").read_text())
        for name in ("earth", "local")
    )
    assert local == {"projector_type": "Local"}
    assert (info["projector_type"], info["vertical_datum"]) == ("TransverseMercator", "WGS84")
    # Autoware projects about the origin's meridian, and takes off the origin's northing alone.
    latitude, longitude = (info["map_origin"][name] for name in ("latitude", "longitude"))
    crs = CRS(proj="tmerc", lon_0=longitude, k=info["scale_factor"], datum="WGS84")
    northing = Transformer.from_crs(4326, crs).transform(latitude, longitude)[1]
    truth = on_earth(result, MUNICH, crs) - [0, northing, 0]
    tiles = [read_pcd(path) for path in (tmp_path / "earth").glob("*.pcd")]
    xyz = np.column_stack([np.concatenate([tile[axis] for tile in tiles]) for axis in "xyz"])
    assert len(xyz) == len(truth) and cKDTree(truth).query(xyz)[0].max() < 0.002
