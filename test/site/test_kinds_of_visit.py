"""Weeks of visits, exports, other sensors, a reset, a loop through the site, and a kill."""

import os
import shutil
import subprocess
import time
from dataclasses import replace

import numpy as np
import pytest

from optmap_ros import distill, info, ingest, merge, verify
from optmap_ros.core.geometry import invert, separation
from optmap_ros.lab.simulation import scenarios
from optmap_ros.lab.simulation.disturbances import drifting
from optmap_ros.lab.simulation.sensors import Sensor
from optmap_ros.store.scan_rows import StoredScans
from support import loops, sites
from support.runs import CLI, record, write_folder
from support.sites import whole_map

pytestmark = pytest.mark.long
STREET = replace(scenarios.street(), sensor=sites.SENSOR)


def in_site(site, *visits):
    """The poses of its scans, and their true ones."""
    true, stored = {stamp: pose for scans in visits for stamp, _, pose in scans}, StoredScans(site)
    return stored.poses, np.array([true[stamp] for stamp in stored.stamps.tolist()])


def test_a_car_park_stays_current_small_and_in_its_frame_for_twelve_weeks(tmp_path):
    second, *_, last = weeks = list(sites.weeks(tmp_path, 12))
    for week in weeks:
        assert week.ghosts < 0.05 and week.new > 0.6 and week.unchanged > 0.97
        assert week.scans <= 1.3 * second.scans and week.bytes <= 1.3 * second.bytes
        assert not week.warnings and not week.tracked.wrong
    assert second.unchanged > 0.98
    assert last.tracked.localised >= second.tracked.localised - 1
    assert last.tracked.median < second.tracked.median + 0.01


@pytest.mark.parametrize("is_first", [True, False])
def test_an_export_from_another_sensor_joins(tmp_path, is_first):
    whole = list(STREET.scans())
    other = list(sites.later(STREET, 1, sensor=Sensor(64, 512, (-16, 16))).scans())
    frames = [(scans, sites.in_unrelated_frame(scans, 3)) for scans in (whole, other)]
    run = record(tmp_path / "run", frames[0][is_first])
    distill(record(tmp_path / "other", frames[1][not is_first]), 8).export(tmp_path / "export")
    result = merge(tmp_path / "site", [run, tmp_path / "export"][:: -1 if is_first else 1])
    assert separation(*in_site(tmp_path / "site", whole, other)).max() < 0.15
    assert not result.warnings + result.appeared + result.disappeared


def test_the_runs_before_and_after_an_odometry_reset_join(tmp_path):
    scans = list(loops.block(step=1.0, sensor=sites.SENSOR).scans())[:90]
    after = [(stamp, points, invert(scans[50][2]) @ pose) for stamp, points, pose in scans[50:]]
    ingest(write_folder(tmp_path / "files", scans[:50] + after), tmp_path / "store")
    result = merge(tmp_path / "site", tmp_path / "store")
    assert len(result.visits) == len(info(tmp_path / "site").visits) == 2
    assert separation(*in_site(tmp_path / "site", scans)).max() < 0.3


def test_a_visit_that_closes_a_loop_through_the_site_says_that_the_ground_moved(tmp_path):
    run = loops.block(sensor=sites.SENSOR)
    first = list(replace(run, poses=run.poses[:70]).scans())
    second = list(sites.later(run, 1, poses=run.poses[58:]).scans())
    merge(site := tmp_path / "site", record(tmp_path / "first", drifting(first, turn=(0, 0, 0.04))))
    assert loops.ate(*in_site(site, first)) > 0.5
    result = merge(site, record(tmp_path / "second", sites.in_unrelated_frame(second, 1)))
    assert "moved mapped ground" in result.message
    assert loops.true_seam(*in_site(site, first, second)) < 0.3


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    """A site, a visit, the map before and after merging it, and the seconds that takes."""
    folder, run = tmp_path_factory.mktemp("kill"), replace(STREET, poses=STREET.poses[:20])
    merge(folder / "site", record(folder / "first", run.scans()))
    visit = record(folder / "visit", sites.in_own_frame(sites.later(run, 1).scans(), 1))
    site, started = shutil.copytree(folder / "site", folder / "merged"), time.monotonic()
    subprocess.run([*CLI, "merge", site, visit], check=True)
    took = time.monotonic() - started
    return folder / "site", visit, whole_map(folder / "site"), whole_map(site), took


@pytest.mark.parametrize("seed", range(max(int(os.environ.get("OPTMAP_KILLS", "0")) // 10, 3)))
def test_a_kill_leaves_the_old_site_or_the_new(unbroken, tmp_path, seed):
    begun, visit, old, new, took = unbroken
    site = shutil.copytree(begun, tmp_path / "site")
    files = set((site / "points").iterdir())
    with subprocess.Popen([*CLI, "merge", site, visit]) as process:
        while process.poll() is None and set((site / "points").iterdir()) == files:
            time.sleep(0.001)  # Until it writes, a kill tests little.
        time.sleep(np.random.default_rng(seed).uniform(0, 0.03 * took))
        process.kill()
    assert not verify(site) and any(np.array_equal(whole_map(site), each) for each in (old, new))
    merge(site, visit)
    assert np.array_equal(whole_map(site), new)
