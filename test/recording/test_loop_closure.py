from dataclasses import replace

import numpy as np
import pytest

from optmap_ros import Distiller, OptMapError, Query, Recording, correct, distill
from optmap_ros.core.geometry import invert, pose_from_euler, separation
from optmap_ros.core.trajectory import Trajectory
from optmap_ros.lab.simulation import scenarios
from support.runs import SMALL_SENSOR, map_error, record, tum_lines, with_yaw_drift


@pytest.fixture(scope="module")
def loop():
    lap = scenarios.patrol(step=0.5)
    return list(replace(lap, poses=lap.poses[:201], sensor=SMALL_SENSOR).scans())


def keyframes(scans):
    # Through float seconds, as LIO-SAM's are.
    stamps = [round(stamp / 1e9 * 1e9) for stamp, _, _ in scans]
    return Trajectory.of(stamps, np.array([pose for _, _, pose in scans]))


def pose_error(store, scans):
    return separation(Distiller(store).catalog.poses, np.array([scan[2] for scan in scans])).max()


def test_a_loop_with_yaw_drift_ends_within_five_centimetres(tmp_path, loop):
    store = record(tmp_path / "store", with_yaw_drift(loop))
    distiller = Distiller(store)
    assert map_error(distiller.distill(Query(k=20)).points, loop) > 1
    (tmp_path / "closed.txt").write_text("\n".join(tum_lines(loop[::5])))
    assert correct(store, tmp_path / "closed.txt") == 200
    result = distiller.distill(Query(k=20, method="coverage"))
    assert map_error(result.points, loop, result.stamps_ns) < 0.05
    assert result.notes == []
    undrifted = distill(record(tmp_path / "true", loop), 20, method="coverage")
    assert result.coverage == pytest.approx(undrifted.coverage, abs=0.015)


def test_the_correction_is_held_past_the_ends_and_after_a_restart(tmp_path, loop):
    error = pose_from_euler([3, -2, 0.5], [0.02, 0, 0.3])
    offset = [(stamp, points, error @ pose) for stamp, points, pose in loop[:40]]
    with Recording(record(tmp_path, offset[:30])) as recording:
        recording.correct(keyframes(loop[10:21:5]))
    assert pose_error(record(tmp_path, offset[30:]), loop[:40]) < 1e-3


@pytest.mark.parametrize("lag", [0, 3])
def test_scans_after_the_odometry_has_jumped_are_not_corrected_twice(tmp_path, loop, lag):
    with Recording(record(tmp_path, with_yaw_drift(loop[:101]))) as recording:
        for number in range(101, 120):
            if number == 101 + lag:
                recording.correct(keyframes(loop[:101:5]))
            recording.add(*loop[number])
            recording.commit()
    assert pose_error(tmp_path, loop[:120]) < 0.05


def test_an_unchanged_path_does_no_work(tmp_path, loop):
    with Recording(record(tmp_path, with_yaw_drift(loop[:51]))) as recording:
        recording.correct(keyframes(loop[:51:5]))
        assert recording.commit() == 50
        statements = []
        recording.writer.index.set_trace_callback(statements.append)
        recording.correct(keyframes(loop[:51:5]))
        assert (recording.commit(), statements) == (0, [])


def test_a_path_of_the_base_moves_a_mounted_sensor(tmp_path, loop):
    mount = pose_from_euler([0.5, 0, 1], [0, 0.3, 0])
    with Recording(record(tmp_path, with_yaw_drift(loop[:21]))) as recording:
        recording.note_mount(mount)
        recording.correct(keyframes([(s, p, pose @ invert(mount)) for s, p, pose in loop[:21:5]]))
    assert pose_error(tmp_path, loop[:21]) < 0.01


def test_a_trajectory_of_another_time_is_refused(tmp_path, own_store):
    (tmp_path / "closed.txt").write_text("1 0 0 0 0 0 0 1\n2 1 0 0 0 0 0 1\n")
    with pytest.raises(OptMapError, match="no time in .* falls among"):
        correct(own_store, tmp_path / "closed.txt")
