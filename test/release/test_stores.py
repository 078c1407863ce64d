"""Stores that a release wrote open whole, take more scans, and work beside new ones."""

import json
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial import cKDTree

from optmap_ros import Recording, distill, info, verify
from release.surface import copy_of

STORES = sorted(index.parent for index in Path(__file__).parent.glob("*/*/index.sqlite3"))


@pytest.fixture(params=STORES, ids=lambda store: f"{store.parent.name}-{store.name}")
def released(request):
    return request.param


@pytest.fixture
def old(released, tmp_path):
    return copy_of(released, tmp_path)


@pytest.fixture
def expected(released):
    """For the store and each later run: its `info`, stamps and poses as the release gave them."""
    return json.loads((released.parent / "stores.json").read_text())[released.name]


@pytest.fixture
def drive(released):
    """The scans that the stores were made from, and those that follow, by stamp."""
    with np.load(released.parent / "drive.npz") as saved:
        parts = zip(saved["stamps"].tolist(), saved["points"], saved["poses"], strict=True)
        return {stamp: (points, pose) for stamp, points, pose in parts}


def assert_holds(result, stamps, poses, drive):
    assert result.stamps_ns.tolist() == stamps
    assert np.allclose(result.poses, poses, atol=1e-6)
    truth = [drive[stamp][0] for stamp in stamps]
    for scan, points in zip(result.scans(), truth, strict=True):
        assert np.abs(scan - points).max() < 0.0015
    pairs = zip(truth, np.array(poses), strict=True)
    world = np.concatenate([points[:, :3] @ pose[:3, :3].T + pose[:3, 3] for points, pose in pairs])
    assert len(result.points) == len(world)
    assert cKDTree(world).query(result.points[:, :3])[0].max() < 0.003


def test_it_opens_whole_and_reading_changes_nothing(old, released, expected, drive):
    for folder, run in zip([old, *info(old).later_runs], expected, strict=True):
        assert run["info"].items() <= asdict(info(folder)).items() and verify(folder) == []
        assert_holds(distill(folder, 99), run["stamps"], run["poses"], drive)
        for method in ("optmap", "coverage", "paper"):
            assert len(distill(folder, 2, method=method).stamps) == 2
    for file in filter(Path.is_file, released.rglob("*")):
        assert (old / file.relative_to(released)).read_bytes() == file.read_bytes()


def test_it_takes_more_scans(old, expected, drive):
    more, run = list(drive)[-2:], expected[0]
    with Recording(old) as recording:
        for stamp in more:
            recording.add(stamp, *drive[stamp])
    poses = [*run["poses"], *(np.array(run["correction"]) @ drive[stamp][1] for stamp in more)]
    assert_holds(distill(old, 99), run["stamps"] + more, poses, drive)
    assert verify(old) == [] and info(old).scans == run["info"]["scans"] + 2


def test_it_works_beside_a_new_store(old, expected, drive, tmp_path):
    more, run = list(drive)[-2:], expected[0]
    with Recording(tmp_path / "new") as recording:
        for stamp in more:
            recording.add(stamp, *drive[stamp])
    poses = [*run["poses"], *(drive[stamp][1] for stamp in more)]
    assert_holds(distill([old, tmp_path / "new"], 99), run["stamps"] + more, poses, drive)
    assert len(distill([old, tmp_path / "new"], 3).stamps) == 3
