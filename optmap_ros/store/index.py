"""The SQLite index: its schema, and opening it for reading."""

import json
import shutil
import sqlite3
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError

FORMAT_VERSION = 3
_WITHOUT_FIELDS = 2  # A store keeps this format, which earlier releases open, until it has any.
INDEX_FILE = "index.sqlite3"
_APPLICATION_ID = int.from_bytes(b"OptM", "big")
_SCANS = """CREATE TABLE scans (
    id INTEGER PRIMARY KEY, stamp INTEGER NOT NULL,
    odometry BLOB NOT NULL, pose BLOB NOT NULL, sampled_pose BLOB NOT NULL,
    step REAL NOT NULL, weight REAL NOT NULL, reduced INTEGER NOT NULL, points INTEGER NOT NULL,
    segment INTEGER, start INTEGER, length INTEGER, checksum INTEGER,
    stale INTEGER NOT NULL DEFAULT 0, sensor INTEGER NOT NULL DEFAULT 0, mount BLOB NOT NULL,
    UNIQUE (stamp, sensor)
);
CREATE INDEX stale_scans ON scans (id) WHERE stale;
"""
_SCHEMA = f"""BEGIN;
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {_WITHOUT_FIELDS};
CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL);
{_SCANS}
CREATE TABLE descriptors (id INTEGER PRIMARY KEY, descriptor BLOB NOT NULL);
CREATE TABLE samples (id INTEGER PRIMARY KEY, voxels INTEGER NOT NULL, hashes BLOB NOT NULL);
COMMIT;
"""


def pack_pose(pose: Array) -> bytes:
    return pose[:3].astype("<f8").tobytes()


def unpack_poses(blobs: Sequence[bytes]) -> Array:
    poses = np.tile(np.eye(4), (len(blobs), 1, 1))
    poses[:, :3] = np.frombuffer(b"".join(blobs), "<f8").reshape(-1, 3, 4)
    return poses


def read_meta(index: sqlite3.Connection) -> dict[str, Any]:
    return {key: json.loads(value) for key, value in index.execute("SELECT key, value FROM meta")}


def frame_of(meta: dict[str, Any]) -> str | None:
    """The frame of the stored poses: the corrected trajectory's, once there is one."""
    optimized = meta.get("optimization", {}).get("frame")
    return optimized or meta.get("corrected_frame") or meta.get("frame")


def exported_scans(meta: dict[str, Any], count: int) -> int:
    """How many of a store's scans, from the first, came from an export with weights of its own."""
    return int(meta.get("exported", 0 if "anchor" in meta else count))


def reducer_in(meta: dict[str, Any], sensor: int) -> dict[str, Any]:
    """The state of a sensor's reduced set. The first one's is where format 1 has it."""
    return meta.get(f"reducer_{sensor}", {}) if sensor else meta


def save_reducer(meta: dict[str, Any], sensor: int, state: dict[str, Any]) -> None:
    meta.update({f"reducer_{sensor}": state} if sensor else state)


def rig_columns(index: sqlite3.Connection) -> str:
    """What to select for a scan's sensor and mount. Format 1 has one of each."""
    if format_of(index) > 1:
        return "sensor, mount"
    return f"0, x'{pack_pose(np.array(read_meta(index).get('mount', np.eye(4)))).hex()}'"


def write_meta(index: sqlite3.Connection, values: dict[str, Any]) -> None:
    rows = [(key, json.dumps(value)) for key, value in values.items()]
    index.executemany("INSERT OR REPLACE INTO meta VALUES (?, ?)", rows)


def create_index(path: Path) -> None:
    with closing(sqlite3.connect(path, isolation_level=None)) as index:
        index.executescript(_SCHEMA)
        write_meta(index, {"id": uuid.uuid4().hex, "revision": 0})
        index.execute("PRAGMA journal_mode = WAL")


def format_of(index: sqlite3.Connection) -> int:
    return int(index.execute("PRAGMA user_version").fetchone()[0])


def migrate(index: sqlite3.Connection) -> None:
    """In one transaction, so that a kill leaves one format or the other. No point file changes."""
    if format_of(index) == 1:
        index.executescript(
            f"""BEGIN IMMEDIATE; DROP INDEX stale_scans; ALTER TABLE scans RENAME TO old; {_SCANS}
            INSERT INTO scans SELECT *, {rig_columns(index)} FROM old; DROP TABLE old;
            DELETE FROM meta WHERE key = 'mount'; PRAGMA user_version = 2; COMMIT;"""
        )


def allow_fields(index: sqlite3.Connection) -> None:
    """Within the transaction that first names a block with fields."""
    if format_of(index) == _WITHOUT_FIELDS:
        index.execute("PRAGMA user_version = 3")


def require_index(store: Path) -> Path:
    if not (store / INDEX_FILE).is_file():
        cause = f"it has no {INDEX_FILE}" if store.exists() else "it does not exist"
        raise OptMapError(f"{store} is not an OptMap store: {cause}")
    return store / INDEX_FILE


def connect(path: Path, options: str) -> sqlite3.Connection:
    """A connection to an index of a format that this version understands."""
    uri = f"{path.absolute().as_uri()}?{options}"
    index = sqlite3.connect(
        uri, uri=True, timeout=30, isolation_level=None, check_same_thread=False
    )
    try:
        if index.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
            raise OptMapError(f"{path} is not an OptMap index")
        if (version := format_of(index)) > FORMAT_VERSION:
            raise OptMapError(
                f"{path.parent} has store format version {version}, newer than version "
                f"{FORMAT_VERSION}, which this OptMap reads; upgrade OptMap"
            )
    except BaseException:
        index.close()
        raise
    return index


@contextmanager
def snapshot(store: Path) -> Iterator[sqlite3.Connection]:
    """The index as of one commit, whatever the writer does meanwhile."""
    path = require_index(store)
    with ExitStack() as cleanup:
        try:
            index = cleanup.enter_context(closing(_connect_to_read(path, cleanup)))
            index.execute("BEGIN")
            yield index
        except sqlite3.Error as error:
            raise OptMapError(f"the index {path} is damaged or unreadable: {error}") from error


def meta_of(store: Path) -> dict[str, Any]:
    with snapshot(store) as index:
        return read_meta(index)


def newest_id(index: sqlite3.Connection) -> int:
    return int(index.execute("SELECT ifnull(max(id), 0) FROM scans").fetchone()[0])


def state_of(store: Path) -> tuple[Any, ...] | None:
    """What changes whenever a map would, read without loading any scan. None for an empty store."""
    with snapshot(store) as index:
        newest, meta = newest_id(index), read_meta(index)
    return (newest, meta["revision"], meta.get("doubts")) if newest else None


def _connect_to_read(path: Path, cleanup: ExitStack) -> sqlite3.Connection:
    try:
        return connect(path, "mode=ro")
    except sqlite3.OperationalError:
        # On read-only or full media, SQLite cannot make the side files of its write-ahead log.
        log = path.with_name(f"{path.name}-wal")
        if not log.exists() or not log.stat().st_size:
            return connect(path, "immutable=1")
        scratch = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        for file in (path, log):
            shutil.copyfile(file, scratch / file.name)
        return connect(scratch / path.name, "mode=ro")
