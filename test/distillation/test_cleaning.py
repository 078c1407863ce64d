import copy
import json
import shutil
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from optmap_ros import Distiller, Query, distill
from optmap_ros.core.geometry import invert, pose_from_euler, separation
from optmap_ros.core.progress import silently
from optmap_ros.core.voxel_grid import voxel_filter
from optmap_ros.distillation.cleaning import find_moving
from optmap_ros.lab.simulation import scenarios
from optmap_ros.lab.simulation.disturbances import CAR, MOVER, PERSON, shaken, with_leader
from optmap_ros.lab.simulation.sensors import SENSORS, Sensor
from optmap_ros.store.catalog import Catalog
from support.cleaning import chosen_from, poses_of, removed_and_kept, voxels
from support.ros import Ros
from support.runs import map_error, optmap, record

pytestmark = pytest.mark.slow
BOTH = {"remove_moving": True, "refine": True}


def moved(scans, motion):
    return [(stamp, points, motion @ pose) for stamp, points, pose in scans]


@pytest.fixture(scope="module")
def followed():
    """40 scans behind a car."""
    run = replace(scenarios.street(), sensor=Sensor(32, 384, (-25, 10)))
    return with_leader(list(run.scans()), CAR, 9.0)


@pytest.fixture(scope="module")
def exact(tmp_path_factory, followed):
    return record(tmp_path_factory.mktemp("exact"), followed)


@pytest.fixture(scope="module")
def drifting(tmp_path_factory, followed):
    return record(tmp_path_factory.mktemp("drifting"), shaken(followed))


@pytest.mark.parametrize("poses", ["exact", "drifting"])
def test_a_car_goes_and_the_street_stays(request, followed, poses):
    result = distill(request.getfixturevalue(poses), 6, remove_moving=True)
    removed, kept = removed_and_kept(followed, result)
    assert removed > 0.98 and kept > 0.995
    assert "moving points" in result.message


@pytest.mark.parametrize("sensor", ["vlp16", "mid360", "avia"])
def test_a_person_goes_before_other_sensors_and_what_stands_tall_stays(tmp_path, sensor):
    run = replace(scenarios.street(0.6), sensor=replace(SENSORS[sensor], columns=400))
    scans = with_leader(list(replace(run, poses=run.poses[:24]).scans()), PERSON, 4.0)
    store, chosen = record(tmp_path, scans), {"windows": [(0, scans[18][0] / 1e9)], "k": 5}
    result = distill(store, remove_moving=True, **chosen)
    removed, kept = removed_and_kept(scans, result)
    assert removed > 0.95 and kept > 0.99
    # The ground would hide a loss of poles and leaves.
    assert (result.points[:, 2] > 2).sum() > 0.98 * (
        distill(store, **chosen).points[:, 2] > 2
    ).sum()


def test_references_come_from_outside_the_query_and_few_are_read(followed, exact, monkeypatch):
    read, points = set(), Catalog.points
    monkeypatch.setattr(Catalog, "points", lambda self, row: read.add(row) or points(self, row))
    result = distill(exact, 1, balls=[(*followed[10][2][:3, 3], 0.1)], remove_moving=True)
    assert removed_and_kept(followed, result)[0] > 0.98
    assert 25 <= len(read) <= 28  # Itself, its references, and three that show its sensor.


def test_a_misplaced_store_gives_no_references(followed, exact, tmp_path):
    elsewhere = moved(followed, pose_from_euler([3, -4, 0.7], [0, 0, 0.2]))
    later = [(stamp + 10**11, points, pose) for stamp, points, pose in elsewhere]
    stores, window = [exact, record(tmp_path, later[::2])], (0, followed[-1][0] / 1e9 + 1)
    removed, kept = removed_and_kept(
        followed, distill(stores, 4, windows=[window], remove_moving=True)
    )
    assert removed > 0.98 and kept > 0.995


def test_suspect_scans_are_no_references(exact):
    catalog, rows = Distiller(exact).catalog, np.array([10])
    assert len(find_moving(catalog, rows, silently)[0][10])
    catalog = copy.copy(catalog)
    vars(catalog)["suspect"] = np.ones(len(catalog), bool)
    assert find_moving(catalog, rows, silently)[0] == {}


def test_a_damaged_reference_is_passed_over(followed, exact, tmp_path):
    store = shutil.copytree(exact, tmp_path / "store")
    (points,) = (store / "points").iterdir()
    with points.open("r+b") as file:
        file.truncate(points.stat().st_size // 2)
    result = distill(store, 1, balls=[(*followed[6][2][:3, 3], 0.1)], remove_moving=True)
    assert removed_and_kept(followed, result)[0] > 0.95


def test_one_scan_alone_is_left_as_it_is_and_that_is_said(followed, tmp_path):
    result = distill(record(tmp_path, followed[:1]), 1, **BOTH)
    assert len(result.points) == len(followed[0][1]) and (result.poses == followed[0][2]).all()
    assert "no sharper" in result.message and "none from 1 scans" in result.message


def test_refining_sharpens_in_the_same_frame_and_leaves_the_store(followed, drifting):
    distiller = Distiller(drifting)
    plain, result = (distiller.distill(Query(k=12, refine=refine)) for refine in (False, True))
    chosen = chosen_from(followed, result)
    truth = poses_of(chosen)
    assert separation(truth[0] @ invert(result.poses[0]) @ result.poses, truth).max() < 0.03
    assert np.abs((result.poses - plain.poses)[:, :3, 3].mean(axis=0)).max() < 0.03
    assert voxels(chosen, result.poses) < 0.97 * voxels(chosen, plain.poses)
    under_answer = [(*scan[:2], pose) for scan, pose in zip(chosen, result.poses, strict=True)]
    assert map_error(result.points, under_answer) < 0.005
    assert (distiller.distill(Query(k=12)).poses == plain.poses).all()


@pytest.mark.parametrize("k", [2, 5, 12])
def test_refining_never_blurs(exact, k):
    plain, result = (distill(exact, k, refine=refine) for refine in (False, True))
    assert len(voxel_filter(result.points, 0.1)) <= len(voxel_filter(plain.points, 0.1))


def test_both_with_a_crop_a_filter_and_a_budget(drifting):
    whole = distill(drifting, 4, **BOTH).points
    inside = whole[(np.abs(whole[:, :3] - [15, 0, 0]) <= 15).all(axis=1)]
    result = distill(drifting, 4, crop=(0, -15, -15, 30, 15, 15), voxel_size=0.3, **BOTH)
    assert result.points == pytest.approx(voxel_filter(inside, 0.3), abs=1e-4)
    small = distill(drifting, max_bytes=400_000, **BOTH).points
    assert 300_000 < small.nbytes <= 400_000 and (small[:, 3] == MOVER).sum() < 10


def test_both_with_two_stores_far_from_the_origin(followed, tmp_path):
    scans, utm = shaken(followed), pose_from_euler([512_000, 5_403_000, 0], [0, 0, 0])
    own_frame = pose_from_euler([5, 80, 1], [0, 0, 2])
    stores = [
        record(tmp_path / "far", moved(scans[::2], utm)),
        record(tmp_path / "own", moved(scans[1::2], invert(own_frame))),
    ]
    result = distill(stores, 8, transforms=[None, utm @ own_frame], **BOTH)
    removed, kept = removed_and_kept(followed, result)
    assert removed > 0.98 and kept > 0.995
    chosen = chosen_from(followed, result)
    back = chosen[0][2] @ invert(result.poses[0])
    assert separation(back @ result.poses, poses_of(chosen)).max() < 0.03
    under_answer = [(*scan[:2], pose) for scan, pose in zip(chosen, result.poses, strict=True)]
    assert map_error(result.points[:, :3] + result.origin, under_answer) < 0.005


def test_the_command_line_and_the_service_give_pythons_map(drifting, tmp_path):
    expected = len(distill(drifting, 6, **BOTH).points)
    assert expected < len(distill(drifting, 6).points)
    said = optmap("distill", drifting, "-k", 6, "--remove-moving", "--refine", "--json", check=True)
    assert json.loads(said.stdout)["points"] == expected
    with closing(Ros(tmp_path)) as ros:
        ros.start("server", store=drifting, **BOTH)
        assert ros.distill(k=6).points == expected


def test_a_map_that_gave_up_its_points_packs_the_same(drifting):
    light = distill(drifting, 6, **BOTH).without_points()
    assert not len(light.points) and light.packed == distill(drifting, 6, **BOTH).packed
