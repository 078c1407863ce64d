"""A grid from a map that has no poses."""

import numpy as np
import pytest

from optmap_ros import OptMapError
from optmap_ros.navigation.cloud_grid import grid_of_cloud
from optmap_ros.navigation.tiled_image import TiledImage
from support.grids import FREE, OCCUPIED, drive, slab, walls, within
from support.runs import world_points


def test_the_widest_ground_is_free_and_a_lower_yard_is_not():
    site = [*walls(-4, -7, 20, 7, ceiling=True), slab(-4, -2, 20, 7), slab(-4, -7, 20, -2, -1.2)]
    cloud = world_points(drive([*site, slab(5, 2, 6, 3, 1)]))
    grid = grid_of_cloud(cloud, np.array([5e5, 0, 30]))
    assert (within(grid, 5e5, -1.5, 5e5 + 16, 1.5) == FREE).all()
    assert not (within(grid, 5e5, -6, 5e5 + 16, -2.3) == FREE).any()
    assert (within(grid, 5e5 + 5, 1.9, 5e5 + 6, 2.2) == OCCUPIED).any(axis=0).all()
    assert grid.corner[2] == pytest.approx(30, abs=0.05) and grid.warnings == []


def test_an_empty_cloud_is_refused():
    with pytest.raises(OptMapError, match="empty"):
        grid_of_cloud(np.full((3, 4), np.nan), np.zeros(3))


def test_a_tiled_image_adds_up_as_a_dense_one_does():
    rng, image, dense = np.random.default_rng(0), TiledImage(np.int32), np.zeros((600, 600), int)
    for row, column in rng.integers(0, 400, (9, 2)).tolist():
        window = rng.integers(0, 9, (200, 150), np.int32)
        image.add((row - 300, column), window)
        dense[row : row + 200, column : column + 150] += window
    assert np.array_equal(image.read((-300, 0), dense.shape), dense)
