"""A number of bytes in place of k."""

from dataclasses import replace

import numpy as np
import pytest

from optmap_ros import Distiller, OptMapError, Query, distill, unpack
from optmap_ros.core.voxel_grid import voxel_filter
from optmap_ros.distillation import budgets, fitting
from optmap_ros.lab.simulation import scenarios
from optmap_ros.lab.simulation.sensors import Sensor
from optmap_ros.store.catalog import Catalog
from support.runs import record, world_points
from support.surfaces import Surface, voxels_of

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def surface(scans):
    return Surface(world_points(scans))


@pytest.mark.parametrize(
    ("format", "max_bytes", "options"),
    [
        ("pcd", 1000, {}),
        ("ply", 123_457, {"crop": (0, 0, -9, 150, 99, 9)}),
        ("pcd", 1_000_000, {"voxel_size": 0.3}),
        ("las", 80_000, {"k": 9}),
        ("laz", 80_000, {"min_coverage": 0.5}),
        ("omap", 500, {}),
        ("omap", 30_000, {"crop": (0, 0, -9, 150, 99, 9), "voxel_size": 0.1}),
    ],
)
def test_the_file_fills_the_budget_and_no_more(store, tmp_path, format, max_bytes, options):
    result = distill(store, max_bytes=max_bytes, format=format, **options)
    result.save(path := tmp_path / f"map.{format}")
    assert 0.9 * max_bytes - 320 <= path.stat().st_size <= max_bytes
    assert len(result.stamps) <= options.get("k", 120)
    assert result.coverage >= options.get("min_coverage", 0)


@pytest.mark.parametrize("format", ["las", "omap"])
def test_saving_in_another_format_spends_the_budget_anew(store, tmp_path, format):
    distill(store, max_bytes=20_000).save(path := tmp_path / f"map.{format}")
    assert 18_000 <= path.stat().st_size <= 20_000


@pytest.mark.parametrize("format", ["pcd", "laz", "omap"])
def test_a_budget_below_any_map_says_what_the_smallest_takes(store, format):
    with pytest.raises(OptMapError, match=r"max_bytes is 100, but the smallest map takes \d\d\d"):
        distill(store, 2, max_bytes=100, format=format)


def test_a_budget_above_the_whole_run_gives_every_point(store):
    assert np.array_equal(distill(store, max_bytes=10**9).points, distill(store, 999).points)


def test_a_voxel_size_is_the_finest_that_a_budget_may_choose(store):
    result = distill(store, max_bytes=10**6, voxel_size=2.0, format="omap")
    assert unpack(result.packed).voxel_size == 2.0


@pytest.mark.parametrize("size", [0.5, 4.0])
def test_a_plain_cloud_beats_a_voxel_filter_of_the_whole_run(store, surface, size):
    rival = voxel_filter(distill(store, 999).points, size)
    ours = distill(store, max_bytes=16 * len(rival)).points
    assert surface.error(ours) < surface.error(rival)
    assert ours[:, 3].std() > 0


def test_a_packed_map_is_the_answer_and_its_first_quarter_is_near_it(store, surface):
    result = distill(store, max_bytes=40_000, format="omap")
    assert np.array_equal(unpack(result.packed).points, result.points)
    error = surface.error(result.points)
    assert error < 0.25 * surface.error(distill(store, max_bytes=40_000).points)
    size = unpack(result.packed).voxel_size
    assert error < surface.error((voxels_of(surface.points, size)[0] + 0.5) * size)
    assert surface.error(unpack(result.packed[:10_000]).points) < 4 * error


@pytest.mark.parametrize(("voxel_size", "expected"), [(0, 0.1), (0.5, 0.5)])
def test_without_a_budget_the_usual_map_is_packed(store, voxel_size, expected):
    usual = distill(store, 5, voxel_size=voxel_size)
    result = distill(store, 5, voxel_size=voxel_size, format="omap")
    assert f"voxels of {expected} m" in result.message
    for packed in (result.packed, usual.packed):
        centres = (voxels_of(usual.points, expected)[0] + 0.5) * expected
        assert np.allclose(unpack(packed).points[:, :3], centres, atol=1e-4)


def test_scans_that_add_no_surface_are_not_read(tmp_path, scans, monkeypatch):
    laps = [(n * 10**8, *scans[n % 10][1:]) for n in range(1, 121)]
    distiller, read, block = Distiller(record(tmp_path, laps)), set(), Catalog.block
    monkeypatch.setattr(Catalog, "block", lambda *a: read.add(int(a[1])) or block(*a))
    result = distiller.distill(Query(max_bytes=5000, format="omap"))
    assert sorted(result.stamps_ns // 10**8 % 10) == list(range(10))
    assert len(read) <= 30


def test_a_large_run_is_read_once_for_a_packed_map_that_is_as_good(store, surface, monkeypatch):
    read, block, labels = [], Catalog.block, set()
    twice = distill(store, max_bytes=20_000, format="omap")
    monkeypatch.setattr(budgets, "FEW_POINTS", 0)
    monkeypatch.setattr(Catalog, "block", lambda *a: read.append(int(a[1])) or block(*a))
    once = distill(
        store,
        max_bytes=20_000,
        format="omap",
        progress=lambda items, total, label: labels.add(label) or items,
    )
    assert len(read) == len(set(read)) >= len(twice.stamps)
    assert 0.97 * 20_000 <= len(once.packed) <= 20_000
    assert surface.error(once.points) < 1.03 * surface.error(twice.points)
    assert {"Reading scans", "Packing"} <= labels


@pytest.mark.long
def test_thinning_crowded_places_lowers_the_error_of_a_fine_map(tmp_path, monkeypatch):
    run = replace(scenarios.junction()[0], sensor=Sensor(64, 512, (-45, 45), max_range=6))
    near = list(replace(run, poses=run.poses[:8]).scans())
    surface, store = Surface(world_points(near)), record(tmp_path, near)
    thinned = distill(store, max_bytes=80_000, format="omap")
    at_the_finest = distill(store, max_bytes=80_000, format="omap", voxel_size=0.005).packed
    assert len(at_the_finest) > 72_000 and unpack(at_the_finest).voxel_size == 0.005
    monkeypatch.setattr(fitting, "pack_pruned", lambda *_: None)
    even = distill(store, max_bytes=80_000, format="omap")
    assert "crowded places thinned" in thinned.message
    assert surface.error(thinned.points) < 0.9 * surface.error(even.points)
