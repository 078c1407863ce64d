"""Damaged points, interrupted corrections, and what an export must keep."""

import os
import shutil

import numpy as np
import pytest

from optmap_ros import Distiller, Recording, correct, distill, info, ingest, redescribe, verify
from optmap_ros.core.geometry import invert, separation
from optmap_ros.recording import maintenance
from optmap_ros.store import damage
from optmap_ros.store.damage import damage_in
from optmap_ros.store.scan_rows import StoredScans
from support.faults import FLIGHTS, reposed, rigid
from support.runs import close_drive, map_error, record, tum_lines, write_folder

SCANS = close_drive()[:30]


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = write_folder(tmp_path_factory.mktemp("whole") / "run", SCANS)
    return folder, ingest(folder, folder.parent / "store").store


def rot(file):
    with open(file, "r+b") as stream:
        stream.seek(file.stat().st_size // 2)
        stream.write(b"rot")


HARMS = {
    "cut": lambda file: os.truncate(file, file.stat().st_size // 2),
    "deleted": lambda file: shutil.rmtree(file.parent),
    "rotten": rot,
}


@pytest.mark.parametrize("harm", HARMS)
def test_damage_is_named_and_ingesting_again_repairs_it(tmp_path, whole, harm):
    store = shutil.copytree(whole[1], tmp_path / "store")
    sound, follower = (store / "points/000000.bin").read_bytes(), Distiller(store).catalog
    assert damage_in(store) == ""
    HARMS[harm](store / "points/000000.bin")
    count = len(verify(store))
    assert f"{count} of the 30 scans" in damage_in(store) and "000000.bin" in damage_in(store)
    assert f"repaired the points of {count} " in ingest(whole[0], store).message
    assert (store / "points/000000.bin").read_bytes() == sound and follower.is_outdated()
    assert distill(store, 5).notes == [] and "repaired" not in ingest(whole[0], store).message


def test_a_glance_at_a_large_store_finds_a_cut_and_other_filters_repair_it(
    tmp_path, whole, monkeypatch
):
    store = shutil.copytree(whole[1], tmp_path / "store")
    monkeypatch.setattr(damage, "_READ_AT_A_GLANCE", 1)
    os.truncate(file := store / "points/000000.bin", file.stat().st_size - 1)
    assert "1 of the 30" in damage_in(store)
    ingest(whole[0], store, max_range=20)
    assert verify(store) == [] and map_error(distill(store, 99).points, SCANS) < 0.003


def poses_file(folder, scans):
    (folder / "closed.txt").write_text("\n".join(tum_lines(scans)))
    return folder / "closed.txt"


@pytest.mark.parametrize("is_good", [True, False])
def test_an_interrupted_correction_warns_until_it_is_finished(tmp_path, monkeypatch, is_good):
    def kill(*_):
        raise KeyboardInterrupt

    bad = reposed(SCANS, lambda pose, _: pose @ rigid(yaw=90))
    store = record(tmp_path / "store", bad if is_good else SCANS)
    poses = poses_file(tmp_path, SCANS if is_good else bad)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(maintenance, "find_doubts", kill)
        correct(store, poses)
    assert "not yet checked" in distill(store, 5).warnings[0]
    assert correct(store, poses if is_good else None) == 0
    assert info(store).suspect == (0 if is_good else 30)
    assert "not yet checked" not in distill(store, 5).message


def test_ingesting_again_does_not_doubt_poses_that_were_corrected(tmp_path):
    folder = write_folder(tmp_path / "run", reposed(SCANS, FLIGHTS["at random"], 24, 30))
    assert ingest(folder, tmp_path / "store").suspect
    correct(tmp_path / "store", poses_file(tmp_path, SCANS))
    assert ingest(folder, tmp_path / "store").suspect == 0


def test_an_export_keeps_its_mount_and_its_weights(tmp_path):
    mount = rigid(0.4, 0, 0.6, yaw=90)
    with Recording(tmp_path / "store") as recording:
        recording.note_mount(mount)
        for scan in SCANS[:20]:
            recording.add(*scan)
    distill(tmp_path / "store", 6).export(export := tmp_path / "export")
    before = Distiller(export).catalog
    assert np.allclose(StoredScans(export).mounts, mount)
    correct(export, poses_file(tmp_path, [(s, p, pose @ invert(mount)) for s, p, pose in SCANS]))
    for more in ([], SCANS[20:23]):
        redescribe(record(export, more))
        after = Distiller(export).catalog
        assert separation(after.poses[:6], before.poses).max() < 1e-3
        assert np.array_equal(after.weights[:6], before.weights) and after.reduced[:6].all()
