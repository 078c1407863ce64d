"""Everything about the scans of one or more stores but their points, as columns in memory."""

import shutil
import sqlite3
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from optmap_ros.core.arrays import Array, Column
from optmap_ros.core.errors import DamagedScanError, OptMapError
from optmap_ros.core.limits import DESCRIPTOR_SIZE
from optmap_ros.core.voxel_samples import SAMPLES_PER_SCAN, SampleTable, VoxelSample, sample_voxels
from optmap_ros.store import codec
from optmap_ros.store.doubts import Doubt, covered_by, doubts_in
from optmap_ros.store.folder import is_being_written, lock
from optmap_ros.store.index import (
    frame_of,
    read_meta,
    reducer_in,
    sensor_column,
    snapshot,
    unpack_poses,
)
from optmap_ros.store.mapped_file import map_arrays, write_arrays
from optmap_ros.store.point_files import Location, read_block

CATALOG_FILE = "catalog.cache"
SAVED_FROM = 2000  # Scans. Fewer are read from the index in a moment.
_SAVED_LAYOUT = 2
_SPARED_BYTES = 2 * 10**9  # Of the disk, which a derived file may not take.
_SAMPLES_IN_MEMORY = 90_000_000  # Past this, each scan keeps fewer.
_SCANS = """
SELECT {sensor}, stamp, pose, step, weight, reduced, descriptor, voxels, hashes,
       points, segment, start, length, checksum
FROM scans JOIN descriptors USING (id) JOIN samples USING (id) WHERE {which} ORDER BY id
"""


class _OutdatedError(Exception):
    """Rows that are already loaded have changed."""


def _scans(index: sqlite3.Connection, which: str) -> sqlite3.Cursor:
    return index.execute(_SCANS.format(sensor=sensor_column(index), which=which))


def _fingerprint(index: sqlite3.Connection, last_id: int, samples_per_scan: int) -> str:
    """Of the scans up to one. Some rows count too, as two copies of a store can grow apart."""
    meta, ids = read_meta(index), np.linspace(1, last_id, 16).astype(int).tolist()
    rows = _scans(index, f"id IN {tuple(ids)}").fetchall()
    state = (_SAVED_LAYOUT, meta["id"], meta["revision"], samples_per_scan, rows)
    return xxhash.xxh3_128_hexdigest(repr(state).encode())


@dataclass
class Source:
    folder: Path
    placement: Array | None = None  # From this store's frame to the shared one.
    meta: dict[str, Any] = field(default_factory=dict)
    last_id: int = 0
    last_rows: dict[int, int] = field(default_factory=dict)  # Of each sensor.
    stale_scans: int = 0


class Catalog:
    """Rows are in recording order, and cover the scans whose points are stored."""

    def __init__(self, folders: Sequence[Path], placements: Sequence[Array | None] = ()) -> None:
        self._origins = list(zip(folders, placements or [None] * len(folders), strict=True))
        self._clear()
        self.refresh()

    def _clear(self) -> None:
        self.sources = [Source(*origin) for origin in self._origins]
        self.samples = SampleTable()
        self.damaged: set[int] = set()
        self._saved_id = 0  # The last scan that saving has been done or tried for.
        self._samples_per_scan = SAMPLES_PER_SCAN
        self._columns = {
            "stamps": Column(np.int64),
            "poses": Column(np.float64, 4, 4),
            "positions": Column(np.float64, 3),
            "descriptors": Column(np.float32, DESCRIPTOR_SIZE),
            "steps": Column(np.float64),
            "weights": Column(np.float64),
            "reduced": Column(np.bool_),
            "counts": Column(np.int64),
            "locations": Column(np.int64, 4),
            "source_of": Column(np.int32),
            "sensor_of": Column(np.int32),
        }
        self._publish()

    def _publish(self) -> None:
        values = {name: column.values for name, column in self._columns.items()}
        self.stamps, self.poses = values["stamps"], values["poses"]
        self.positions, self.descriptors = values["positions"], values["descriptors"]
        self.steps, self.counts = values["steps"], values["counts"]
        self.locations, self.source_of = values["locations"], values["source_of"]
        self.weights, self.reduced = values["weights"].copy(), values["reduced"].copy()
        self.sensor_of = values["sensor_of"]
        for source in self.sources:  # The newest scan is a provisional member of the reduced set.
            for sensor, row in source.last_rows.items():
                self.reduced[row] = True
                self.weights[row] += reducer_in(source.meta, sensor).get("pending_weight", 0.0)
        self.suspect = np.zeros(len(self), bool)
        self.doubts: list[tuple[Doubt, Array]] = []  # Each with the rows that it covers.
        for number, source in enumerate(self.sources):
            for doubt in doubts_in(source.meta):
                covered = covered_by(doubt, source.meta, self.stamps, self.sensor_of)
                self.doubts.append((doubt, np.flatnonzero(covered & (self.source_of == number))))
                self.suspect[self.doubts[-1][1]] = True

    @property
    def trusted_positions(self) -> Array:
        """Those of the scans that are not suspect, unless all are."""
        is_mixed = self.suspect.any() and not self.suspect.all()
        return self.positions[~self.suspect] if is_mixed else self.positions

    def is_outdated(self) -> bool:
        """Whether a writer has changed rows that are loaded."""
        for source in self.sources:
            with snapshot(source.folder) as index:
                if read_meta(index)["revision"] != source.meta["revision"]:
                    return True
        return False

    def __len__(self) -> int:
        return len(self.stamps)

    @property
    def frame(self) -> str:
        unmoved = [source for source in self.sources if source.placement is None]
        return str(frame_of(unmoved[0].meta) or "map") if unmoved else "map"

    @property
    def weights_identities(self) -> set[str]:
        return {source.meta["weights"] for source in self.sources if source.last_id}

    @property
    def weights_identity(self) -> str | None:
        """Raises if the stores' descriptors come from different networks."""
        identities = self.weights_identities
        if len(identities) > 1:
            raise OptMapError(
                f"the stores were described with the weights {' and '.join(sorted(identities))}; "
                "run `optmap redescribe` on them with one weights file"
            )
        return next(iter(identities), None)

    def refresh(self, reload: bool = True) -> None:
        """Catch up with the writers: at the cost of the new scans alone, unless old ones changed.

        With `reload` false, a change to old scans leaves the catalog as it was.
        """
        try:
            for number, source in enumerate(self.sources):
                with snapshot(source.folder) as index:
                    self._read_new_scans(index, number)
                    self._save_if_finished(index)
        except _OutdatedError:
            if reload:
                self._clear()
                self.refresh()
        except BaseException:
            self._clear()
            raise
        self._publish()

    def _read_new_scans(self, index: sqlite3.Connection, number: int) -> None:
        source, meta = self.sources[number], read_meta(index)
        (newest,) = index.execute("SELECT ifnull(max(id), 0) FROM scans").fetchone()
        allowance = _SAMPLES_IN_MEMORY // (len(self.sources) * max(newest, 1))
        keep = min(SAMPLES_PER_SCAN, 1 << max(6, allowance.bit_length() - 1))
        if source.last_id and (
            keep < self._samples_per_scan
            or any(meta[key] != source.meta[key] for key in ("id", "revision"))
        ):
            raise _OutdatedError
        self._samples_per_scan = min(keep, self._samples_per_scan)
        if not source.last_id and self._is_one_store:
            self._map_saved(index)
        for column in self._columns.values():
            column.reserve(newest - source.last_id)
        self.samples.ids.reserve((newest - source.last_id) * keep)
        cursor = _scans(index, f"id > {source.last_id}")
        while rows := cursor.fetchmany(512):
            try:
                self._append(rows, number)
            except (TypeError, ValueError) as error:
                raise OptMapError(f"the index of {source.folder} is damaged: {error}") from error
        source.meta, source.last_id = meta, newest
        (source.stale_scans,) = index.execute("SELECT count(*) FROM scans WHERE stale").fetchone()

    @property
    def _is_one_store(self) -> bool:
        return len(self.sources) == 1 and self.sources[0].placement is None

    def _map_saved(self, index: sqlite3.Connection) -> None:
        """Take the scans that the saved catalog holds, if the index still has them so."""
        (source,) = self.sources
        arrays, label = map_arrays(source.folder / CATALOG_FILE) or ({}, {})
        if label and label["of"] == _fingerprint(index, label["last_id"], self._samples_per_scan):
            self._columns = {name: Column.of(arrays[name]) for name in self._columns}
            self.samples = SampleTable.restored(arrays)
            source.last_rows = dict(label["last_rows"])
            source.last_id = self._saved_id = label["last_id"]

    def _save_if_finished(self, index: sqlite3.Connection) -> None:
        """For the next reader, and to trade this one's memory for pages that it rarely touches."""
        source, reduced = self.sources[0], self._columns["reduced"].values
        is_due = self._is_one_store and len(reduced) >= SAVED_FROM
        if not is_due or source.last_id == self._saved_id or is_being_written(source.folder):
            return
        self._saved_id, columns = source.last_id, self._columns.items()
        label = {
            "of": _fingerprint(index, source.last_id, self._samples_per_scan),
            "last_id": source.last_id,
            "last_rows": list(source.last_rows.items()),
        }
        size = self.samples.ids.values.nbytes + 2000 * len(reduced)
        with suppress(OSError, OptMapError):  # Read-only media, or another reader is at it.
            if shutil.disk_usage(source.folder).free > size + _SPARED_BYTES:
                arrays = self.samples.saved(reduced) | {name: [c.values] for name, c in columns}
                with lock(source.folder, f".{CATALOG_FILE}.lock"):
                    write_arrays(source.folder / CATALOG_FILE, arrays, label)
                self._map_saved(index)

    def _append(self, rows: list[Any], number: int) -> None:
        source = self.sources[number]
        sensors, stamps, pose_blobs, steps, weights, reduced, *rest = zip(*rows, strict=True)
        descriptors, voxels, hashes, counts, *at = rest
        poses, locations = unpack_poses(pose_blobs), np.array(at).T
        samples = [
            VoxelSample(count, np.frombuffer(blob, "<u4"))
            for count, blob in zip(voxels, hashes, strict=True)
        ]
        if source.placement is not None:  # The stored samples are of another frame's voxels.
            poses = source.placement @ poses
            for i, location in enumerate(locations.tolist()):
                try:
                    points = codec.decode(read_block(source.folder, Location(*location)))
                    samples[i] = sample_voxels(points, poses[i])
                except DamagedScanError:
                    self.damaged.add(len(self._columns["stamps"]) + i)
        keep = self._samples_per_scan
        self.samples.extend([VoxelSample(count, kept[:keep]) for count, kept in samples])
        for name, values in {
            "stamps": stamps,
            "poses": poses,
            "positions": poses[:, :3, 3],
            "descriptors": np.frombuffer(b"".join(descriptors), "<f4").reshape(len(rows), -1),
            "steps": steps,
            "weights": weights,
            "reduced": reduced,
            "counts": counts,
            "locations": locations,
            "source_of": [number] * len(rows),
            "sensor_of": sensors,
        }.items():
            self._columns[name].extend(values)
        first = len(self._columns["stamps"]) - len(rows)
        source.last_rows.update(zip(sensors, range(first, first + len(rows)), strict=True))

    def block(self, row: int, scratch: Array | None = None) -> Array:
        folder = self.sources[self.source_of[row]].folder
        try:
            return read_block(folder, Location(*self.locations[row].tolist()), scratch)
        except DamagedScanError as error:
            raise DamagedScanError([int(row)], str(error)) from error

    def points(self, row: int) -> Array:
        """One scan's x y z intensity in the sensor frame."""
        return codec.decode(self.block(row))
