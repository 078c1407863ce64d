"""Maps to localise in, and what an answer says of the route."""

from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from optmap_ros import Distiller, Query, distill
from optmap_ros.core.geometry import pose_from_euler, transform
from optmap_ros.core.overlap import occupied_voxels
from optmap_ros.core.voxel_samples import sample_voxels, voxel_offsets
from optmap_ros.lab.simulation import scenarios
from optmap_ros.select.localization import on_main_plane
from optmap_ros.select.route import POOR_OVERLAP
from support.fix_rate import MAP_VOXEL, Probes
from support.runs import SHARED_DATA, SMALL_SENSOR, read_folder, real_files, record


def rooms(*sizes):
    """Scans a metre apart, through rooms of so many metres that have no voxel in common."""
    rng, scans = np.random.default_rng(0), []
    for number, (metres, voxels) in enumerate(sizes):
        walls = rng.uniform(0, 20, (voxels, 3)) + [len(scans), 25 * number, 0]
        for _ in range(metres):
            pose = pose_from_euler([len(scans), 0, 0], [0, 0, 0])
            points = np.pad(walls - pose[:3, 3], [(0, 0), (0, 1)]).astype(np.float32)
            scans.append((10**9 * (1 + len(scans)), points, pose))
    return scans


@pytest.fixture(scope="module")
def halls(tmp_path_factory):
    """A narrow passage, from x = 10 to 39, between two large halls."""
    return record(tmp_path_factory.mktemp("halls"), rooms((10, 3000), (30, 300), (12, 3000)))


@pytest.mark.parametrize("position", [(3, -2, 1), (-500_000.2, 5_400_000.7, 90)])
def test_a_voxels_hash_gives_its_place_back(position):
    points = np.random.default_rng(0).uniform(-150, 150, (500, 4)).astype(np.float32)
    pose = pose_from_euler(position, [0.3, 0, 1])
    offsets = voxel_offsets(sample_voxels(points, pose).hashes[None], pose[None, :3, 3])[:, 0].T
    true = np.floor(2 * transform(pose, points)) - np.floor(2 * pose[:3, 3])
    assert sorted(np.rint(offsets).tolist()) == sorted(true.tolist())


def test_the_ground_is_found_however_the_frame_leans():
    cloud = np.random.default_rng(0).uniform(-40, 40, (64, 3))
    cloud[:, 2] = np.where(np.arange(64) < 36, 0, 8 + np.abs(cloud[:, 2]))
    leaning = transform(pose_from_euler([0, 0, -3], [0.4, 2.0, 0]), cloud)
    offsets = np.ascontiguousarray(leaning.T[:, None], np.float32)
    assert on_main_plane(offsets, np.array([64]))[0].tolist() == [True] * 36 + [False] * 28


def test_walls_are_chosen_before_a_larger_ground(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    ground, walls = rng.uniform(-30, 30, (900, 4)) * [1, 1, 0, 0], rng.uniform(2, 30, (600, 4))
    views = [
        ground,
        walls,
        *(np.vstack([ground, walls])[rng.random(1500) < 0.12] for _ in range(30)),
    ]
    scans = [(n + 1, view.astype(np.float32), np.eye(4)) for n, view in enumerate(views)]
    assert distill(record(tmp_path, scans), 1, method="localization").stamps_ns.tolist() == [2]
    monkeypatch.setattr("optmap_ros.select.localization._GROUND_WEIGHT", 1)
    assert distill(tmp_path, 1, method="localization").stamps_ns.tolist() == [1]


def test_any_method_names_the_stretch_that_it_leaves_out_and_draws_it(halls, tmp_path):
    result = distill(halls, 2, method="coverage")
    assert result.worst_stretch == result.summary()["worst_stretch"] == 30
    assert "worst-covered stretch of the route is 30 m long, round x 25 y 0" in result.message
    result.preview(tmp_path / "map.png")
    colours = np.asarray(Image.open(tmp_path / "map.png"))[..., :3]
    assert (colours == (255, 48, 255)).all(axis=2).sum(axis=1).max() > 150


def test_a_stretch_ends_where_the_query_leaves_the_route(halls):
    assert distill(halls, 2, method="coverage", windows=[(0, 20), (27, 99)]).worst_stretch == 13.5


@pytest.mark.parametrize("options", [{}, {"method": "localization", "max_bytes": 20_000}])
def test_with_no_k_the_ends_and_every_other_place_get_one_scan(halls, options):
    result = distill(halls, **options)
    start, middle, end = result.poses[:, 0, 3]
    assert (start, end) == (0, 51) and 10 <= middle < 40
    assert (result.method, result.worst_stretch) == ("localization", 0)


def test_with_no_k_another_method_gives_way_and_says_so(halls):
    assert distill(halls, method="random").notes == [
        "with no k, it chooses by localization, not random"
    ]


def test_scans_with_nothing_in_common_are_all_taken(tmp_path):
    assert len(distill(record(tmp_path, rooms(*[(1, 200)] * 6))).stamps) == 6


@pytest.mark.slow
def test_a_drive_can_be_localised_from_a_tenth_of_its_scans(tmp_path):
    run = scenarios.drive(step=0.6)
    scans = list(replace(run, poses=run.poses[:400], sensor=SMALL_SENSOR).scans())
    result = distill(record(tmp_path, scans[::2]), voxel_size=MAP_VOXEL)
    assert len(result.stamps) < 20 and Probes(scans).fix_rate(result.points) >= 0.97
    held = occupied_voxels(result.points, np.eye(4))
    shares = [np.isin(occupied_voxels(*scan[1:]), held).mean() for scan in scans[1::8]]
    assert min(shares) > POOR_OVERLAP


@pytest.mark.long
@pytest.mark.skipif(not SHARED_DATA.exists(), reason="OPTMAP_DATA names no real data")
@pytest.mark.parametrize(
    ("name", "ks"), [("nclt_hdl32", (15, 25, 50)), ("imm_vlp16", (8, 16)), ("hku_avia", (3, 6))]
)
def test_on_real_runs_it_beats_even_spacing_and_needs_no_k(tmp_path, name, ks):
    real_files(name, tmp_path)
    scans = read_folder(tmp_path / name)
    distiller, probes = Distiller(record(tmp_path / "store", scans[::2])), Probes(scans)

    def fix_rate(**query):
        return probes.fix_rate(distiller.distill(Query(voxel_size=MAP_VOXEL, **query)).points)

    ours, even = (sum(fix_rate(k=k, method=m) for k in ks) for m in ("localization", "even-metres"))
    assert ours > even and fix_rate() >= 0.97
    assert len(distiller.distill(Query()).stamps) < len(scans[::2]) / 10
