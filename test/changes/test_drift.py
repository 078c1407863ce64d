from dataclasses import replace

import numpy as np
import pytest

from optmap_ros import OptMapError, detect_changes, ingest
from optmap_ros.core.geometry import pose_from_euler
from optmap_ros.lab.simulation import scenarios
from optmap_ros.lab.simulation.disturbances import shaken
from optmap_ros.lab.simulation.scenarios import BACKPACK, CASES
from support.runs import SMALL_SENSOR, close_drive, record, write_folder

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def passes(tmp_path_factory):
    """The first pass's store and the second's scans, 20 each."""
    runs = scenarios.junction(1.0, sensor="vlp16")
    first, second = (list(replace(run, poses=run.poses[::5]).scans()) for run in runs)
    return record(tmp_path_factory.mktemp("first"), first), second


def test_drift_that_no_one_offset_removes(passes, tmp_path):
    stores = [passes[0], record(tmp_path, shaken(passes[1]))]
    changes = detect_changes(stores, align=True)
    for objects, boxes in ((changes.appeared, [BACKPACK]), (changes.disappeared, CASES)):
        centres = np.array(sorted(changed.center for changed in objects))
        assert centres == pytest.approx(np.array([box.center for box in boxes]), abs=0.2)
    assert changes.warnings == []
    (warning,) = detect_changes(stores).warnings
    assert "try align" in warning


@pytest.mark.parametrize("metres", [4, 900])
def test_passes_in_frames_far_apart_are_brought_together(passes, tmp_path, metres):
    motion = pose_from_euler([metres, metres, 0], [0, 0, 0.5])
    scans = [(stamp, points, motion @ pose) for stamp, points, pose in passes[1]]
    changes = detect_changes([passes[0], record(tmp_path, scans)], align=True)
    centres = np.array(sorted(changed.center for changed in changes.disappeared))
    assert centres == pytest.approx(np.array([box.center for box in CASES]), abs=0.2)
    assert len(changes.appeared) == 1 and "is placed in" in changes.message


@pytest.mark.long
def test_passes_of_other_places_are_refused(passes, tmp_path):
    with pytest.raises(OptMapError, match="are they of one place"):
        detect_changes([passes[0], record(tmp_path, close_drive()[::8])], k=7, align=True)


def test_two_towns_along_one_route_are_refused(tmp_path):
    towns = [replace(scenarios.street(2.0, seed), sensor=SMALL_SENSOR) for seed in (1, 2)]
    stores = [record(tmp_path / str(number), run.scans()) for number, run in enumerate(towns)]
    with pytest.raises(OptMapError, match="are they of one place\\? .* and "):
        detect_changes(stores, k=10, align=True)


def test_passes_too_bare_to_recognise_are_compared_as_they_lie_with_a_warning(tmp_path):
    run = replace(scenarios.corridor(1.0), sensor=SMALL_SENSOR)
    later = replace(run, start=2 * run.start, drift=(0, 0.2, 0))
    stores = [record(tmp_path / str(each.start), each.scans()) for each in (run, later)]
    changes = detect_changes(stores, align=True)
    assert not changes.appeared and not changes.disappeared
    assert "taken to be in one frame" in changes.warnings[0]


def test_what_shows_only_within_arms_reach_is_no_change(passes, tmp_path, monkeypatch):
    stamp, points, pose = passes[1][8]
    ghost = np.random.default_rng(0).normal([0.8, 0.7, 0, 0], 0.05, (300, 4)).astype(np.float32)
    # The other scans look back only, or the ghost would go as a passer-by that they saw through.
    scans = [(time, cloud[cloud[:, 0] < -2], at) for time, cloud, at in passes[1][:8]]
    stores = [passes[0], record(tmp_path, [*scans, (stamp, np.vstack([points, ghost]), pose)])]

    def ghosts():
        centres = (changed.center for changed in detect_changes(stores).appeared)
        return sum(np.linalg.norm(centre - pose[:3, 3]) < 1.5 for centre in centres)

    assert ghosts() == 0
    monkeypatch.setattr("optmap_ros.changes.objects._ARMS_REACH", 0.5)
    assert ghosts() == 1


def test_a_submaps_warning_is_passed_on(passes, tmp_path):
    scans = list(passes[1])
    for number in range(12, 16):
        stamp, points, pose = scans[number]
        scans[number] = stamp, points, pose @ pose_from_euler([3, 40, 2], [0.3, 0, 1.5])
    ingest(write_folder(tmp_path / "files", scans), tmp_path / "store")
    changes = detect_changes([passes[0], tmp_path / "store"])
    assert changes.warnings[0].startswith("after: ") and "suspect" in changes.warnings[0]
    assert f"warning: {changes.warnings[0]}" in changes.message
