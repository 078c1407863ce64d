"""Cleaning, refining and change detection on real scans, which are not part of the project."""

from functools import cache

import numpy as np
import pytest

from optmap_ros import detect_changes, distill
from optmap_ros.lab.simulation.disturbances import (
    CAR,
    MOVER,
    PERSON,
    STILL,
    shaken,
    with_boxes,
    with_leader,
)
from optmap_ros.lab.simulation.scene import Box
from support.cleaning import chosen_from, removed_and_kept, voxels, with_car_passing
from support.deceptions import askew, removed
from support.runs import SHARED_DATA, read_folder, real_files, record
from support.variants import VARIANTS

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not SHARED_DATA.exists(), reason="OPTMAP_DATA names no real data"),
]


@pytest.fixture(scope="module")
def real(tmp_path_factory):
    @cache
    def scans(name):
        folder = tmp_path_factory.mktemp(name)
        real_files(name, folder)
        return read_folder(folder / name)

    return scans


@pytest.mark.parametrize("name", ["hall_os0", "hku_visit_1"])
def test_a_person_ahead_goes(real, tmp_path, name):
    scans = with_leader(real(name), PERSON, 3.0)
    result = distill(record(tmp_path, scans), 12, remove_moving=True)
    gone, kept = removed_and_kept(scans, result)
    assert gone >= 0.95 and kept >= 0.99


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "rows", "fewest_kept"),
    [
        ("hall_os0", np.s_[:], 0.99),
        ("hku_avia", np.s_[:250], 0.99),
        ("kitti00_loops", np.s_[:120], 0.99),
        ("nclt_hdl32", np.s_[300:450], 0.98),
        ("imm_vlp16", np.s_[:200], 0.97),  # People walk with the robot, and cars pass.
    ],
)
def test_what_is_static_stays_in_every_variant(real, tmp_path, name, rows, fewest_kept):
    scans = with_leader(real(name)[rows], *((CAR, 10) if "kitti" in name else (PERSON, 4)))
    for key, variant in (VARIANTS | {"askew": askew}).items():
        varied = variant(scans)
        if key == "busy":  # Its passers-by and cars are not static.
            for (_, before, _), (_, after, _) in zip(scans, varied, strict=True):
                after[(before != after).any(axis=1), 3] = 0
        gone = removed(tmp_path / key, varied, count=12)
        assert 1 - gone[STILL] >= fewest_kept, key
        # That sensor's x axis points sideways, so its narrow view holds no mover.
        assert gone[MOVER] >= 0.8 or (name, key) == ("nclt_hdl32", "narrow"), key


def test_a_car_and_the_real_traffic_go_and_the_roadside_stays(real, tmp_path):
    scans = with_car_passing(real("kitti_traffic"))
    store = record(tmp_path, scans)
    plain, result = (distill(store, 8, remove_moving=remove) for remove in (False, True))

    def share_left(where):
        return where(*result.points[:, :3].T).sum() / where(*plain.points[:, :3].T).sum()

    assert removed_and_kept(scans, result)[0] >= 0.95
    assert share_left(lambda x, y, z: (abs(x - 3) < 8) & (abs(y + 3.7) < 1.7) & (z > -1.3)) < 0.02
    assert share_left(lambda x, y, z: (y > 5.5) | (y < -9) | (z < -1.7 + 0.011 * x)) > 0.98


def test_shaken_poses_end_sharper_than_the_runs_own(real, tmp_path):
    result = distill(record(tmp_path, shaken(real("hall_os0"))), 25, refine=True)
    chosen = chosen_from(real("hall_os0"), result)
    assert voxels(chosen, result.poses) < 0.97 * voxels(chosen)


@pytest.mark.parametrize(
    ("name", "in_view"), [("hall_os0", (0, 0, -0.9)), ("hku_avia", (4, 0.8, -0.2))]
)
@pytest.mark.long
def test_three_boxes_under_drift(real, tmp_path, name, in_view):
    scans = real(name)
    poses = [scans[int(share * len(scans))][2] for share in (0.25, 0.5, 0.8)]
    turns = [np.eye(3) if name == "hall_os0" else pose[:3, :3] for pose in poses]
    centres = [pose[:3, 3] + turn @ in_view for pose, turn in zip(poses, turns, strict=True)]
    boxes = [Box(tuple(centre), (0.6, 0.6, 0.6)) for centre in centres]
    odd = [(stamp, with_boxes(points, pose, boxes)[0], pose) for stamp, points, pose in scans[1::2]]
    stores = [record(tmp_path / "even", scans[::2]), record(tmp_path / "odd", shaken(odd))]
    changes = detect_changes(stores, align=True)
    found = np.array([changed.center for changed in changes.appeared])
    assert all(np.linalg.norm(found - centre, axis=1).min() < 0.2 for centre in centres)
    assert len(changes.appeared) == 3 and changes.disappeared == []


def test_two_visits_to_an_unchanged_place(real, tmp_path):
    stores = [record(tmp_path / name, real(name)) for name in ("hku_visit_1", "hku_visit_2")]
    changes = detect_changes(stores, align=True)
    assert changes.appeared == changes.disappeared == changes.warnings == []
