"""What a store holds, and whether it is intact, without loading it."""

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from optmap_ros.core.errors import OptMapError
from optmap_ros.core.files import PathLike, user_path
from optmap_ros.core.georeference import Georeference
from optmap_ros.core.progress import Progress, silently
from optmap_ros.core.stamps import SECOND
from optmap_ros.store.damage import damaged_rows
from optmap_ros.store.doubts import suspects
from optmap_ros.store.index import (
    INDEX_FILE,
    format_of,
    frame_of,
    read_meta,
    rig_columns,
    snapshot,
    unpack_poses,
)
from optmap_ros.store.loop_closure import georeference_of
from optmap_ros.store.point_files import POINTS_FOLDER
from optmap_ros.store.runs import later_runs, named_run
from optmap_ros.store.scan_rows import StoredScans


@dataclass(frozen=True)
class StoreInfo:
    path: str
    scans: int
    scans_with_points: int
    reduced: int
    points: int
    bytes: int
    start: float | None
    end: float | None
    lowest: list[float] | None  # The corners of the box around the route.
    highest: list[float] | None
    frame: str | None
    weights: str | None
    format_version: int
    later_runs: list[str]
    suspect: int = 0  # Scans whose poses are doubted.
    sensors: list[str] = field(default_factory=list)
    # A site's, from the oldest: each one's name, start, end, scans, and those of them still kept.
    visits: list[dict[str, Any]] = field(default_factory=list)
    georeference: Georeference | None = None
    fixes: int = 0  # GNSS fixes that were recorded.


def bytes_on_disk(store: Path) -> int:
    total = 0
    for file in (*store.glob(f"{INDEX_FILE}*"), *(store / POINTS_FOLDER).glob("*.bin")):
        with suppress(FileNotFoundError):  # SQLite's side files come and go.
            total += file.stat().st_size
    return total


def info(store: PathLike, run: int = 0) -> StoreInfo:
    folder = named_run(user_path(store), run)
    size = bytes_on_disk(folder)
    with snapshot(folder) as index:
        scans, with_points, reduced, points, start, end = index.execute(
            "SELECT count(*), count(segment), total(reduced), total(points), min(stamp), "
            "max(stamp) FROM scans"
        ).fetchone()
        rows = index.execute(
            f"SELECT stamp, points, reduced, {rig_columns(index)}, pose FROM scans ORDER BY id"
        ).fetchall()
        meta = read_meta(index)
        version = format_of(index)
        fixes = index.execute("SELECT count(*) FROM fixes").fetchone()[0] if "fixes" in meta else 0
    stamps, sensors = (np.array([row[i] for row in rows], np.int64) for i in (0, 3))
    route = unpack_poses([row[-1] for row in rows])[:, :3, 3]
    is_newest_reduced = {row[3]: row[2] for row in rows if row[1]}  # Else it counts provisionally.
    return StoreInfo(
        path=str(folder),
        scans=scans,
        scans_with_points=with_points,
        reduced=int(reduced) + list(is_newest_reduced.values()).count(0),
        points=int(points),
        bytes=size,
        start=start / SECOND if scans else None,
        end=end / SECOND if scans else None,
        lowest=route.min(axis=0).tolist() if scans else None,
        highest=route.max(axis=0).tolist() if scans else None,
        frame=frame_of(meta),
        weights=meta.get("weights"),
        format_version=version,
        later_runs=[str(run) for run in later_runs(folder)],
        suspect=int(suspects(meta, stamps, sensors).sum()),
        sensors=meta.get("sensors", []),
        georeference=georeference_of(meta),
        fixes=fixes,
        visits=[
            {
                "name": visit["name"],
                "scans": visit["scans"],
                **{edge: visit[edge] / SECOND for edge in ("start", "end")},
                "kept": int(np.isin(sensors, visit["sensors"]).sum()),
            }
            for visit in meta.get("visits", ())
        ],
    )


def verify(store: PathLike, progress: Progress = silently, run: int = 0) -> list[float]:
    """The stamps of the scans whose points are damaged. Raises if the index is."""
    folder = named_run(user_path(store), run)
    with snapshot(folder) as index:
        (verdict,) = index.execute("PRAGMA integrity_check(1)").fetchone()
        if verdict != "ok":
            raise OptMapError(f"the index of {folder} is damaged: {' '.join(verdict.split())}")
    stored = StoredScans(folder)
    rows = progress(range(len(stored)), len(stored), "Verifying")
    return [int(stored.stamps[row]) / SECOND for row, _ in damaged_rows(stored, rows)]
