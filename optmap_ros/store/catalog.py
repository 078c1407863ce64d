"""Everything about the scans of one or more stores but their points, as columns in memory."""

import shutil
import sqlite3
import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from optmap_ros.core.arrays import Array, Column
from optmap_ros.core.errors import DamagedScanError, OptMapError
from optmap_ros.core.limits import DESCRIPTOR_SIZE
from optmap_ros.core.point_fields import FIELD_TYPES, PointCloud
from optmap_ros.core.voxel_samples import SAMPLES_PER_SCAN, SampleTable, VoxelSample, sample_voxels
from optmap_ros.store import codec
from optmap_ros.store.doubts import Doubt, covered_by, doubts_in
from optmap_ros.store.folder import is_being_written, lock
from optmap_ros.store.index import (
    frame_of,
    meta_of,
    newest_id,
    read_meta,
    reducer_in,
    rig_columns,
    snapshot,
    unpack_poses,
)
from optmap_ros.store.mapped_file import map_arrays, write_arrays
from optmap_ros.store.packing import PackedScan, ScanRecord
from optmap_ros.store.point_files import Location, read_block, segment_path

CATALOG_FILE = "catalog.cache"
SAVED_FROM = 2000  # Scans. Fewer are read from the index in a moment.
_SAVED_LAYOUT = 3
_SPARED_BYTES = 2 * 10**9  # Of the disk, which a derived file may not take.
_SAMPLES_IN_MEMORY = 90_000_000  # Past this, each scan keeps fewer.
_SCANS = """
SELECT {rig}, stamp, pose, step, weight, reduced, descriptor, voxels, hashes,
       points, segment, start, length, checksum
FROM scans JOIN descriptors USING (id) JOIN samples USING (id) WHERE {which} ORDER BY id
"""


class _OutdatedError(Exception):
    """Rows that are already loaded have changed."""


def _scans(index: sqlite3.Connection, which: str) -> sqlite3.Cursor:
    return index.execute(_SCANS.format(rig=rig_columns(index), which=which))


def _fingerprint(index: sqlite3.Connection, last_id: int, samples_per_scan: int) -> str:
    """Of the scans up to one. Some rows count too, as two copies of a store can grow apart."""
    meta, ids = read_meta(index), np.linspace(1, last_id, 16).astype(int).tolist()
    rows = _scans(index, f"id IN {tuple(ids)}").fetchall()
    state = (_SAVED_LAYOUT, meta["id"], meta["revision"], samples_per_scan, rows)
    return xxhash.xxh3_128_hexdigest(repr(state).encode())


@dataclass
class LoadedStore:
    folder: Path
    placement: Array | None = None  # From this store's frame to the shared one.
    meta: dict[str, Any] = field(default_factory=dict)
    last_id: int = 0
    last_rows: dict[int, int] = field(default_factory=dict)  # Of each sensor.
    stale_scans: int = 0


class _Loader:
    """The columns as they grow. Rows are only appended, so snapshots can share them."""

    def __init__(self, folders: Sequence[Path], placements: Sequence[Array | None]) -> None:
        self._origins = list(zip(folders, placements or [None] * len(folders), strict=True))
        self._lock = threading.RLock()
        self._clear()

    def _clear(self) -> None:
        self.sources = [LoadedStore(*origin) for origin in self._origins]
        self.samples = SampleTable()
        self.damaged: set[int] = set()
        self._saved_id = 0  # The last scan that saving has been done or tried for.
        self._samples_per_scan = SAMPLES_PER_SCAN
        self._columns = {
            "stamps": Column(np.int64),
            "poses": Column(np.float64, 4, 4),
            "mounts": Column(np.float64, 4, 4),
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

    def _contents(self) -> dict[str, Any]:
        """The fields of a `Catalog`."""
        arrays = {name: column.values for name, column in self._columns.items()}
        stamps, doubts = arrays["stamps"], []
        weights, reduced = arrays["weights"].copy(), arrays["reduced"].copy()
        suspect = np.zeros(len(stamps), bool)
        for number, source in enumerate(self.sources):
            for sensor, row in source.last_rows.items():  # A provisional member of the reduced set.
                reduced[row] = True
                weights[row] += reducer_in(source.meta, sensor).get("pending_weight", 0.0)
            for doubt in doubts_in(source.meta):
                covered = covered_by(doubt, source.meta, stamps, arrays["sensor_of"])
                doubts.append((doubt, np.flatnonzero(covered & (arrays["source_of"] == number))))
                suspect[doubts[-1][1]] = True
        arrays.update(weights=weights, reduced=reduced, suspect=suspect)
        for array in arrays.values():
            array.flags.writeable = False
        sources = tuple(map(replace, self.sources))
        shared = {"samples": self.samples.snapshot(), "damaged": self.damaged, "_loader": self}
        return {**arrays, **shared, "sources": sources, "doubts": tuple(doubts)}

    def load(self, reload: bool = True) -> dict[str, Any]:
        """The fields of a `Catalog` as of now; none if old rows changed and `reload` is false."""
        with self._lock:
            try:
                for number, source in enumerate(self.sources):
                    with snapshot(source.folder) as index:
                        self._read_new_scans(index, number)
                        self._save_if_finished(index)
            except _OutdatedError:
                if not reload:
                    return {}
                self._clear()
                return self.load()
            except BaseException:
                self._clear()
                raise
            return self._contents()

    def _read_new_scans(self, index: sqlite3.Connection, number: int) -> None:
        source, meta = self.sources[number], read_meta(index)
        newest = newest_id(index)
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
        sensors, mounts, stamps, pose_blobs, steps, weights, *rest = zip(*rows, strict=True)
        reduced, descriptors, voxels, hashes, counts, *at = rest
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
            "mounts": unpack_poses(mounts),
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


class Catalog:
    """An immutable snapshot. Rows are in recording order, of the scans whose points are stored."""

    sources: tuple[LoadedStore, ...]
    source_of: Array
    sensor_of: Array
    stamps: Array
    poses: Array
    positions: Array
    mounts: Array
    descriptors: Array
    steps: Array
    weights: Array
    reduced: Array
    counts: Array
    locations: Array
    suspect: Array
    doubts: tuple[tuple[Doubt, Array], ...]  # Each with the rows that it covers.
    # Later snapshots of the same rows share these two, and only add to them.
    samples: SampleTable
    damaged: set[int]  # The rows that readers have found so.
    _loader: _Loader

    def __init__(self, folders: Sequence[Path], placements: Sequence[Array | None] = ()) -> None:
        vars(self).update(_Loader(folders, placements).load())

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a catalog is immutable, so its {name} cannot be set")

    def _with(self, **fields: Any) -> "Catalog":
        other = object.__new__(Catalog)
        vars(other).update(vars(self), **fields)
        return other

    def refreshed(self, reload: bool = True) -> "Catalog":
        """The stores as they now are: at the cost of the new scans alone, unless old ones changed.

        With `reload` false, a change to old scans gives the catalog as it was. Any thread may call.
        """
        return self._with(**self._loader.load(reload))

    def with_poses(self, rows: Array, poses: Array) -> "Catalog":
        every = self.poses.copy()
        every[rows] = poses
        every.flags.writeable = False
        return self._with(poses=every, positions=every[:, :3, 3])

    def is_outdated(self) -> bool:
        """Whether a writer has changed rows that are loaded."""
        return any(meta_of(s.folder)["revision"] != s.meta["revision"] for s in self.sources)

    def __len__(self) -> int:
        return len(self.stamps)

    @property
    def trusted_positions(self) -> Array:
        """Those of the scans that are not suspect, unless all are."""
        is_mixed = self.suspect.any() and not self.suspect.all()
        return self.positions[~self.suspect] if is_mixed else self.positions

    @property
    def visit_of(self) -> Array:
        """Each row's visit, from the oldest. A store is one visit, unless it is a site."""
        visits, count = np.zeros(len(self), np.int64), 0
        stores = [np.flatnonzero(self.source_of == n) for n in range(len(self.sources))]
        for rows in sorted(filter(len, stores), key=lambda rows: self.stamps[rows].min()):
            for visit in self.sources[self.source_of[rows[0]]].meta.get("visits", [{}]):
                is_own = np.isin(self.sensor_of[rows], visit.get("sensors", self.sensor_of[rows]))
                visits[rows[is_own]], count = count, count + 1
        return visits

    @property
    def frame(self) -> str:
        unmoved = [source for source in self.sources if source.placement is None]
        return str(frame_of(unmoved[0].meta) or "map") if unmoved else "map"

    @property
    def field_names(self) -> list[str]:
        """Those that any scan has, or once had."""
        held = {name for source in self.sources for name in source.meta.get("fields", ())}
        return [name for name in FIELD_TYPES if name in held]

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

    def record(self, row: int) -> ScanRecord:
        """The whole scan, for another store, whose odometry its present pose becomes."""
        block, meta = self.block(row), self.sources[self.source_of[row]].meta
        return ScanRecord(
            int(self.stamps[row]),
            self.poses[row],
            PackedScan(bytearray(block.data))
            if codec.is_compressed(block)
            else codec.decode(block),
            self.descriptors[row],
            float(self.steps[row]),
            float(self.weights[row]),
            bool(self.reduced[row]),
            meta.get("sensors", [""])[self.sensor_of[row]],
            self.mounts[row],
        )

    def block(self, row: int, scratch: Array | None = None) -> Array:
        folder = self.sources[self.source_of[row]].folder
        try:
            return read_block(folder, Location(*self.locations[row].tolist()), scratch)
        except DamagedScanError as error:
            raise DamagedScanError([int(row)], str(error)) from error

    def field_names_of(self, row: int) -> list[str]:
        """From its block's first bytes alone, unchecked."""
        segment, start = self.locations[row, :2].tolist()
        path = segment_path(self.sources[self.source_of[row]].folder, segment)
        with suppress(OSError):  # A merge may have moved it since.
            return codec.field_names(np.fromfile(path, np.uint8, 4, offset=start))
        return self.field_names

    def points(self, row: int) -> Array:
        """One scan's x y z intensity in the sensor frame."""
        return codec.decode(self.block(row))

    def cloud(self, row: int) -> PointCloud:
        """`points`, with their fields."""
        return codec.decode_cloud(self.block(row))
