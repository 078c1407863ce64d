"""A store's GNSS fixes, in tables that are made with their first row.

`fixes` holds those that were recorded. `given_fixes` holds those of `optimize --gnss`, which are
used instead until `--undo`.
"""

import sqlite3
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from optmap_ros.core.fixes import Fix, Fixes
from optmap_ros.store.index import read_meta, snapshot
from optmap_ros.store.writer import StoreWriter

_COLUMNS = "stamp INTEGER PRIMARY KEY, latitude REAL, longitude REAL, altitude REAL, sigma REAL"


def _insert(index: sqlite3.Connection, table: str, fixes: Sequence[Fix]) -> None:
    index.execute(f"CREATE TABLE IF NOT EXISTS {table} ({_COLUMNS})")
    index.executemany(f"INSERT OR IGNORE INTO {table} VALUES (?, ?, ?, ?, ?)", fixes)


def add_fixes(writer: StoreWriter, fixes: Sequence[Fix], antenna: Sequence[float] | None) -> None:
    """The writer must have no pending scans."""
    with writer.transaction():
        _insert(writer.index, "fixes", fixes)
        known = writer.meta.get("fixes", {}).get("antenna")
        writer.meta["fixes"] = {"height": "ellipsoid", "antenna": antenna or known}


def set_given_fixes(writer: StoreWriter, fixes: Fixes | None) -> None:
    with writer.transaction():
        writer.index.execute("DROP TABLE IF EXISTS given_fixes")
        writer.meta.pop("given_fixes", None)
        if fixes:
            _insert(writer.index, "given_fixes", fixes.rows())
            writer.meta["given_fixes"] = dict(zip(fixes._fields[3:], fixes[3:], strict=True))


def has_fixes(meta: dict[str, Any]) -> bool:
    return "fixes" in meta or "given_fixes" in meta


def fixes_in(folder: Path) -> Fixes | None:
    with snapshot(folder) as index:
        meta = read_meta(index)
        if not has_fixes(meta):
            return None
        table = "given_fixes" if "given_fixes" in meta else "fixes"
        rows = index.execute(f"SELECT * FROM {table}").fetchall()
    return Fixes.of(rows)._replace(**meta[table])
