"""What an optimiser may do to a store, and how it is undone."""

import sqlite3

import numpy as np
import pytest

from optmap_ros import Distiller, OptMapError, Recording, distill, info
from optmap_ros.core.geometry import pose_from_euler
from optmap_ros.core.trajectory import Trajectory
from optmap_ros.store import writer as writer_module
from optmap_ros.store.scan_rows import StoredScans
from optmap_ros.store.writer import existing_store
from support.runs import record

CLOSED, OPTIMIZED = pose_from_euler([3, 1, 0], [0, 0, 0.2]), pose_from_euler([0, 5, 1], [0.1, 0, 0])


def optimize(store, ids=slice(None), **details):
    stored = StoredScans(store, every_row=True)
    with existing_store(store) as writer:
        writer.set_optimized_poses(stored.ids[ids], OPTIMIZED @ stored.unoptimized[ids], details)


def follow(store, scans, correction):
    with Recording(store) as recording:
        poses = correction @ np.array([pose for _, _, pose in scans])
        recording.correct(Trajectory.of([scan[0] for scan in scans], poses))


def test_later_scans_carry_it_on_and_undoing_restores_a_slams_poses(tmp_path, scans):
    follow(record(tmp_path, scans[:6]), scans[:6], CLOSED)
    closed = StoredScans(tmp_path).poses
    optimize(tmp_path, slice(1, 4), frame="level")
    optimize(record(tmp_path, scans[6:8]), slice(7), frame="level")
    stored = StoredScans(record(tmp_path, scans[8:10]))
    assert np.allclose(stored.poses, OPTIMIZED @ CLOSED @ stored.odometry)
    assert np.allclose(StoredScans(tmp_path, after_id=8).unoptimized, CLOSED @ stored.odometry[8:])
    assert info(tmp_path).frame == "level"
    with existing_store(tmp_path) as writer:
        assert writer.undo_optimization() and not writer.undo_optimization()
    stored = StoredScans(tmp_path)
    assert np.array_equal(stored.poses[:6], closed) and info(tmp_path).frame is None
    assert np.allclose(stored.poses, CLOSED @ stored.odometry)


def test_a_later_trajectory_replaces_it(tmp_path, scans):
    optimize(record(tmp_path, scans[:6]))
    follow(tmp_path, scans[:6], CLOSED)
    assert "optimization" not in StoredScans(tmp_path).meta
    optimize(tmp_path)
    stored = StoredScans(tmp_path)
    assert np.allclose(stored.poses, OPTIMIZED @ CLOSED @ stored.odometry)


def test_the_same_poses_again_change_nothing_and_the_samples_follow(tmp_path, scans):
    optimize(record(tmp_path, scans[:6]))
    revision = StoredScans(tmp_path).meta["revision"]
    optimize(tmp_path)
    assert StoredScans(tmp_path).meta["revision"] == revision
    assert "await a refresh" in distill(tmp_path, 2).message
    with existing_store(tmp_path) as writer:
        writer.resample_all()
    assert distill(tmp_path, 2).notes == []


def test_a_failure_leaves_the_old_poses(tmp_path, scans, monkeypatch):
    def fail(*_):
        raise sqlite3.OperationalError("database or disk is full")

    before = StoredScans(record(tmp_path, scans[:6]))
    with existing_store(tmp_path) as writer:
        with monkeypatch.context() as patch, pytest.raises(OptMapError, match="disk is full"):
            patch.setattr(writer_module, "write_meta", fail)
            writer.set_optimized_poses(before.ids, OPTIMIZED @ before.poses, {})
        writer.commit()
    after = StoredScans(tmp_path)
    assert after.meta == before.meta and np.array_equal(after.poses, before.poses)


def test_a_catalog_stays_as_it_was_taken(tmp_path, scans):
    old = Distiller(record(tmp_path, scans[:6])).catalog
    poses = old.poses.copy()
    grown = record(tmp_path, scans[6:8]) and old.refreshed()
    optimize(tmp_path)
    assert grown.is_outdated() and len(grown.refreshed(reload=False)) == 8
    assert np.allclose(grown.refreshed().poses[:6], OPTIMIZED @ poses)
    assert np.array_equal(old.poses, poses) and old.sources[0].last_id == 6
    with pytest.raises(ValueError, match="read-only"):
        old.poses[0] = 0
    with pytest.raises(AttributeError, match="immutable"):
        old.poses = poses
