"""Which folder holds which live run.

A restarted odometry begins again at its origin, so each run has a store of its own. The first
may be the named folder itself; the rest are numbered folders in its `runs/`.
"""

import re
import time
from pathlib import Path

from optmap_ros.store.index import INDEX_FILE

RUNS_FOLDER = "runs"


def later_runs(folder: Path) -> list[Path]:
    runs = [index.parent for index in (folder / RUNS_FOLDER).glob(f"*/{INDEX_FILE}")]
    return sorted((run for run in runs if re.match(r"\d+_", run.name)), key=_number)


def _number(run: Path) -> int:
    return int(run.name.partition("_")[0])


def newest_run(folder: Path) -> Path:
    return [folder, *later_runs(folder)][-1]


def named_run(folder: Path) -> Path:
    """The folder's own store, or its newest run if it has none."""
    return folder if (folder / INDEX_FILE).exists() else newest_run(folder)


def next_run(folder: Path) -> Path:
    number = max(map(_number, later_runs(folder)), default=0) + 1
    return folder / RUNS_FOLDER / f"{number:04d}_{time.strftime('%Y-%m-%d_%H-%M-%S')}"
