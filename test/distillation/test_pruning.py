"""Which voxels of a packed map are worth their bits."""

import numpy as np
import pytest
from scipy.spatial import cKDTree

from optmap_ros.distillation.pruning import Patches
from support.surfaces import voxels_of


def wall(count, side, x=0.0):
    points = np.random.default_rng(0).uniform(0, side, (count, 4)).astype(np.float32)
    points[:, 0] = x + np.random.default_rng(1).normal(0, 0.01, count)
    return points


@pytest.mark.parametrize("x", [0.0, -9000.0])
def test_a_crowded_wall_is_thinned_with_no_hole_and_lone_points_stay(x):
    crowded, lone = wall(60_000, 1.0, x), wall(200, 30.0, x + 5)
    points = np.concatenate([crowded, lone])
    kept = Patches(points).pruned(0.01, 1.0)
    assert len(kept) < 0.3 * len(voxels_of(points, 0.01)[0])
    assert cKDTree(points[:, :3]).query(kept)[0].max() < 0.009
    assert cKDTree(kept).query(lone[:, :3])[0].max() < 0.009
    assert cKDTree(kept).query(crowded[:, :3])[0].max() < 0.08


def test_a_higher_price_keeps_fewer():
    patches = Patches(wall(20_000, 1.0))
    counts = [len(patches.pruned(0.01, price)) for price in (0.2, 1.0, 3.0)]
    assert counts[0] > 1.5 * counts[1] > 2.25 * counts[2]


@pytest.mark.parametrize("count", [1, 8, 9, 12])
def test_a_few_points_never_all_go(count):
    assert len(Patches(wall(count, 0.05)).pruned(0.01, 100.0)) >= 1


def test_millimetre_voxels_far_from_the_origin_keep_their_centres():
    points = wall(3000, 0.05, 12_000.0)
    kept = Patches(points).pruned(0.001, 1.0) / 0.001
    assert np.allclose(kept % 1, 0.5, 0, 1e-3)
    occupied = set(map(tuple, voxels_of(points, 0.001)[0]))
    assert set(map(tuple, np.floor(kept).astype(int))) <= occupied
