"""Keeping the stored poses in step with the newest corrected trajectory or optimisation."""

import math
import sqlite3

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import invert, separation
from optmap_ros.core.stamps import SECOND
from optmap_ros.core.trajectory import Trajectory
from optmap_ros.store.index import pack_pose, unpack_poses
from optmap_ros.store.loop_closure import KEYFRAME_TOLERANCE, corrected_poses

_NEGLIGIBLE = 5e-4  # Metres.
_RESAMPLE_AFTER = 0.05  # Metres that a scan may move before its voxel sample is taken again.
_DEPARTURE = 0.1  # Metres from the odometry at which a trajectory is more than its history.
_COMPARED = 32  # Keyframes. A closed loop moves most of those on it.
_CONTEXT = 5 * SECOND
_EARLIEST = -(2**62)


def _correction(odometry: Array, pose: Array) -> Array | None:
    return pose @ invert(odometry) if separation(odometry, pose) > _NEGLIGIBLE else None


def unoptimized_poses(index: sqlite3.Connection, ids: Array, odometry: Array) -> Array:
    """Of an optimised store. Scans that came since carry on the last kept pose's correction."""
    kept = dict(index.execute("SELECT * FROM unoptimized WHERE id >= ?", (ids[:1].sum().item(),)))
    last = "SELECT odometry, u.pose FROM unoptimized u JOIN scans USING (id) ORDER BY id DESC"
    poses = odometry.copy()
    for blobs in index.execute(f"{last} LIMIT 1"):
        if (held := _correction(*unpack_poses(blobs))) is not None:
            poses = held @ poses
    rows = np.isin(ids, list(kept))
    poses[rows] = unpack_poses([kept[scan] for scan in ids[rows].tolist()])
    return poses


def move_scans(index: sqlite3.Connection, ids: Array, poses: Array, sampled: Array) -> None:
    """Within a transaction. `sampled` are the poses under which their voxel samples were taken."""
    stale = separation(poses, sampled) > _RESAMPLE_AFTER
    changes = zip(map(pack_pose, poses), stale.tolist(), ids.tolist(), strict=True)
    index.executemany("UPDATE scans SET pose = ?, stale = ? AND points WHERE id = ?", changes)


def set_poses(index: sqlite3.Connection, ids: Array | None, poses: Array, is_first: bool) -> bool:
    """Within a transaction, move every scan; returns whether any moved. No ids undo it all.

    A scan that `ids` lack takes the correction of the one before it. `is_first` says that the
    present poses are not optimised ones.
    """
    rows = index.execute("SELECT id, odometry, pose, sampled_pose FROM scans ORDER BY id")
    numbers, *blobs = zip(*rows, strict=True)
    every, (odometry, current, sampled) = np.array(numbers), map(unpack_poses, blobs)
    new = current if is_first else unoptimized_poses(index, every, odometry)
    if ids is None:
        index.execute("DROP TABLE unoptimized")
    else:
        if is_first:
            index.execute("CREATE TABLE unoptimized (id INTEGER PRIMARY KEY, pose BLOB NOT NULL)")
            index.execute("INSERT INTO unoptimized SELECT id, pose FROM scans")
        given = np.searchsorted(every, ids)
        before = np.maximum(np.searchsorted(ids, every, side="right") - 1, 0)
        new = (poses @ invert(new[given]))[before] @ new
        new[given] = poses
    moved = (new != current).any(axis=(1, 2))
    move_scans(index, every[moved], new[moved], sampled[moved])
    return bool(moved.any())


def departs_from_odometry(index: sqlite3.Connection, keyframes: Trajectory) -> bool:
    """Whether some keyframe lies clearly away from the committed scans round its stamp."""
    for row in np.unique(np.linspace(0, len(keyframes) - 1, _COMPARED).astype(int)):
        stamp, place = int(keyframes.stamps[row]), keyframes.poses[row, :3, 3]
        sides = [
            index.execute(
                f"SELECT odometry, mount FROM scans WHERE stamp {side} LIMIT 1", (bound,)
            ).fetchone()
            for side, bound in (
                ("<= ? ORDER BY stamp DESC", stamp + KEYFRAME_TOLERANCE),
                (">= ? ORDER BY stamp", stamp - KEYFRAME_TOLERANCE),
            )
        ]
        if all(sides):
            odometry, mounts = map(unpack_poses, zip(*sides, strict=True))
            before, after = (odometry @ invert(mounts))[:, :3, 3]
            if math.dist(place, before) > _DEPARTURE + math.dist(before, after):
                return True
    return False


class PoseCorrector:
    def __init__(self, index: sqlite3.Connection) -> None:
        self._index = index
        self._keyframes: Trajectory | None = None
        self._outdated_from: int | None = None
        self.hold_newest_correction()

    @property
    def has_work(self) -> bool:
        return self._outdated_from is not None

    def hold_newest_correction(self) -> None:
        newest = self._index.execute("SELECT odometry, pose FROM scans ORDER BY id DESC LIMIT 1")
        blobs = newest.fetchone()
        self.held: Array | None = blobs and _correction(*unpack_poses(blobs))

    def first_guess(self, stamp: int, odometry: Array) -> Array:
        """A new scan's pose. `apply` settles it before any reader sees it."""
        if self._keyframes is not None and (
            self.held is not None or stamp <= self._keyframes.stamps[-1] + _CONTEXT
        ):
            self._outdate(stamp)
        return odometry if self.held is None else self.held @ odometry

    def _outdate(self, stamp: int) -> None:
        known = self._outdated_from
        self._outdated_from = stamp if known is None else min(known, stamp)

    def offer(self, keyframes: Trajectory) -> None:
        """Take a corrected trajectory. Only what differs from the last one causes work."""
        old, self._keyframes = self._keyframes, keyframes
        shared = min(len(old), len(keyframes)) if old else 0
        if old:
            same = old.stamps[:shared] == keyframes.stamps[:shared]
            same &= (old.poses[:shared] == keyframes.poses[:shared]).all(axis=(1, 2))
            shared = shared if same.all() else int(same.argmin())
            if shared == len(old) == len(keyframes):
                return
        self._outdate(int(keyframes.stamps[shared - 1]) if shared else _EARLIEST)

    def apply(self) -> list[int] | None:
        """Within a transaction, move the scans. Returns their ids; None if no keyframe fits."""
        if self._keyframes is None or self._outdated_from is None:
            return []
        skipped = max(0, int(np.searchsorted(self._keyframes.stamps, self._outdated_from)) - 3)
        keyframes = Trajectory(self._keyframes.stamps[skipped:], self._keyframes.poses[skipped:])
        rows = self._index.execute(
            "SELECT id, stamp, odometry, pose, sampled_pose, mount FROM scans WHERE stamp >= ? "
            "ORDER BY stamp",
            (int(keyframes.stamps[0]) - _CONTEXT if skipped else _EARLIEST,),
        ).fetchall()
        if not rows:
            return None
        ids, stamps, *blobs = zip(*rows, strict=True)
        odometry, current, sampled, mounts = map(unpack_poses, blobs)
        body = Trajectory.of(list(stamps), odometry @ invert(mounts))
        result = corrected_poses(body, keyframes)
        if result is None:
            return None
        corrected, first_keyframe = result
        poses = corrected[np.searchsorted(body.stamps, stamps)] @ mounts
        moved = separation(poses, current) > _NEGLIGIBLE
        if skipped:
            moved &= np.array(stamps) >= first_keyframe - KEYFRAME_TOLERANCE
        moved_ids = np.array(ids)[moved]
        move_scans(self._index, moved_ids, poses[moved], sampled[moved])
        return list(moved_ids.tolist())

    def committed(self) -> None:
        if self.has_work:
            self._outdated_from = None
            self.hold_newest_correction()
