import numpy as np
import pytest

from optmap_ros.core import planes
from optmap_ros.core.cells import KEY_STEPS, cells_of, voxel_keys
from optmap_ros.core.geometry import pose_from_euler, pose_from_step, step_of, transform
from optmap_ros.core.levelling import levelling
from optmap_ros.core.sampling import downsample, spread


def test_keys_step_with_the_voxels_on_both_sides_of_zero():
    points = np.array([[0.1, 0.1, 0.1], [0.4, 0.2, 0.3], [-0.1, 0.1, 0.1], [0.1, 0.6, -0.1]])
    x, y, z = KEY_STEPS
    assert voxel_keys(points, 0.5).tolist() == [0, 0, -x, y - z]
    cells, count = cells_of(points, 0.5, 0.0)
    assert (cells.tolist(), count) == ([0, 0, 1, 2], 3)


def test_the_plane_fit_agrees_with_a_singular_value_decomposition():
    rng, pose = np.random.default_rng(0), pose_from_euler([5, -3, 2], [0.4, 1.0, 2.0])
    patch = transform(pose, rng.normal(0, [2.0, 0.7, 0.03], (500, 3)))
    line = np.outer(np.arange(9.0), [1, 2, 3])
    groups = np.repeat(np.int32([0, 1]), [500, 9])
    fit, none = planes.fit_planes(np.r_[patch, line], groups, np.ones(509), 2, 0.1)
    _, sizes, axes = np.linalg.svd(patch - patch.mean(axis=0))
    assert fit[planes.CENTRE] == pytest.approx(patch.mean(axis=0))
    assert abs(fit[planes.NORMAL] @ axes[2]) == pytest.approx(1)
    assert fit[planes.THICKNESS :] == pytest.approx(sizes[::-1] / 500**0.5, rel=1e-4)
    assert (fit[planes.WEIGHT], none[planes.WEIGHT]) == (500, 0)


def test_downsampling_goes_by_area_and_not_by_density():
    rng = np.random.default_rng(0)
    dense, sparse = rng.random((50_000, 3)) * [3, 3, 0], rng.random((5_000, 3)) * [3, 3, 0] + 6
    kept = downsample(np.r_[dense, sparse], 400)
    assert len(kept) == 400 and (kept[:, 2] > 3).mean() == pytest.approx(0.5, abs=0.07)
    assert spread(np.arange(10), 5).tolist() == [0, 2, 4, 6, 8] and len(spread(kept, 999)) == 400


@pytest.mark.parametrize("faces", ["floor", "walls", "all"])
def test_a_tilted_room_is_levelled_from_its_floor_or_its_walls(faces):
    points = np.random.default_rng(0).uniform(-1, 1, (3, 4000, 3)) * [8, 6, 1.5]
    points[0, :, 2], points[1, :, 0], points[2, :, 1] = -1.5, 8, -6
    points = points[{"floor": [0], "walls": [1, 2], "all": [0, 1, 2]}[faces]].reshape(-1, 3)
    tilt = pose_from_euler([0, 0, 0], [0.3, -0.35, 1.0])
    assert (levelling(transform(tilt, points)) @ tilt[:3, :3])[2, 2] > np.cos(np.radians(0.3))


def test_a_step_turns_and_shifts():
    step = np.array([0, 0, np.pi / 2, 1, 2, 3])
    assert transform(pose_from_step(step), np.eye(3)[:1])[0] == pytest.approx([1, 3, 3])
    assert step_of(pose_from_step(step)) == pytest.approx(step)
