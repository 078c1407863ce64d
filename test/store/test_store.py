import json
import os
import shutil
import sqlite3
import subprocess
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from optmap_ros import Distiller, OptMapError, Query, Recording, distill, info, verify
from optmap_ros.core.files import confined_path, new_file
from optmap_ros.lab.simulation import scenarios
from optmap_ros.lab.simulation.sensors import SENSORS
from optmap_ros.store import codec, point_files
from support.runs import CLI, map_error, optmap, record

FIXTURES = Path(__file__).parents[1] / "fixtures"


def round_trip(points):
    return codec.decode(np.frombuffer(codec.encode(points).block, np.uint8).copy())


@pytest.mark.parametrize("reach", [1, 100, 1100])
def test_points_keep_to_two_and_a_half_millimetres_at_any_range(reach):
    points = np.random.default_rng(0).uniform(-reach, reach, (50_000, 4)).astype(np.float32)
    errors = round_trip(points) - points
    assert np.linalg.norm(errors[:, :3], axis=1).max() < 0.0025 + reach * 1e-7
    assert np.abs(errors[:, 3]).max() < reach / 30_000


def test_one_wild_point_does_not_coarsen_its_scan(tmp_path, scans):
    stamp, points, pose = scans[0]
    wild = np.concatenate([points, [[1e9, 0, 0, 1]]], dtype=np.float32)
    result = distill(record(tmp_path, [(stamp, wild, pose)]), 1)
    assert len(result.points) == len(points)
    assert map_error(result.points, scans[:1]) < 0.0026


def test_dense_scans_and_their_exports_take_at_most_three_bytes_a_point(tmp_path):
    run = replace(scenarios.street(step=10.0), sensor=SENSORS["os1_128"])
    distill(record(tmp_path / "store", run.scans()), 2).export(tmp_path / "export")
    for store in tmp_path.iterdir():
        assert sum(path.stat().st_size for path in store.rglob("*")) <= 3 * info(store).points


@pytest.mark.parametrize("fixture", sorted(FIXTURES.glob("format-*")), ids=lambda path: path.name)
def test_a_store_of_every_released_format_opens_whole(fixture, tmp_path):
    store = shutil.copytree(fixture / "store", tmp_path / "store")
    expected = json.loads((fixture / "expected.json").read_text())
    result = distill(store, 99)
    assert verify(store) == []
    assert result.stamps_ns.tolist() == expected["stamps"]
    assert result.frame == expected["frame"]
    assert result.points == pytest.approx(np.array(expected["points"]), abs=0.003)
    assert len(distill(store, 2).stamps) == len(distill(store, 2, method="coverage").stamps) == 2


def test_a_newer_format_is_refused(own_store):
    with closing(sqlite3.connect(own_store / "index.sqlite3")) as index:
        index.execute("PRAGMA user_version = 99")
    for use in (info, Distiller, Recording):
        with pytest.raises(OptMapError, match="version 99.*upgrade"):
            use(own_store)


def test_a_second_writer_is_refused_and_readers_see_only_commits(tmp_path, scans):
    with Recording(tmp_path) as recording:
        with pytest.raises(OptMapError, match="one writer"):
            Recording(tmp_path)
        recording.add(*scans[0])
        assert info(tmp_path).scans == 0
        recording.commit()
        assert info(tmp_path).scans == 1


def test_points_are_synced_before_the_index_names_them(tmp_path, scans, monkeypatch):
    events, sync = [], os.fdatasync
    with Recording(tmp_path) as recording:
        assert recording.writer.index.execute("PRAGMA synchronous").fetchone() == (2,)
        recording.add(*scans[0])
        monkeypatch.setattr(os, "fdatasync", lambda file: (sync(file), events.append("synced")))
        recording.writer.index.set_trace_callback(events.append)
    assert events.index("synced") < events.index("COMMIT")


def test_scans_span_point_files(tmp_path, scans, monkeypatch):
    monkeypatch.setattr(point_files, "SEGMENT_BYTES", 40_000)
    record(record(tmp_path, scans[:5]), scans[5:10])
    assert len(list((tmp_path / "points").iterdir())) > 3
    assert map_error(distill(tmp_path, 10).points, scans[:10]) < 0.003


def test_a_damaged_scan_is_found_and_replaced(own_store, scans):
    distiller = Distiller(own_store)
    victim = distiller.distill(Query(k=8)).stamps_ns[3]
    start = distiller.catalog.locations[distiller.catalog.stamps == victim][0, 1]
    with open(own_store / "points/000000.bin", "r+b") as stream:
        stream.seek(start + 500)
        stream.write(b"rot")
    result = distiller.distill(Query(k=8))
    assert len(result.stamps) == 8
    assert victim not in result.stamps_ns
    assert "1 damaged" in result.message
    assert map_error(result.points, scans, result.stamps_ns) < 0.003
    verified = optmap("info", own_store, "--verify", "--json")
    assert verified.returncode == 1
    assert json.loads(verified.stdout)["damaged"] == [int(victim) / 10**9]


def test_a_point_file_cut_in_half_still_gives_maps(own_store):
    file = own_store / "points/000000.bin"
    os.truncate(file, file.stat().st_size // 2)
    assert len(distill(own_store, 20).stamps) == 20
    assert 50 < len(verify(own_store)) < 70


def test_a_damaged_index_is_named(own_store):
    os.truncate(own_store / "index.sqlite3", 20_000)
    with pytest.raises(OptMapError, match="damaged"):
        distill(own_store, 5)


@pytest.mark.parametrize("writer_died", [False, True])
def test_a_read_only_store_can_be_queried(tmp_path, scans, writer_died):
    with Recording(tmp_path / "live") as recording:
        for scan in scans[:5]:
            recording.add(*scan)
        recording.commit()
        shutil.copytree(tmp_path / "live", tmp_path / "cut off")
    store = tmp_path / ("cut off" if writer_died else "live")
    for path in (*store.rglob("*"), store):
        path.chmod(0o555)
    # Root ignores permissions until it gives up the right to.
    humbly = ["setpriv", "--bounding-set=-dac_override"] * (os.geteuid() == 0)
    if subprocess.run([*humbly, "test", "!", "-w", store]).returncode:
        pytest.skip("cannot make a folder read-only here")
    output = subprocess.check_output([*humbly, *CLI, "distill", store, "-k", "9", "--json"])
    assert len(json.loads(output)["stamps"]) == 5


def test_reduced_only_keeps_the_points_of_the_reduced_set(tmp_path, scans):
    summary = info(record(tmp_path, scans[:40], reduced_only=True, reduction_threshold=2))
    assert summary.scans == 40
    assert summary.scans_with_points == summary.reduced < 15
    result = distill(tmp_path, 40)
    assert len(result.stamps) == summary.reduced
    assert map_error(result.points, scans, result.stamps_ns) < 0.003


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    (tmp_path / "thesis.tex").write_text("precious")
    with pytest.raises(OptMapError, match="neither a store nor an empty folder"):
        Recording(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.tex"]


def test_a_failed_save_leaves_the_old_file(tmp_path):
    (tmp_path / "map.pcd").write_text("old")
    with pytest.raises(KeyboardInterrupt), new_file(tmp_path / "map.pcd") as stream:
        stream.write(b"half")
        raise KeyboardInterrupt
    with pytest.raises(OptMapError, match="exists"), new_file(tmp_path / "map.pcd", False):
        pass
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("name", ["../a.pcd", "/a.pcd", "out/a.pcd", "dangling.pcd", "a\0.pcd"])
def test_names_from_the_network_stay_in_the_output_folder(tmp_path, name):
    (tmp_path / "maps").mkdir()
    (tmp_path / "maps/out").symlink_to(tmp_path)
    (tmp_path / "maps/dangling.pcd").symlink_to(tmp_path / "new.pcd")
    with pytest.raises(OptMapError):
        confined_path(tmp_path / "maps", name)


@pytest.mark.parametrize("step", [1, 0.01, 1 / 255])
def test_intensities_in_a_files_own_steps_stay_exact_and_small(scans, step):
    whole, scaled = scans[0][1].copy(), scans[0][1].copy()
    scaled[:, 3] *= step
    assert round_trip(scaled)[:, 3] == pytest.approx(scaled[:, 3], abs=1e-6)
    assert len(codec.encode(scaled).block) == len(codec.encode(whole).block)


@pytest.mark.parametrize("count", [1, 2, 1023, 1024, 1025, 40_000])
def test_encoding_foretells_what_decoding_gives(count):
    points = np.random.default_rng(count).normal(0, 80, (count, 4)).astype(np.float32)
    assert np.array_equal(codec.encode(points).points, round_trip(points))
