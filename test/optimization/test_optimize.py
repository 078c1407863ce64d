import json
import shutil
import sqlite3

import numpy as np
import pytest

from optmap_ros import OptMapError, Recording, check, correct, distill, info, ingest, optimize
from optmap_ros.core.geometry import pose_from_euler, separation
from optmap_ros.lab.simulation.disturbances import drifting
from optmap_ros.optimization.optimizer import Optimizer
from optmap_ros.store import writer
from optmap_ros.store.doubts import Doubt
from support import loops
from support.cleaning import poses_of
from support.loops import stored_poses, true_seam
from support.runs import optmap, record, tum_lines, write_folder

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def truth():
    return list(loops.block().scans())


@pytest.fixture(scope="module")
def drifted(truth):
    return list(drifting(truth))


@pytest.fixture(scope="module")
def original(tmp_path_factory, drifted):
    return record(tmp_path_factory.mktemp("block") / "store", drifted)


@pytest.fixture
def run(original, tmp_path):
    return shutil.copytree(original, tmp_path / "store")


def test_drift_is_named_closed_once_and_undone(run, truth, drifted, tmp_path):
    (problem,) = (report := check(run)).problems
    assert not report.ok and "optmap optimize" in problem["cause"] and not info(run).suspect
    done = optmap("optimize", run, "--json", "--preview", tmp_path / "both.png")
    said, closed = json.loads(done.stdout), stored_poses(run)
    assert (done.returncode, done.stderr) == (0, "") and (tmp_path / "both.png").exists()
    assert (
        true_seam(closed, poses_of(truth))
        < 0.12
        < 2
        < true_seam(poses_of(drifted), poses_of(truth))
    )
    assert said["loops"] >= 3 and said["seam_after"][1] < 0.1 < 2 < said["seam_before"][0]
    assert said["turned"] == 0 and np.allclose(closed[0, :3, 3], truth[0][2][:3, 3])
    assert check(run).ok and np.array_equal(distill(run, 999).poses, closed)
    assert optimize(run).moved == 0 and np.array_equal(stored_poses(run), closed)
    assert optimize(run, undo=True).moved and np.array_equal(stored_poses(run), poses_of(drifted))
    assert "no optimisation" in optimize(run, undo=True).message


def test_a_failure_while_saving_leaves_the_old_poses(run, drifted, monkeypatch):
    def fails_after(*arguments, real=writer.set_poses, **options):
        real(*arguments, **options)
        raise sqlite3.OperationalError("database or disk is full")

    monkeypatch.setattr(writer, "set_poses", fails_after)
    with pytest.raises(OptMapError, match="full"):
        optimize(run)
    assert np.array_equal(stored_poses(run), poses_of(drifted))


def test_poses_that_a_slam_has_closed_are_the_start_and_stay(run, truth, tmp_path):
    (tmp_path / "closed.txt").write_text("\n".join(tum_lines(truth)))
    correct(run, tmp_path / "closed.txt")
    result = optimize(run)
    assert result.loops and not result.moved and not result.warnings
    assert separation(stored_poses(run), poses_of(truth)).max() < 1e-3


def test_a_suspect_stretch_takes_up_the_error_that_it_made(truth, tmp_path):
    slipped, given = pose_from_euler([6, -4, 1], [0, 0, 0.15]), poses_of(truth)
    given[50:] = slipped @ given[50:]
    with Recording(tmp_path) as recording:
        for scan in loops.reposed(truth, given):
            recording.add(*scan)
        recording.writer.doubt(Doubt(truth[46][0], truth[53][0], "it flew off"))
    optimize(tmp_path)
    trusted = np.r_[:46, 54 : len(truth)]
    assert separation(stored_poses(tmp_path), poses_of(truth))[trusted].max() < 0.1


def test_ingest_warns_unless_it_is_to_optimise(truth, drifted, tmp_path):
    frame = pose_from_euler([5e5, 4e6, 90], [0.2, -0.3, 1])
    folder = write_folder(tmp_path / "run", loops.reposed(truth, frame @ poses_of(drifted)))
    warned = ingest(folder, tmp_path / "store")
    assert [" m apart" in warned.warnings[0], "leans by 2" in warned.warnings[1]] == [True] * 2
    assert not warned.suspect
    assert separation(stored_poses(tmp_path / "store"), frame @ poses_of(drifted)).max() < 1e-3
    assert not ingest(folder, tmp_path / "store", optimize=True).warnings
    found = stored_poses(tmp_path / "store")
    assert true_seam(found, poses_of(truth)) < 0.12 and loops.lean(found, poses_of(truth)) < 0.5


def test_a_growing_store_is_closed_soon_after_the_revisit(truth, drifted, tmp_path):
    optimizer, answers = Optimizer(), {}
    with Recording(tmp_path) as recording:
        for count, scan in enumerate(drifted, 1):
            recording.add(*scan)
            if count % 5 == 0:
                recording.writer.commit()
                if answer := optimizer.step(tmp_path):
                    recording.writer.set_optimized_poses(*answer)
                    answers[count] = answer
    assert 95 <= min(answers) <= 105  # The route is back at its start with scan 100.
    assert true_seam(stored_poses(tmp_path), poses_of(truth)) < 0.15


LOOK_ALIKES = {
    "an orchard": lambda: loops.orchard(0.1).scans(),
    "an exact orchard": lambda: loops.orchard(0.0).scans(),
    "bare floors": lambda: loops.two_floors(0),
    "twin corridors": loops.twin_corridors,
}


@pytest.mark.parametrize(
    ("kind", "drift"),
    [
        pytest.param(kind, drift, marks=[pytest.mark.long] * (drift != 1 or "exact" in kind))
        for kind in LOOK_ALIKES
        for drift in (0, 1, 4)
    ],
)
def test_look_alikes_come_out_no_worse(kind, drift, tmp_path):
    scans = list(LOOK_ALIKES[kind]())
    given = list(drifting(scans, np.multiply(drift, (0.004, 0.002, 0.001)), (0, 0, 0.02 * drift)))
    optimize(record(tmp_path, given))
    before, after, true = poses_of(given), stored_poses(tmp_path), poses_of(scans)
    assert true_seam(after, true, 13) <= true_seam(before, true, 13) + 0.05
    assert loops.ate(after, true) <= loops.ate(before, true) + 0.05


def test_bad_requests_are_refused_by_name(run, tmp_path):
    with pytest.raises(OptMapError, match="up must be"):
        optimize(run, up="sky")
    with pytest.raises(OptMapError, match="not an OptMap store|no store|does not exist"):
        optimize(tmp_path / "nothing")
    with Recording(run), pytest.raises(OptMapError, match="another"):
        optimize(run)
    assert not (tmp_path / "nothing").exists()


def test_a_run_with_no_loop_and_a_single_scan_stay_as_they_are(truth, tmp_path):
    for count in (1, 2, 30):
        result = optimize(record(tmp_path / str(count), truth[:count]))
        assert (result.loops, result.moved, result.seam_after) == (0, 0, None)
