"""Which folder holds which run.

A restarted odometry begins again at its origin, so each run has a store of its own. The first
may be the named folder itself; the rest are numbered folders in its `runs/`.
"""

import re
import time
from pathlib import Path

from optmap_ros.core.errors import OptMapError
from optmap_ros.store.index import INDEX_FILE, state_of

RUNS_FOLDER = "runs"


def later_runs(folder: Path) -> list[Path]:
    runs = [index.parent for index in (folder / RUNS_FOLDER).glob(f"*/{INDEX_FILE}")]
    return sorted((run for run in runs if re.match(r"\d+_", run.name)), key=_number)


def _number(run: Path) -> int:
    return int(run.name.partition("_")[0])


def has_scans(run: Path) -> bool:
    if not (run / INDEX_FILE).exists():
        return False
    try:
        return state_of(run) is not None
    except OptMapError:
        return True  # Whoever opens it names the damage.


def recorded_runs(folder: Path) -> list[Path]:
    """Those that hold scans. Their places here, from 1, are their numbers."""
    return list(filter(has_scans, [folder, *later_runs(folder)]))


def last_begun_run(folder: Path) -> Path:
    return [folder, *later_runs(folder)][-1]


def newest_run(folder: Path) -> Path:
    """That holds scans, if any does."""
    return next(filter(has_scans, [folder, *later_runs(folder)][::-1]), last_begun_run(folder))


def named_run(folder: Path, number: int = 0) -> Path:
    """The run of that number, -1 being the newest. For 0, the folder's own, else the newest."""
    if not number:
        return folder if not later_runs(folder) or has_scans(folder) else newest_run(folder)
    runs = recorded_runs(folder)
    if abs(number) > len(runs):
        raise OptMapError(f"there is no run {number}: {folder} holds {len(runs)}")
    return runs[number - (number > 0)]


def served_run(folder: Path, number: int, follows: bool) -> Path:
    return newest_run(folder) if follows and not number else named_run(folder, number)


def run_note(folder: Path, run: Path) -> list[str]:
    """Which run an answer is of, where there are several."""
    runs = recorded_runs(folder) if later_runs(folder) else []
    if len(runs) < 2 or run not in runs:
        return []
    return [f"run {runs.index(run) + 1} of {len(runs)} in {folder.name} (`run` chooses another)"]


def next_run(folder: Path) -> Path:
    number = max(map(_number, later_runs(folder)), default=0) + 1
    return folder / RUNS_FOLDER / f"{number:04d}_{time.strftime('%Y-%m-%d_%H-%M-%S')}"
