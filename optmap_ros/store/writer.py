"""The one process that changes a store."""

import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import DamagedScanError, OptMapError
from optmap_ros.core.geometry import invert
from optmap_ros.core.point_fields import FIELD_TYPES, PointCloud
from optmap_ros.core.progress import Progress, silently
from optmap_ros.core.trajectory import Trajectory
from optmap_ros.core.voxel_samples import VoxelSample, sample_voxels
from optmap_ros.store import codec
from optmap_ros.store.corrections import PoseCorrector, departs_from_odometry, set_poses
from optmap_ros.store.doubts import UNCHECKED, Doubt, doubts_in, with_doubt
from optmap_ros.store.folder import ensure_store, lock
from optmap_ros.store.index import (
    INDEX_FILE,
    allow_fields,
    connect,
    migrate,
    newest_id,
    pack_pose,
    read_meta,
    require_index,
    unpack_poses,
    write_meta,
)
from optmap_ros.store.packing import ScanRecord, pack
from optmap_ros.store.point_files import Location, PointWriter, checksum_of, read_block
from optmap_ros.store.summary import bytes_on_disk

_RESAMPLED_AT_ONCE = 64


@contextmanager
def naming_failures(folder: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, sqlite3.Error) as error:
        cause = getattr(error, "strerror", None) or error
        raise OptMapError(f"cannot write to the store {folder}: {cause}") from error


class StoreWriter:
    """Appended scans reach readers, and are safe from a power cut, once `commit` returns."""

    def __init__(self, folder: Path, first_segment: int | None = None) -> None:
        """With `first_segment`, it leaves every point file before that one as it is."""
        self.folder = folder
        with naming_failures(folder), ExitStack() as resources:
            ensure_store(folder)
            resources.enter_context(lock(folder))
            self.index = resources.enter_context(closing(connect(folder / INDEX_FILE, "mode=rw")))
            self.index.execute("PRAGMA journal_mode = WAL")  # A copy may have lost it.
            self.index.execute("PRAGMA synchronous = FULL")
            migrate(self.index)
            self.meta = read_meta(self.index)
            self._committed_meta = dict(self.meta)
            self._last_id = newest_id(self.index)
            (newest,) = self.index.execute("SELECT max(stamp) FROM scans").fetchone()
            self.newest_stamp: int = -(2**63) if newest is None else newest
            end = self.index.execute(
                "SELECT segment, start + length FROM scans WHERE points "
                "ORDER BY segment DESC, start DESC LIMIT 1"
            ).fetchone()
            end = end or (0, 0) if first_segment is None else (first_segment, 0)
            self._points = resources.enter_context(closing(PointWriter(folder, *end)))
            self._corrector = PoseCorrector(self.index)
            self._resources = resources.pop_all()
        self._pending: dict[tuple[int, int], tuple[tuple[Any, ...], bytes, VoxelSample | None]] = {}
        self._offered_frame, self._needs_check, self._has_log = "", False, True
        self.bytes = bytes_on_disk(folder)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All or nothing, together with whatever has changed in `meta`."""
        before = dict(self.meta)
        try:
            with naming_failures(self.folder), self.index:
                self.index.execute("BEGIN IMMEDIATE")
                yield
                for key in self._committed_meta.keys() - self.meta.keys():
                    self.index.execute("DELETE FROM meta WHERE key = ?", (key,))
                write_meta(self.index, self.meta)
                if "fields" in self.meta:
                    allow_fields(self.index)
        except BaseException:
            self.meta.clear()
            self.meta.update(before)
            raise
        self._committed_meta, self._has_log = dict(self.meta), True

    def __len__(self) -> int:
        return self._last_id + len(self._pending)

    @property
    def committed_scans(self) -> int:
        return self._last_id

    @property
    def correction(self) -> Array | None:
        """From the odometry's frame to the maps', at the newest scan. None if they are the same."""
        return self._corrector.held

    @property
    def newest_mount(self) -> Array:
        found = self.index.execute("SELECT mount FROM scans ORDER BY id DESC LIMIT 1").fetchone()
        return unpack_poses(found)[0] if found else np.eye(4)

    def sensor_number(self, name: str) -> int:
        """A folder's scans name no sensor, nor do a format 1 store's: they are the first one's."""
        names = self.meta.get("sensors", [""])
        return names.index(name) if name in names else len(names) if name and names[0] else 0

    def doubt(self, doubt: Doubt) -> None:
        self.meta["doubts"] = [list(known) for known in with_doubt(doubts_in(self.meta), doubt)]

    def await_check(self) -> None:
        """Make the committed scans suspect, so that no kill lets unchecked poses pass as sound."""
        first, last = self.index.execute("SELECT min(stamp), max(stamp) FROM scans").fetchone()
        if first is not None:
            self.doubt(Doubt(first, last, UNCHECKED))

    def set_every_mount(self, mount: Array) -> None:
        with self.transaction():
            self.index.execute("UPDATE scans SET mount = ?", (pack_pose(mount),))

    def remount(self, sensor: str, mount: Array, first_id: int) -> int:
        """Move a sensor's committed scans onto another mount, and withdraw the doubts on them."""
        if sensor not in self.meta.get("sensors", []):
            return 0
        rows = self.index.execute(
            "SELECT id, stamp, odometry, pose, mount FROM scans WHERE sensor = ? AND id >= ?",
            (self.sensor_number(sensor), first_id),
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
                whose = sensor if len(self.meta["sensors"]) > 1 else ""
                self.doubt(Doubt(min(row[1] for row in rows), 2**62, "", whose))
                if "optimization" in self.meta:  # They follow from the odometry then.
                    self.index.execute("DELETE FROM unoptimized WHERE id >= ?", (first_id,))
                self.meta["revision"] += 1
        return len(rows)

    def find_holes(self) -> None:
        """Let new blocks reuse the bytes that no committed scan names. None may be pending."""
        blocks = "SELECT segment, start, length FROM scans WHERE points ORDER BY segment, start"
        with naming_failures(self.folder):
            self._points.find_holes(self.index.execute(blocks))

    def has_hole_for(self, size: int) -> bool:
        return self._points.hole_for(size) is not None

    def empty_log(self, patience_ms: int = 0) -> None:
        """Give back the megabytes of SQLite's log, unless a reader goes on using it."""
        if not self._pending and self._has_log:
            with naming_failures(self.folder):
                self.index.execute(f"PRAGMA busy_timeout = {patience_ms:d}")
                self._has_log = self.index.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]
                self.index.execute("PRAGMA busy_timeout = 30000")
            self.bytes = bytes_on_disk(self.folder)

    def odometry_at(self, stamp: int, sensor_name: str = "") -> Array | None:
        """The uncorrected pose of the scan with this stamp."""
        sensor = self.sensor_number(sensor_name)
        if pending := self._pending.get((stamp, sensor)):
            return unpack_poses(pending[0][1:2])[0]
        if stamp > self.newest_stamp:  # The usual case, in which a query would cost the most.
            return None
        found = self.index.execute(
            "SELECT odometry FROM scans WHERE stamp = ? AND sensor = ?", (stamp, sensor)
        ).fetchone()
        return unpack_poses(found)[0] if found else None

    def append(self, scan: ScanRecord) -> None:
        pose = self._corrector.first_guess(scan.stamp, scan.odometry)
        sensor, names = self.sensor_number(scan.sensor), self.meta.get("sensors", [])
        content: tuple[int | None, ...] = (0, None, None, None, None)
        sample = None
        if scan.points is not None:
            block, _, sample = pack(scan.points, pose)
            assert sample is not None
            with naming_failures(self.folder):
                self.bytes += len(block) * (not self.has_hole_for(len(block)))
                content = (codec.count_in(block), *self.add_block(block))
            self.bytes += sample.hashes.nbytes + scan.descriptor.nbytes
        row = (
            *(scan.stamp, pack_pose(scan.odometry), pack_pose(pose), pack_pose(pose)),
            *(scan.step, scan.weight, scan.reduced, *content, False, sensor, pack_pose(scan.mount)),
        )
        self.newest_stamp = max(self.newest_stamp, scan.stamp)
        self._pending[scan.stamp, sensor] = (row, scan.descriptor.astype("<f4").tobytes(), sample)
        if scan.sensor:
            self.meta["sensors"] = [*names[:sensor], scan.sensor, *names[sensor + 1 :]]

    def add_block(self, block: bytearray) -> Location:
        """For a row that the next transaction, or the present one, names it in."""
        location = self._points.append(block)
        if names := {*self.meta.get("fields", ()), *codec.field_names(block)}:
            self.meta["fields"] = [name for name in FIELD_TYPES if name in names]
        return location

    def begin_segment(self) -> None:
        self._points.begin_segment()

    def sync_points(self) -> None:
        self._points.sync()

    def repair(self, stamp: int, sensor: str, points: Array | PointCloud) -> bool:
        """Replace the points of a committed scan if they are damaged. Returns whether they were."""
        found = self.index.execute(
            "SELECT id, segment, start, length, checksum FROM scans "
            "WHERE stamp = ? AND sensor = ? AND points",
            (stamp, self.sensor_number(sensor)),
        ).fetchone()
        try:
            if found:
                read_block(self.folder, Location(*found[1:]))
            return False
        except DamagedScanError:
            block, location = codec.encode(points).block, Location(*found[1:])
        with self.transaction():
            if (len(block), checksum_of(block)) == (location.length, location.checksum):
                self._points.write_at(location.segment, location.start, block)
            else:  # Another release or other filters made it.
                location = self.add_block(block)
            self._points.sync()
            self.index.execute(
                "UPDATE scans SET points = ?, segment = ?, start = ?, length = ?, checksum = ?, "
                "stale = 1 WHERE id = ?",
                (len(points), *location, found[0]),
            )
            self.meta["revision"] += 1
        return True

    def correct(self, keyframes: Trajectory, frame: str = "", needs_check: bool = False) -> None:
        """Poses of the odometry's child frame, which the sensor may be mounted away from.

        They replace any optimisation. With `needs_check`, see `await_check`.
        """
        self._offered_frame, self._needs_check = frame, needs_check
        self._corrector.offer(keyframes)

    def departs_from_odometry(self, keyframes: Trajectory) -> bool:
        return departs_from_odometry(self.index, keyframes)

    def set_optimized_poses(self, ids: Array, poses: Array, details: dict[str, Any]) -> None:
        """All or nothing, with `details` as meta["optimization"]; its "frame" renames the maps'.

        `ids` ascend. Every other scan, those yet to come included, takes the correction of the one
        before it. The poses from before the first optimisation are kept. `resample_all` is due.
        """
        self._set_poses(np.asarray(ids), poses, details)

    def undo_optimization(self) -> bool:
        """All or nothing. Returns whether there was one. `resample_all` is due."""
        if is_optimized := "optimization" in self.meta:
            self._set_poses(None, np.empty(0), {})
        return is_optimized

    def _set_poses(self, ids: Array | None, poses: Array, details: dict[str, Any]) -> None:
        self.commit()
        with self.transaction():
            before = self.meta.pop("optimization", None)
            if ids is not None:
                self.meta["optimization"] = details
            has_moved = set_poses(self.index, ids, poses, is_first=before is None)
            self.meta["revision"] += has_moved or before != self.meta.get("optimization")
        self._corrector = PoseCorrector(self.index)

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
            if was_offered and moved is not None:
                if self._offered_frame:
                    self.meta["corrected_frame"] = self._offered_frame
                if self.meta.pop("optimization", None) is not None:
                    self.index.execute("DROP TABLE unoptimized")
                if moved:  # Nothing says where on the Earth that trajectory's frame is.
                    self.meta.pop("georeference", None)
                if self._needs_check and (moved or self.correction is not None):
                    self.await_check()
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

    def set_descriptors(self, rows: Iterable[tuple[int, Array, tuple[Any, ...] | None]]) -> None:
        """Within a transaction: each id's descriptor and, unless None, step, weight and reduced."""
        for scan, descriptor, verdict in rows:
            blob = descriptor.astype("<f4").tobytes()
            self.index.execute("UPDATE descriptors SET descriptor = ? WHERE id = ?", (blob, scan))
            if verdict is not None:
                self.index.execute(
                    "UPDATE scans SET step = ?, weight = ?, reduced = ? WHERE id = ?",
                    (*verdict, scan),
                )
        self.meta["revision"] += 1

    def resample_all(self, progress: Progress = silently) -> None:
        """What a kill leaves undone stays marked, for the next call."""
        (stale,) = self.index.execute("SELECT count(*) FROM scans WHERE stale").fetchone()
        batches = range(0, stale, _RESAMPLED_AT_ONCE)
        for _ in progress(batches, len(batches), "Refreshing voxel samples"):
            self.resample(_RESAMPLED_AT_ONCE)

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


def existing_store(folder: Path) -> "closing[StoreWriter]":
    """Its writer, for a `with` block. A folder that is no store is refused, not made one."""
    return closing(StoreWriter(require_index(folder).parent))


def mark_doubts(folder: Path, revision: int, doubts: list[Doubt]) -> None:
    """In a store of any format, which stays as it is, unless its poses have changed meanwhile."""
    path = folder / INDEX_FILE
    with naming_failures(folder), lock(folder), closing(connect(path, "mode=rw")) as index:
        if read_meta(index)["revision"] != revision:
            raise OptMapError(f"{folder} changed while it was checked")
        write_meta(index, {"doubts": doubts})
