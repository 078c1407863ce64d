"""SIGKILL at seeded moments. OPTMAP_KILLS sets how many, for each kind of process."""

import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from optmap_ros import Distiller, OptMapError, distill, ingest, verify
from optmap_ros.core.stamps import SECOND
from optmap_ros.store.catalog import CATALOG_FILE
from support.ros import Ros, wait_for
from support.runs import CLI, write_folder

SEEDS = range(int(os.environ.get("OPTMAP_KILLS", "2")))
SAVING_FOR_EVER = """
import sys, pathlib
from optmap_ros.store import catalog
catalog.SAVED_FROM = catalog._SPARED_BYTES = 0
while True:
    catalog._SAVED_LAYOUT = 3 - catalog._SAVED_LAYOUT
    catalog.Catalog([pathlib.Path(sys.argv[1])])
"""


@pytest.fixture(scope="module")
def long_run(scans):
    """Long enough to span several commits."""
    return [(stamp + 20 * lap * SECOND, *rest) for lap in range(4) for stamp, *rest in scans]


@pytest.fixture(scope="module")
def folder(tmp_path_factory, long_run):
    return write_folder(tmp_path_factory.mktemp("kill") / "run", long_run)


@pytest.fixture(scope="module")
def unbroken(folder):
    return Path(ingest(folder, folder.parent / "store").store)


def stamps_in(store):
    try:
        return Distiller(store).catalog.stamps.tolist()
    except OptMapError:
        assert not (store / "index.sqlite3").exists()
        return []


def kill_while_reading(process, store, seed):
    """Returns how many scans survive, having checked that they are whole."""
    deadline, seen = time.monotonic() + np.random.default_rng(seed).uniform(0, 2), []
    killer = threading.Timer(deadline - time.monotonic(), process.kill)
    killer.start()
    while process.poll() is None:
        seen = stamps_in(store)
    killer.join()
    survivors = stamps_in(store)
    assert survivors[: len(seen)] == seen and (not survivors or verify(store) == [])
    return len(survivors)


def assert_same_run(store, unbroken):
    resumed, whole = Distiller(store).catalog, Distiller(unbroken).catalog
    assert np.array_equal(resumed.stamps, whole.stamps)
    assert np.array_equal(resumed.weights, whole.weights)
    assert np.array_equal(distill(store, 20).points, distill(unbroken, 20).points)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_killed_ingest_resumes(tmp_path, folder, unbroken, seed):
    store = tmp_path / "store"
    with subprocess.Popen([*CLI, "ingest", folder, "--store", store]) as process:
        wait_for(store.exists)
        survivors = kill_while_reading(process, store, seed)
    assert ingest(folder, store).already_stored == survivors
    assert_same_run(store, unbroken)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_killed_recorder_resumes(tmp_path, long_run, unbroken, seed):
    store = tmp_path / "store"
    with closing(Ros(tmp_path)) as ros:
        recorder, source = ros.start("recorder", store=store), ros.odometry_node()
        wait_for(store.exists)
        if seed % 4:  # The others die while they start.
            recorder.wait_for_log("recording")
        playing = threading.Thread(target=source.play, args=(long_run[:200],))
        playing.start()
        survivors = kill_while_reading(recorder.process, store, seed)
        playing.join()

    # A new participant: a killed subscriber can clog its publisher's Fast DDS shared memory.
    with closing(Ros(tmp_path)) as ros:
        recorder = ros.start("recorder", store=store, append=True).wait_for_log("recording")
        ros.odometry_node().play(long_run, period=0.008)
        recorder.wait_for_counts(stored=len(long_run) - survivors, dropped=survivors)
    assert_same_run(store, unbroken)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_reader_killed_while_it_saves_the_catalog_leaves_no_harm(tmp_path, unbroken, seed):
    store = shutil.copytree(unbroken, tmp_path / "store")
    with subprocess.Popen([sys.executable, "-c", SAVING_FOR_EVER, store]) as process:
        wait_for((store / CATALOG_FILE).exists)
        time.sleep(np.random.default_rng(seed).uniform(0, 0.2))
        process.kill()
    assert_same_run(store, unbroken)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_ingest_keeps_its_scans(tmp_path, folder, number):
    store = tmp_path / "store"
    command = [*CLI, "ingest", folder, "--store", store]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:
        wait_for(store.exists)
        process.send_signal(number)
        output = process.communicate()[0].decode()
    assert process.returncode == 128 + number and "Traceback" not in output
    assert f"stored {len(stamps_in(store))} scans" in output and "resumes" in output
