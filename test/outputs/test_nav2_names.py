"""Any file name gives a description that a YAML reader takes."""

import os

import numpy as np
import pytest
import yaml

from optmap_ros.outputs.nav2 import OccupancyGrid, write_grid


@pytest.mark.parametrize("name", [b"caf\xe9", "地図🙂", 'a"b\\c', "two\nlines\x7f\x85\u2028"])
def test_the_description_names_the_image_that_is_there(tmp_path, name):
    path = tmp_path / f"{os.fsdecode(name)}.yaml"
    write_grid(path, OccupancyGrid(np.zeros((2, 2), np.int8), 0.1, np.zeros(3), 1, []))
    image = yaml.safe_load(path.read_bytes())["image"]
    assert (tmp_path / os.fsdecode(image.encode())).read_bytes().startswith(b"P5")
