"""The one process that changes a store."""

import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import DamagedScanError, OptMapError
from optmap_ros.core.geometry import invert
from optmap_ros.core.trajectory import Trajectory
from optmap_ros.core.voxel_samples import VoxelSample, sample_voxels
from optmap_ros.store import codec
from optmap_ros.store.corrections import PoseCorrector
from optmap_ros.store.doubts import Doubt, doubts_in, with_doubt
from optmap_ros.store.folder import ensure_store, lock
from optmap_ros.store.index import (
    INDEX_FILE,
    connect,
    migrate,
    pack_pose,
    read_meta,
    unpack_poses,
    write_meta,
)
from optmap_ros.store.packing import Packed, pack
from optmap_ros.store.point_files import Location, PointWriter, read_block
from optmap_ros.store.summary import bytes_on_disk


@dataclass(frozen=True)
class NewScan:
    stamp: int
    odometry: Array
    points: Array | None  # None keeps the scan's place in the run but not its content.
    descriptor: Array
    step: float
    weight: float
    reduced: bool
    sensor: int = 0
    mount: Array = field(default_factory=lambda: np.eye(4))  # The sensor on the body.
    packed: Packed | None = None  # The points, if that has been done ahead.


class StoreWriter:
    """Appended scans reach readers, and are safe from a power cut, once `commit` returns."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        with self._naming_failures(), ExitStack() as resources:
            ensure_store(folder)
            resources.enter_context(lock(folder))
            self.index = resources.enter_context(closing(connect(folder / INDEX_FILE, "mode=rw")))
            self.index.execute("PRAGMA synchronous = FULL")
            migrate(self.index)
            self.meta = read_meta(self.index)
            self._committed_meta = dict(self.meta)
            (self._last_id,) = self.index.execute("SELECT ifnull(max(id), 0) FROM scans").fetchone()
            (newest,) = self.index.execute("SELECT max(stamp) FROM scans").fetchone()
            self._newest: int = -(2**63) if newest is None else newest
            end = self.index.execute(
                "SELECT segment, start + length FROM scans WHERE points "
                "ORDER BY segment DESC, start DESC LIMIT 1"
            ).fetchone()
            self._points = resources.enter_context(closing(PointWriter(folder, *(end or (0, 0)))))
            self._corrector = PoseCorrector(self.index)
            self._resources = resources.pop_all()
        self._pending: dict[tuple[int, int], tuple[tuple[Any, ...], bytes, VoxelSample | None]] = {}
        self._offered_frame, self._has_log = "", True
        self.bytes = bytes_on_disk(folder)

    @contextmanager
    def _naming_failures(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error) as error:
            cause = getattr(error, "strerror", None) or error
            raise OptMapError(f"cannot write to the store {self.folder}: {cause}") from error

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All or nothing, together with whatever has changed in `meta`."""
        with self._naming_failures(), self.index:
            self.index.execute("BEGIN IMMEDIATE")
            yield
            write_meta(self.index, self.meta)
        self._committed_meta, self._has_log = dict(self.meta), True

    def __len__(self) -> int:
        return int(self._last_id) + len(self._pending)

    @property
    def committed_scans(self) -> int:
        return int(self._last_id)

    def doubt(self, doubt: Doubt) -> None:
        self.meta["doubts"] = [list(known) for known in with_doubt(doubts_in(self.meta), doubt)]

    def remount(self, sensor: int, mount: Array, first_id: int) -> int:
        """Move a sensor's committed scans onto another mount, and withdraw the doubts on them."""
        rows = self.index.execute(
            "SELECT id, stamp, odometry, pose, mount FROM scans WHERE sensor = ? AND id >= ?",
            (sensor, first_id),
        ).fetchall()
        with self.transaction():
            for scan, _, *blobs in rows:
                odometry, pose, old = unpack_poses(blobs)
                moved = [pack_pose(each @ invert(old) @ mount) for each in (odometry, pose)]
                self.index.execute(
                    "UPDATE scans SET odometry = ?, pose = ?, mount = ?, stale = points > 0 "
                    "WHERE id = ?",
                    (*moved, pack_pose(mount), scan),
                )
            if rows:
                self.doubt(Doubt(min(row[1] for row in rows), 2**62, ""))
                self.meta["revision"] += 1
        return len(rows)

    def find_holes(self) -> None:
        """Let new blocks reuse the bytes that no committed scan names. None may be pending."""
        blocks = "SELECT segment, start, length FROM scans WHERE points ORDER BY segment, start"
        with self._naming_failures():
            self._points.find_holes(self.index.execute(blocks))

    def has_hole_for(self, size: int) -> bool:
        return self._points.hole_for(size) is not None

    def empty_log(self, patience_ms: int = 0) -> None:
        """Give back the megabytes of SQLite's log, unless a reader goes on using it."""
        if not self._pending and self._has_log:
            with self._naming_failures():
                self.index.execute(f"PRAGMA busy_timeout = {patience_ms:d}")
                self._has_log = self.index.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]
                self.index.execute("PRAGMA busy_timeout = 30000")
            self.bytes = bytes_on_disk(self.folder)

    def odometry_at(self, stamp: int, sensor: int = 0) -> Array | None:
        """The uncorrected pose of the scan with this stamp."""
        if pending := self._pending.get((stamp, sensor)):
            return unpack_poses(pending[0][1:2])[0]
        if stamp > self._newest:  # The usual case, in which a query would cost the most.
            return None
        found = self.index.execute(
            "SELECT odometry FROM scans WHERE stamp = ? AND sensor = ?", (stamp, sensor)
        ).fetchone()
        return unpack_poses(found)[0] if found else None

    def append(self, scan: NewScan) -> None:
        pose = self._corrector.first_guess(scan.stamp, scan.odometry)
        location: tuple[int | None, ...] = (None,) * 4
        count, sample = 0, None
        if scan.points is not None:
            block, sampled_pose, sample = scan.packed or pack(scan.points, pose)
            count = len(scan.points)
            if not np.array_equal(sampled_pose, pose):
                sample = sample_voxels(codec.decode(np.frombuffer(block, np.uint8)), pose)
            with self._naming_failures():
                self.bytes += len(block) * (not self.has_hole_for(len(block)))
                location = self._points.append(block)
            self.bytes += sample.hashes.nbytes + scan.descriptor.nbytes
        poses = (pack_pose(scan.odometry), pack_pose(pose), pack_pose(pose))
        row: tuple[Any, ...] = (
            scan.stamp,
            *poses,
            scan.step,
            scan.weight,
            scan.reduced,
            count,
            *location,
        )
        row += (False, scan.sensor, pack_pose(scan.mount))
        self._newest = max(self._newest, scan.stamp)
        self._pending[scan.stamp, scan.sensor] = (
            row,
            scan.descriptor.astype("<f4").tobytes(),
            sample,
        )

    def correct(self, keyframes: Trajectory, frame: str = "") -> None:
        """Poses of the odometry's child frame, which the sensor may be mounted away from."""
        self._offered_frame = frame
        self._corrector.offer(keyframes)

    def commit(self) -> int | None:
        """Returns how many scans a correction moved; None if it matched no scan's time.

        After a failure nothing is lost: the next call tries the same scans again.
        """
        if not self._pending and not self._corrector.has_work and self.meta == self._committed_meta:
            return 0
        with self.transaction():
            self._points.sync()  # The index must never name bytes that are not on the disk.
            for scan, (row, descriptor, sample) in enumerate(
                self._pending.values(), self._last_id + 1
            ):
                self.index.execute(f"INSERT INTO scans VALUES (?{', ?' * len(row)})", (scan, *row))
                if sample is not None:
                    self.index.execute("INSERT INTO descriptors VALUES (?, ?)", (scan, descriptor))
                    self._put_sample(scan, sample)
            was_offered, moved = self._corrector.has_work, self._corrector.apply()
            if was_offered and moved is not None and self._offered_frame:
                self.meta["corrected_frame"] = self._offered_frame
            if moved and min(moved) <= self._last_id:
                self.meta["revision"] += 1
        self._last_id = len(self)
        self._pending.clear()
        self._corrector.committed()
        self.bytes = bytes_on_disk(self.folder)
        return None if moved is None else len(moved)

    def _put_sample(self, scan: int, sample: VoxelSample) -> None:
        row = (scan, sample.voxels, sample.hashes.astype("<u4").tobytes())
        self.index.execute("INSERT OR REPLACE INTO samples VALUES (?, ?, ?)", row)

    def stale_count(self) -> int:
        return int(self.index.execute("SELECT count(*) FROM scans WHERE stale").fetchone()[0])

    def resample(self, limit: int) -> int:
        """Take anew the voxel samples of up to `limit` scans that a correction has moved."""
        rows = self.index.execute(
            "SELECT id, pose, segment, start, length, checksum FROM scans WHERE stale LIMIT ?",
            (limit,),
        ).fetchall()
        if not rows:
            return 0
        with self.transaction():
            for scan, pose, *location in rows:
                self.index.execute(
                    "UPDATE scans SET sampled_pose = pose, stale = 0 WHERE id = ?", (scan,)
                )
                try:
                    points = codec.decode(read_block(self.folder, Location(*location)))
                except DamagedScanError:
                    continue  # Queries report it.
                self._put_sample(scan, sample_voxels(points, unpack_poses([pose])[0]))
            self.meta["revision"] += 1
        return len(rows)

    def close(self) -> None:
        """Release the store. What has not been committed is dropped."""
        self._resources.close()


def mark_doubts(folder: Path, revision: int, doubts: list[Doubt]) -> None:
    """In a store of any format, which stays as it is, unless its poses have changed meanwhile."""
    try:
        with lock(folder), closing(connect(folder / INDEX_FILE, "mode=rw")) as index:
            if read_meta(index)["revision"] != revision:
                raise OptMapError(f"{folder} changed while it was checked")
            write_meta(index, {"doubts": doubts})
    except (OSError, sqlite3.Error) as error:
        cause = getattr(error, "strerror", None) or error
        raise OptMapError(f"cannot write to the store {folder}: {cause}") from error
