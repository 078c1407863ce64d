"""Changing a site all at once, and taking the last change back.

A merge works on a draft: a copy of the index that shares the point files, and only adds new ones.
SQLite's backup then replaces the index in one transaction, and the old one is kept for an undo.
"""

import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from optmap_ros.core.errors import OptMapError
from optmap_ros.core.files import sync_folder
from optmap_ros.store.folder import ensure_store, lock
from optmap_ros.store.index import INDEX_FILE, connect, meta_of, snapshot, state_of, write_meta
from optmap_ros.store.point_files import POINTS_FOLDER
from optmap_ros.store.writer import StoreWriter, naming_failures

_DRAFT = ".draft"


class Visit(NamedTuple):
    name: str
    fingerprint: str  # Of its stamps and points, so that a copy is known too.
    start: int  # Stamps.
    end: int
    scans: int  # That it came with.
    sensors: list[int]  # Its places in the site's `sensors`. No two visits share one.


def visits_in(meta: dict[str, Any]) -> list[Visit]:
    """From the oldest to the newest."""
    return [Visit(**values) for values in meta.get("visits", ())]


def _copy_index(source: sqlite3.Connection, path: Path) -> None:
    with closing(sqlite3.connect(path, timeout=30, isolation_level=None)) as target:
        target.execute("PRAGMA synchronous = FULL")
        source.backup(target)


def _point_files(folder: Path) -> set[Path]:
    """Those that an index names."""
    with snapshot(folder) as index:
        segments = index.execute("SELECT DISTINCT segment FROM scans WHERE points").fetchall()
    return {Path(POINTS_FOLDER, f"{segment:06d}.bin") for (segment,) in segments}


def size_of(site: Path, *indexes: Path) -> int:
    """The bytes of the indexes in some folders, and of the site's points that they name."""
    files = {site / file for folder in indexes for file in _point_files(folder)}
    files |= {folder / INDEX_FILE for folder in indexes}
    return sum(file.stat().st_size for file in files if file.exists())


def _sweep(site: Path) -> None:
    """Delete what neither the site nor its undo needs, such as a killed merge leaves."""
    undo = meta_of(site).get("undo")
    needed = _point_files(site)
    for folder in (site / _DRAFT, *site.glob("undo-*")):
        if folder.name == undo and (folder / INDEX_FILE).exists():
            needed |= _point_files(folder)
        else:
            shutil.rmtree(folder, ignore_errors=True)
    for file in (site / POINTS_FOLDER).glob("*.bin"):
        if file.relative_to(site) not in needed:
            file.unlink()


@contextmanager
def _held(site: Path) -> Iterator[None]:
    with naming_failures(site), lock(site):
        if state_of(site) and "visits" not in meta_of(site):
            raise OptMapError(
                f"{site} is a run's store and no site, and a merge would thin it; "
                "name a new folder as the site, and this store as its first visit"
            )
        (site / POINTS_FOLDER).mkdir(exist_ok=True)
        _sweep(site)
        try:
            yield
        finally:
            _sweep(site)


@contextmanager
def draft_of(site: Path) -> Iterator[StoreWriter]:
    """Nothing changes for the site's readers, unless the draft is then given to `publish`."""
    with naming_failures(site):
        ensure_store(site)
    with _held(site):
        (draft := site / _DRAFT).mkdir()
        with snapshot(site) as index:
            _copy_index(index, draft / INDEX_FILE)
        (draft / POINTS_FOLDER).symlink_to(Path("..", POINTS_FOLDER))
        used = [int(file.stem) for file in (site / POINTS_FOLDER).glob("[0-9]*.bin")]
        with closing(StoreWriter(draft, first_segment=max(used, default=-1) + 1)) as writer:
            yield writer


def _replace_index(site: Path, source: sqlite3.Connection, undo: str | None) -> None:
    # Readers know a change by the revision, which must therefore never come back.
    write_meta(source, {"revision": meta_of(site)["revision"] + 1, "undo": undo})
    _copy_index(source, site / INDEX_FILE)


def publish(site: Path, draft: StoreWriter, keeps_undo: bool) -> None:
    draft.sync_points()
    undo = f"undo-{meta_of(site)['revision']}" if keeps_undo else None
    if undo:
        (site / undo).mkdir()
        with snapshot(site) as index:
            _copy_index(index, site / undo / INDEX_FILE)
        sync_folder(site / undo)
        sync_folder(site)
    _replace_index(site, draft.index, undo)


def undo_merge(site: Path) -> bool:
    """Returns whether there was one to take back."""
    meta_of(site)  # Refuses a folder that is no store.
    with _held(site):
        if undo := meta_of(site).get("undo"):
            with closing(connect(site / undo / INDEX_FILE, "mode=rw")) as index:
                _replace_index(site, index, None)
    return bool(undo)
