import json
import shutil
import sqlite3
from dataclasses import replace

import numpy as np
import pytest

from optmap_ros import (
    Distiller,
    OptMapError,
    Query,
    Recording,
    check,
    distill,
    info,
    merge,
    optimize,
    verify,
)
from optmap_ros.core.geometry import separation
from optmap_ros.core.sampling import downsample
from optmap_ros.lab.simulation import scenarios
from optmap_ros.lab.simulation.disturbances import PERSON, with_mover
from optmap_ros.outputs.nav2 import FREE, OCCUPIED
from optmap_ros.store import sites as site_files
from support import sites
from support.loops import stored_poses
from support.runs import optmap, record, world_points
from support.sites import bytes_in, on_box, share_held, whole_map

pytestmark = pytest.mark.slow
OLD, NEW = sites.crate(9, 2.2), sites.crate(17, -2.2)


@pytest.fixture(scope="module")
def truth():
    """A street, and a week later a part of it and its continuation, with someone walking by."""
    run = replace(scenarios.street(), sensor=sites.SENSOR)
    first = list(replace(run, poses=run.poses[:26], boxes=[OLD]).scans())
    second = list(sites.later(run, 1, poses=run.poses[3:], boxes=[NEW]).scans())
    walk = np.array([pose[:3, 3] + [4, 0, 0] for _, _, pose in second[:15]])
    return first, with_mover(second[:15], PERSON, walk, np.zeros(15)) + second[15:]


@pytest.fixture(scope="module")
def visits(tmp_path_factory, truth):
    folder = tmp_path_factory.mktemp("visits")
    return record(folder / "monday", truth[0]), record(
        folder / "friday", sites.in_own_frame(truth[1], 1)
    )


@pytest.fixture(scope="module")
def begun(tmp_path_factory, visits):
    merge(site := tmp_path_factory.mktemp("begun") / "site", visits[0])
    return site


@pytest.fixture(scope="module")
def both(tmp_path_factory, begun, visits):
    site = shutil.copytree(begun, tmp_path_factory.mktemp("both") / "site")
    return site, optmap("merge", site, visits[1], "--json", "--preview", site.parent / "site.png")


def copy(site, tmp_path):
    return shutil.copytree(site, tmp_path / "site")


def assert_is_current(points, truth):
    before, after = map(world_points, truth)
    assert len(on_box(points, OLD)) <= 0.05 * len(on_box(before, OLD))
    assert share_held(downsample(on_box(after, NEW), 9999, 0.05), points, 0.1) > 0.6


def test_the_newest_visit_wins_and_what_it_could_not_see_stays(both, begun, truth):
    site, done = both
    said, points = json.loads(done.stdout), whole_map(site)
    assert (done.returncode, done.stderr) == (0, "") and (site.parent / "site.png").exists()
    assert_is_current(points, truth)
    for kind, box in (("appeared", NEW), ("disappeared", OLD)):
        assert [each["center"] for each in said[kind]] == [pytest.approx(box.center, abs=0.3)]
    old = downsample(whole_map(begun), 10**6, 0.3)
    assert share_held(old[np.abs(old - OLD.center).max(axis=1) > 0.7], points, 0.3) > 0.98
    in_the_way = (np.abs(points[:, 1]) < 0.5) & (np.abs(points[:, 0] - 14) < 8)
    assert not (in_the_way & (np.abs(points[:, 2] - 1) < 0.7)).any() and said["ground_added"] > 100


def test_a_site_is_a_store_in_the_first_visits_frame(both, visits, truth):
    site, true = both[0], {stamp: pose for scans in truth for stamp, _, pose in scans}
    result, listed = distill(site, 10**6), info(site).visits
    assert (
        separation(result.poses, np.array([true[s] for s in result.stamps_ns.tolist()])).max()
        < 0.15
    )
    assert [visit["name"] for visit in listed] == ["monday", "friday"]
    assert listed[0]["kept"] < listed[1]["kept"] <= len(truth[1])
    assert check(site).ok and not verify(site) and not optimize(site).moved
    weights = [Distiller(store).catalog.steps.sum() for store in (site, *visits)]
    assert weights[0] == pytest.approx(weights[1] + weights[2])
    grid = distill(site, format="yaml").occupancy_grid

    def cells(box):
        x, y = ((np.array(box.center) - grid.corner)[:2] // grid.resolution).astype(int)
        return grid.cells[y - 6 : y + 7, x - 6 : x + 7]

    assert (cells(NEW) == OCCUPIED).sum() > 15 and (cells(OLD) == FREE).mean() > 0.9
    with pytest.raises(OptMapError, match="is a site"):
        Recording(site)


def test_the_visits_times_decide_and_not_the_order(visits, truth, tmp_path):
    newest = record(tmp_path / "friday", truth[1])
    result = merge(
        tmp_path / "site", [newest, record(tmp_path / "monday", sites.in_own_frame(truth[0], 2))]
    )
    assert_is_current(whole_map(tmp_path / "site"), truth)
    assert not result.appeared + result.disappeared + result.notes


@pytest.mark.long
def test_where_the_clocks_cannot_tell_the_order_does(begun, truth, tmp_path):
    from_zero = [(number, *scan[1:]) for number, scan in enumerate(truth[1])]
    result = merge(site := copy(begun, tmp_path), record(tmp_path / "sim", from_zero))
    assert_is_current(whole_map(site), truth)
    assert "clocks cannot tell" in result.message


def test_merging_again_changes_nothing_and_undo_goes_back(both, begun, visits, tmp_path):
    site = copy(both[0], tmp_path)
    reader, points = Distiller(site), whole_map(site)
    assert "already" in merge(site, visits).message and np.array_equal(whole_map(site), points)
    merge(site, undo=True)
    assert np.array_equal(whole_map(site), whole_map(begun)) and bytes_in(site) < 1.1 * bytes_in(
        begun
    )
    assert len(reader.distill(Query(k=10**6)).points) == len(whole_map(begun))
    with pytest.raises(OptMapError, match="no merge to undo"):
        merge(site, undo=True)


def test_another_place_is_refused_and_nothing_changes(begun, visits, tmp_path):
    elsewhere = replace(scenarios.street(step=4.0, seed=8), sensor=sites.SENSOR)
    other, site = record(tmp_path / "other", elsewhere.scans()), copy(begun, tmp_path)
    with pytest.raises(OptMapError, match="nothing was merged, as the site and .*other share no"):
        merge(site, other)
    assert np.array_equal(whole_map(site), whole_map(begun))
    with pytest.raises(OptMapError, match="no site"):
        merge(visits[0], other)
    assert len(stored_poses(visits[0])) == 26


def test_max_mb_bounds_the_folder_and_a_full_disk_leaves_the_old_site(both, tmp_path, monkeypatch):
    site, most = copy(both[0], tmp_path), 0.6
    points, size = whole_map(site), bytes_in(site)

    def full(*_):
        raise sqlite3.OperationalError("database or disk is full")

    with monkeypatch.context() as patched, pytest.raises(OptMapError, match="disk is full"):
        patched.setattr(site_files, "_replace_index", full)
        merge(site, max_mb=most)
    assert np.array_equal(whole_map(site), points) and bytes_in(site) == size > 2e6 * most
    assert "no room to undo" in merge(site, max_mb=most).message
    assert 0.7e6 * most < bytes_in(site) <= 1e6 * most and not verify(site)
