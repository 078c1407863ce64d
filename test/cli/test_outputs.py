import json

import laspy
import numpy as np
import pytest
from click.testing import CliRunner
from PIL import Image

from optmap_ros import OptMapError
from optmap_ros.cli.main import optmap
from optmap_ros.sources.pcd import read_pcd

pytestmark = pytest.mark.slow
GRID_COLOURS = np.array([(179, 179, 179), (255, 80, 48)])


def run(*words):
    result = CliRunner().invoke(optmap, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def test_pack_cut_and_unpack(store, tmp_path):
    packed, cloud = tmp_path / "map.omap", tmp_path / "map.laz"
    sent = json.loads(run("distill", store, "--max-bytes", 9000, "-o", packed, "--json"))
    got = json.loads(run("unpack", packed, "-o", cloud, "--json"))
    assert sent["points"] == got["points"] == len(laspy.read(cloud)) > 9000
    packed.write_bytes(packed.read_bytes()[:3000])
    output = run("unpack", packed, "-o", cloud)
    assert "warning:" in output and "cut short" in output
    assert 0 < len(laspy.read(cloud)) < sent["points"]


def test_tiles_and_a_grid(store, tmp_path):
    options = "distill", store, "-k", 3, "--ball", 0, 0, 0, 30
    count = json.loads(run(*options, "--tiles", 20, "-o", tmp_path / "tiles", "--json"))["points"]
    assert sum(len(read_pcd(tile)["x"]) for tile in tmp_path.glob("tiles/*.pcd")) == count
    flags = "--obstacle-height", 0.4, 1.5, "--preview", tmp_path / "grid.png"
    output = run(*options[:2], *options[4:], "-o", tmp_path / "map.yaml", *flags)
    assert "from 0.40 to 1.5 m" in output
    colours = np.asarray(Image.open(tmp_path / "grid.png"))[..., :3].reshape(-1, 3)
    unknown, route = ((np.abs(colours - rgb) < 3).all(axis=1).sum() for rgb in GRID_COLOURS)
    assert unknown > 20_000 and route > 50
    assert "occupancy grid" in output and "warning" not in output
    assert (tmp_path / "map.pgm").read_bytes().startswith(b"P5")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("distill nowhere -k 3 --tiles 20", "needs -o"),
        ("distill nowhere -k 3 --tiles 0 -o tiles", "whole number"),
        ("unpack nowhere.omap -o map.yaml", ".pcd or .ply"),
        ("unpack nowhere.omap", "No such file"),
    ],
)
def test_a_mistake_is_named_before_any_work(words, cause):
    with pytest.raises(OptMapError, match=cause):
        run(*words.split())
