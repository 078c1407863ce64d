"""Keeping the stored poses in step with the newest corrected trajectory."""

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
_CONTEXT = 5 * SECOND
_EARLIEST = -(2**62)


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
        self._held: Array | None = None
        for blobs in newest:
            odometry, pose = unpack_poses(blobs)
            if separation(odometry, pose) > _NEGLIGIBLE:
                self._held = pose @ invert(odometry)

    def first_guess(self, stamp: int, odometry: Array) -> Array:
        """A new scan's pose. `apply` settles it before any reader sees it."""
        if self._keyframes is not None and (
            self._held is not None or stamp <= self._keyframes.stamps[-1] + _CONTEXT
        ):
            self._outdate(stamp)
        return odometry if self._held is None else self._held @ odometry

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
        stale = separation(poses, sampled) > _RESAMPLE_AFTER
        changes = [(pack_pose(poses[i]), bool(stale[i]), ids[i]) for i in np.flatnonzero(moved)]
        self._index.executemany(
            "UPDATE scans SET pose = ?, stale = ? AND points WHERE id = ?", changes
        )
        return [scan for _, _, scan in changes]

    def committed(self) -> None:
        if self.has_work:
            self._outdated_from = None
            self.hold_newest_correction()
