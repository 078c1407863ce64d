import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.spatial.distance import pdist, squareform
from scipy.stats import spearmanr

from optmap_ros import Distiller, OptMapError, distill, info, redescribe
from optmap_ros.core.descriptors import directions, spreads
from optmap_ros.core.geometry import pose_from_euler, transform
from optmap_ros.core.overlap import occupied_voxels, pairwise_overlap
from optmap_ros.core.voxel_grid import voxel_filter
from optmap_ros.descriptor.describer import Describer
from optmap_ros.descriptor.network import DescriptorNetwork
from optmap_ros.descriptor.weights import RANGE_WEIGHTS, SHIPPED_WEIGHTS
from optmap_ros.lab.recipes import fine_tune
from optmap_ros.lab.simulation import scenarios
from optmap_ros.lab.simulation.sensors import SENSORS
from support.places import descriptor_recall, plantation, twice
from support.runs import optmap, record


@pytest.fixture(scope="module")
def describer():
    return Describer()


def test_shipped_weights_are_small_and_give_unit_descriptors(describer, scans):
    descriptor = describer.describe(scans[0][1])
    assert SHIPPED_WEIGHTS.stat().st_size <= 3_000_000
    assert descriptor.shape == (256,)
    assert np.linalg.norm(descriptor) == pytest.approx(1, abs=1e-5)


def test_point_order_does_not_matter(describer, scans):
    points = scans[5][1]
    shuffled = np.random.default_rng(0).permutation(points)
    assert describer.describe(shuffled) == pytest.approx(describer.describe(points), abs=1e-5)


@pytest.mark.parametrize("yaw", [0.02, 0.7, np.pi / 2, 2.9, -1.3])
def test_yaw_matters_far_less_than_place(describer, scans, yaw):
    descriptors = np.array([describer.describe(points) for _, points, _ in scans[::12]])
    turned = [points.copy() for _, points, _ in scans[::12]]
    for points in turned:
        points[:, :3] = transform(pose_from_euler([0, 0, 0], [0, 0, yaw]), points)
    moved = np.linalg.norm(descriptors - [describer.describe(points) for points in turned], axis=1)
    assert moved.max() < 0.2 * np.median(pdist(descriptors))


@pytest.mark.parametrize(
    ("sensor", "tilt", "voxel"),
    [("vlp16", 0, 0), ("os1_128", 0, 0), ("mid360", 0.5, 0), ("avia", 0, 0), ("hdl32", 0, 0.5)],
)
def test_distance_follows_overlap_for_any_sensor(describer, sensor, tilt, voxel):
    run = scenarios.drive(step=1.0, seed=11)
    poses = run.poses[:20] @ pose_from_euler([0, 0, 0], [0, tilt, 0])
    scans = [scan[1] for scan in replace(run, poses=poses, sensor=SENSORS[sensor]).scans()]
    overlap = pairwise_overlap([occupied_voxels(*pair) for pair in zip(scans, poses, strict=True)])
    thinned = [voxel_filter(points, voxel) if voxel else points for points in scans]
    distances = pdist([describer.describe(points) for points in thinned])
    assert spearmanr(distances, squareform(overlap, checks=False))[0] < -0.7


def test_larger_scans_lie_farther_from_the_pole(describer):
    scans = [points for _, points, _ in scenarios.drive(step=15.0, seed=11).scans()]
    sizes = [len(occupied_voxels(points, np.eye(4))) for points in scans]
    descriptors = np.array([describer.describe(points) for points in scans])
    assert spearmanr(spreads(descriptors), sizes)[0] > 0.5


def test_a_blocked_view_changes_neither_size_nor_place(describer, scans):
    clouds = [points for _, points, _ in scans[::12]]
    whole = np.array([describer.describe(points) for points in clouds])
    blocked = np.array([describer.describe(p[p[:, 0] > -np.abs(p[:, 1])]) for p in clouds])
    assert np.median(spreads(blocked) / spreads(whole)) == pytest.approx(1, abs=0.07)
    nearest = (directions(blocked) @ directions(whole).T).argmax(axis=1)
    assert nearest.tolist() == list(range(len(clouds)))


@pytest.mark.parametrize("scale", [1e-3, 0.05, 30])
def test_the_spread_is_bounded_for_any_scene(describer, scans, scale):
    assert 0.2 < spreads(describer.describe(scale * scans[0][1])) < 0.65


def test_a_pickle_is_refused_unread(tmp_path):
    marker = tmp_path / "unpickled"

    class Trap:
        def __reduce__(self):
            return marker.touch, ()

    (tmp_path / "trap.pt").write_bytes(pickle.dumps(Trap()))
    torch.save(DescriptorNetwork().state_dict(), tmp_path / "torch.pt")
    for name in ("trap.pt", "torch.pt"):
        with pytest.raises(OptMapError, match="not a safetensors file"):
            Describer(tmp_path / name)
    assert not marker.exists()


def test_a_missing_gpu_is_named():
    with pytest.raises(OptMapError, match="no such GPU"):
        Describer(device="cuda:99")


@pytest.mark.long
def test_training_on_the_simulator_writes_usable_weights(tmp_path, scans):
    weights = tmp_path / "new.safetensors"
    assert optmap("train", "-o", weights, "--groups", 2, "--steps", 3).returncode == 0
    assert np.isfinite(Describer(weights).describe(scans[0][1])).all()


def test_fine_tuned_weights_are_never_mixed_and_can_redescribe(own_store, store, scans, tmp_path):
    weights, later = tmp_path / "tuned.safetensors", [(1, *scans[0][1:])]
    assert optmap("train", own_store, "-o", weights, "--groups", 2, "--steps", 3).returncode == 0
    with pytest.raises(OptMapError, match="optmap redescribe"):
        record(own_store, later, weights=str(weights))
    reader = Distiller(own_store).catalog
    assert redescribe(own_store, weights=weights) == info(own_store).weights != info(store).weights
    reader = reader.refreshed()
    assert reader.descriptors[3] == pytest.approx(Describer(weights).describe(reader.points(3)))
    with pytest.raises(OptMapError, match="one weights file"):
        distill([own_store, store], 3)
    assert info(record(own_store, later, weights=str(weights))).scans == len(scans) + 1


def test_the_range_networks_stores_work_beside_new_ones(store, scans, tmp_path):
    old = record(tmp_path / "old", scans[:60], weights=str(RANGE_WEIGHTS))
    assert info(record(old, scans[60:62])).weights == Describer(RANGE_WEIGHTS).identity
    new = record(tmp_path / "new", scans[62:])
    mixed = distill([old, new], 12)
    assert mixed.coverage > 0.97 * distill(store, 12).coverage
    mixed.export(tmp_path / "export")
    exported = Distiller(tmp_path / "export").catalog
    assert exported.weights_identity == info(new).weights
    assert exported.descriptors[0] == pytest.approx(
        Describer().describe(exported.points(0)), abs=0.02
    )
    tuned = tmp_path / "tuned.safetensors"
    fine_tune(Distiller(old).catalog, Describer(RANGE_WEIGHTS), tuned, 1, 2, 0)
    assert np.isfinite(Describer(tuned).describe(scans[0][1])).all()


@pytest.mark.slow
@pytest.mark.parametrize("sensor", ["vlp16", "mid360"])
def test_a_place_is_known_from_the_other_lane_and_direction(describer, sensor):
    run = replace(scenarios.drive(step=3.0, seed=12), sensor=SENSORS[sensor])
    back = run.poses[:70][::-1] @ pose_from_euler([1, 1, 0], [0.05, 0, np.pi])
    run = replace(run, poses=np.concatenate([run.poses[:70], back]))
    descriptors = np.array([describer.describe(points) for _, points, _ in run.scans()])
    assert descriptor_recall(run.poses[:, :3, 3], descriptors) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("sensor", ["vlp16", "os1_32"])
def test_a_place_is_known_among_rows_of_trees(describer, sensor):
    run = twice(plantation(sensor, seed=13))
    descriptors = np.array([describer.describe(points) for _, points, _ in run.scans()])
    assert descriptor_recall(run.poses[:, :3, 3], descriptors) > 0.85
