import numpy as np
import pytest

from optmap_ros.core.voxel_grid import VoxelGrid


@pytest.mark.parametrize(("extent", "size"), [(3.0, 0.25), (5000.0, 0.02)])
def test_each_voxel_gets_the_mean_of_its_points(extent, size):
    rng = np.random.default_rng(0)
    centres = rng.uniform(-extent, extent, (150_000, 4))
    points = (centres.repeat(4, axis=0) + rng.normal(0, 0.005, (600_000, 4))).astype(np.float32)
    grid = VoxelGrid(size)
    for batch in np.array_split(points, 3):
        grid.add(batch)
    cells = np.floor(points[:, :3].astype(np.float64) * (1 / size)).astype(np.int64)
    keys = cells @ [1 << 42, 1 << 21, 1]
    _, first, voxel_of, counts = np.unique(keys, True, True, True)
    means = np.column_stack([np.bincount(voxel_of, column) / counts for column in points.T])
    np.testing.assert_allclose(grid.points(), means[np.argsort(first)], atol=2e-3)
