"""LAS, tiles and Nav2's files, read by the rules of the tools that they are for."""

import laspy
import numpy as np
import pytest
import yaml
from PIL import Image

from optmap_ros import OptMapError
from optmap_ros.outputs.formats import write_points
from optmap_ros.outputs.nav2 import OccupancyGrid, write_grid
from optmap_ros.outputs.tiles import write_tiles
from optmap_ros.sources.pcd import read_pcd

UTM = np.array([500_000.0, 5_400_000.0, 0.0])


def cloud(brightest=255):
    rng = np.random.default_rng(0)
    points = rng.uniform(-50, 50, (5000, 4)).astype(np.float32)
    points[:, 3] = rng.integers(0, 256, len(points)) * brightest / 255
    return points


@pytest.mark.parametrize("suffix", [".las", ".LAZ"])
@pytest.mark.parametrize(("brightest", "scale"), [(255, 1), (1, 65535), (655350, 0.1)])
def test_las_holds_true_coordinates_and_intensity(tmp_path, suffix, brightest, scale):
    points, path = cloud(brightest), tmp_path / f"map{suffix}"
    write_points(path, points, UTM)
    read = laspy.read(path)
    assert read.header.are_points_compressed == (suffix == ".LAZ")
    assert np.abs(read.xyz - (points[:, :3] + UTM)).max() <= 0.000501
    assert np.allclose(read.header.mins, read.xyz.min(axis=0), rtol=0, atol=1e-6)
    assert np.abs(read.intensity - points[:, 3] * scale).max() <= 0.51


@pytest.mark.parametrize("origin", [(0, 0, 0), (81_000, 50_000, 1000)])
def test_each_point_is_in_the_one_tile_that_autoware_expects_it_in(tmp_path, origin):
    points = cloud()
    points[:2, :2] = (-20, 20), (19.999, 19.9999)
    assert write_tiles(tmp_path / "tiles", points, np.array(origin, float), 20.0) == []
    index = yaml.safe_load((tmp_path / "tiles" / "pointcloud_map_metadata.yaml").read_text())
    assert (index.pop("x_resolution"), index.pop("y_resolution")) == (20, 20)
    assert set(index) == {path.name for path in (tmp_path / "tiles").glob("*.pcd")}
    found = []
    for name, corner in index.items():
        tile = np.column_stack(list(read_pcd(tmp_path / "tiles" / name).values()))
        assert [type(value) for value in corner] == [int, int]
        assert ((tile[:, :2] >= corner) & (tile[:, :2] < np.add(corner, 20))).all()
        found += tile.tolist()
    assert sorted(found) == sorted(np.float32(points + (*origin, 0)).tolist())


def test_tiles_too_far_out_for_float32_stay_sharp_and_say_that_they_are_shifted(tmp_path):
    (warning,) = write_tiles(tmp_path / "tiles", points := np.abs(cloud()), UTM, 100)
    assert "relative to 500000 5400000 0" in warning
    assert np.array_equal(read_pcd(tmp_path / "tiles" / "tile_0_0.pcd")["y"], points[:, 1])


@pytest.mark.parametrize("metres", [0, -20, 2.5, float("nan"), float("inf")])
def test_tiles_are_whole_metres(tmp_path, metres):
    with pytest.raises(OptMapError, match="whole number of metres"):
        write_tiles(tmp_path / "tiles", cloud(), np.zeros(3), metres)


def test_nav2_reads_back_the_same_cells(tmp_path):
    cells = np.random.default_rng(0).choice(np.int8([-1, 0, 100]), (7, 5))
    grid = OccupancyGrid(cells, 0.05, UTM - 0.15, 1, [])
    write_grid(path := tmp_path / "l'été: #1.yaml", grid)
    meta = yaml.safe_load(path.read_text())
    darkness = 1 - np.asarray(Image.open(tmp_path / meta["image"]))[::-1] / 255
    kinds = [darkness > meta["occupied_thresh"], darkness < meta["free_thresh"]]
    assert np.array_equal(np.select(kinds, [100, 0], -1), cells)
    assert (meta["negate"], meta["mode"], meta["resolution"]) == (0, "trinary", 0.05)
    assert meta["origin"] == [499_999.85, 5_399_999.85, 0]


@pytest.mark.parametrize("taken", ["map.yaml", "map.pgm"])
def test_neither_file_of_a_grid_is_overwritten_unasked(tmp_path, taken):
    (tmp_path / taken).write_text("mine")
    grid = OccupancyGrid(np.zeros((2, 2), np.int8), 0.1, UTM, 1, [])
    with pytest.raises(OptMapError, match="exists"):
        write_grid(tmp_path / "map.yaml", grid, overwrite=False)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
