"""The front end with a sink of its own, and the guard round both."""

from contextlib import closing

import numpy as np
import pytest

from optmap_ros import IngestSettings, OptMapError, distill, info, ingest
from optmap_ros.core.geometry import invert
from optmap_ros.core.stamps import SECOND
from optmap_ros.recording.checking.checker import Checker
from optmap_ros.recording.deskewing import Deskewer
from optmap_ros.recording.front_end import FrontEnd, Sink
from optmap_ros.recording.intake import Intake
from optmap_ros.recording.pairing import Pairer
from optmap_ros.recording.runs import Runs
from optmap_ros.recording.storing import StoreSink
from optmap_ros.recording.worker import Worker
from optmap_ros.sources.messages import Cloud, Sweep, stamped_poses
from optmap_ros.store.doubts import Doubt
from optmap_ros.store.packing import ScanRecord
from optmap_ros.store.scan_rows import StoredScans
from optmap_ros.store.writer import StoreWriter
from support.bags import new_bag
from support.faults import rigid
from support.runs import close_drive, map_error, write_folder

SETTINGS = IngestSettings()


def queued(scans):
    """A live intake that has just been closed."""
    intake = Intake(1.0, None, timeout=5.0)
    for stamp, points, pose in scans:
        intake.add(stamped_poses([stamp], pose[None])[0])
        intake.add(Cloud(stamp, lambda points=points: Sweep(points)))
    intake.close()
    return intake


def drained(intake, sink):
    worker = Worker(lambda: FrontEnd(intake, sink, SETTINGS))
    worker.run()
    return worker.failure, intake.tally.counts()


class Listing(Sink, list):
    def take(self, scan):
        self.append(scan)


def test_a_sink_needs_no_store(scans):
    drained(queued(scans[:3]), sink := Listing())
    assert [scan.stamp for scan in sink] == [scan[0] for scan in scans[:3]]
    assert np.allclose(sink[2].pose, scans[2][2]) and np.array_equal(sink[2].points, scans[2][1])


def test_millimetres_are_refused_by_name(scans):
    stamp, points, pose = scans[0]
    intake = queued([(stamp, np.vstack([1000 * points, [1500, 0, 0, 0]]), pose)])
    assert drained(intake, Listing())[1]["dropped"] == 1 and "millimetres" in intake.tally.fault


@pytest.mark.parametrize(
    ("owner", "step"),
    [(Pairer, "_posed"), (Deskewer, "hold"), (Deskewer, "deskew"), (Checker, "take")],
)
def test_one_failure_at_shutdown_costs_one_scan(tmp_path, monkeypatch, owner, step):
    sound, calls = getattr(owner, step), iter(range(99))
    monkeypatch.setattr(owner, step, lambda *given: sound(*given) if next(calls) != 4 else 1 / 0)
    intake = queued(close_drive()[:12])
    with closing(Runs(tmp_path, SETTINGS)) as runs:
        failure, counts = drained(intake, StoreSink(intake, runs, SETTINGS))
    assert (failure, counts["dropped_internal_error"], counts["queued"]) == (None, 1, 0)
    assert counts["stored"] == info(tmp_path).scans == 11


def test_scans_that_the_last_commit_loses_are_counted_and_fail_the_node(tmp_path, monkeypatch):
    def sync(_):
        raise OSError(28, "No space left on device")

    intake = queued(close_drive()[:6])
    with closing(Runs(tmp_path, SETTINGS)) as runs:
        monkeypatch.setattr("os.fdatasync", sync)
        failure, counts = drained(intake, StoreSink(intake, runs, SETTINGS))
    assert isinstance(failure, OptMapError) and "No space left" in str(failure)
    assert (counts["dropped_write_failed"], counts["queued"]) == (6, 0)


def test_a_late_mount_withdraws_only_its_own_sensors_doubts(tmp_path, scans):
    with closing(StoreWriter(tmp_path)) as writer:
        for sensor in ("front", "rear"):
            writer.append(ScanRecord(5, np.eye(4), scans[0][1], np.ones(256), 0, 0, True, sensor))
            writer.doubt(Doubt(5, 5, "wrong", sensor))
        writer.commit()
        assert writer.remount("front", rigid(1), 1) == 1
    assert StoredScans(tmp_path).suspect.tolist() == [False, True]


def test_a_moving_mount_is_not_used_where_tf_lacks_it(tmp_path):
    scans = close_drive()[:40]
    with new_bag(tmp_path / "bag") as bag:
        for number, (stamp, points, pose) in enumerate(scans):
            mount = rigid(0.2, 0, 0.5, yaw=2 * number)
            if number < 5 or 30 <= number < 35:
                bag.transform("/tf", stamp, mount, "base_link", "lidar")
            bag.odometry("/odom", stamp, pose @ invert(mount), child="base_link")
            bag.cloud("/points", stamp, points)
    assert scans[30][0] - scans[4][0] > SETTINGS.max_pose_gap * SECOND
    report = ingest(tmp_path / "bag", tmp_path / "store")
    assert (report.stored, report.skipped) == (10, {"stale_mount": 30})
    assert map_error(distill(report.store, 99).points, scans) < 0.003


def test_deskewing_that_is_asked_for_and_cannot_be_done_is_warned_of(tmp_path, scans):
    report = ingest(write_folder(tmp_path / "run", scans[:2]), tmp_path / "store", deskew="on")
    assert report.stored == 2 and "no times" in report.warnings[0]
