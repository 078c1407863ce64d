"""A format 1 store, when it is first written to."""

import os
import shutil
import signal
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from optmap_ros import check, distill, info, verify
from optmap_ros.store.index import migrate
from optmap_ros.store.writer import StoreWriter
from support.runs import ROOT


@pytest.fixture
def old(tmp_path):
    return shutil.copytree(ROOT / "test/release/8095015/corrected", tmp_path / "old")


def migrate_until_killed(store, steps):
    """In a child that dies after so many steps of SQLite's. Returns whether it finished."""
    if not (child := os.fork()):
        left = iter(range(steps, -1, -1))
        with closing(sqlite3.connect(store / "index.sqlite3", isolation_level=None)) as index:
            index.execute("PRAGMA cache_size = 1")  # So that half-done work reaches the disk.
            index.set_progress_handler(
                lambda: not next(left) and os.kill(os.getpid(), signal.SIGKILL), 1
            )
            migrate(index)
        os._exit(0)
    return os.waitpid(child, 0)[1] == 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_kill_at_any_step_leaves_a_whole_store(old):
    whole, steps = distill(old, 99).points, 0
    while not migrate_until_killed(old, steps := steps + 37):
        assert verify(old) == [] and np.array_equal(distill(old, 99).points, whole)
    assert steps > 200 and info(old).format_version == 2
    assert verify(old) == [] and np.array_equal(distill(old, 99).points, whole)


def test_only_a_writer_migrates_and_no_point_file_changes(old):
    points = (old / "points/000000.bin").read_bytes()
    assert check(old).ok and info(old).format_version == 1
    StoreWriter(old).close()
    assert info(old).format_version == 2 and (old / "points/000000.bin").read_bytes() == points
