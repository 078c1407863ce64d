"""What the pipeline does for a file: suspect stretches, runs, several sensors and filters."""

import json
import shutil

import numpy as np
import pytest

from optmap_ros import Distiller, OptMapError, check, correct, distill, info, ingest
from optmap_ros.core.stamps import SECOND
from support.bags import new_bag
from support.faults import FLIGHTS, reposed, reset_at, rigid
from support.rigs import FRONT, REAR, two_sensors
from support.runs import (
    close_drive,
    map_error,
    optmap,
    record,
    tum_lines,
    with_yaw_drift,
    write_folder,
)

FLIGHT = reposed(close_drive(), FLIGHTS["out and back"], 60, 72)


@pytest.fixture(scope="module")
def flown(tmp_path_factory):
    folder = write_folder(tmp_path_factory.mktemp("flown") / "run", FLIGHT)
    return ingest(folder, folder.parent / "store")


def test_a_flight_is_kept_marked_and_named(flown):
    assert (flown.stored, flown.suspect) == (120, 12) and "diverges" in flown.warnings[0]
    report = check(flown.store)
    (problem,) = report.problems
    assert not report.ok and report.agreement > 0.3
    assert (problem["start"], problem["end"]) == pytest.approx(
        (1_700_000_006.0, 1_700_000_007.1), abs=1e-3
    )


@pytest.mark.parametrize("method", ["optmap", "coverage", "paper"])
def test_selection_leaves_a_flight_out_unless_asked(flown, method):
    result = distill(flown.store, 30, method=method)
    assert map_error(result.points, close_drive()) < 0.003
    assert "12 suspect scans were left out" in result.warnings[0]
    everything = distill(flown.store, 120, method=method, include_suspect=True)
    assert len(everything.stamps) == 120 and "rests on 12 suspect" in everything.message


def test_only_an_answer_that_a_flight_touches_is_warned(flown, tmp_path):
    assert distill(flown.store, 5, relative_windows=[(0, 5)]).warnings == []
    within = distill(flown.store, 5, relative_windows=[(6.1, 7)])
    within.export(tmp_path / "export")
    assert "rests on 5 suspect" in distill(tmp_path / "export", 5).warnings[0]


@pytest.mark.slow
def test_the_commands_warn_on_stderr(flown):
    checked, distilled = (
        optmap("check", flown.store, "--json"),
        optmap("distill", flown.store, "-k", 5),
    )
    assert checked.returncode == 1 and json.loads(checked.stdout).keys() >= {
        "ok",
        "agreement",
        "problems",
    }
    assert distilled.returncode == 0 and distilled.stderr.startswith("warning: 12 suspect scans")


def test_better_poses_lift_the_doubt_and_worse_ones_bring_it(flown, tmp_path):
    store = shutil.copytree(flown.store, tmp_path / "store")
    for scans, suspect in (
        (close_drive(), 0),
        (reposed(close_drive(), lambda p, _: p @ rigid(yaw=90)), 120),
    ):
        (tmp_path / "poses.txt").write_text("\n".join(tum_lines(scans)))
        correct(store, tmp_path / "poses.txt")
        assert info(store).suspect == suspect


def test_one_wild_pose_does_not_move_the_origin(tmp_path):
    wild = reposed(close_drive()[:30], lambda pose, _: rigid(1e5) @ pose, 20, 21)
    ingest(write_folder(tmp_path / "run", wild), tmp_path / "store")
    assert not distill(tmp_path / "store", 10).origin.any()


def test_check_marks_a_store_that_was_never_checked(tmp_path):
    store = record(tmp_path, reset_at(close_drive()[:60], 45))
    assert info(store).suspect == 0
    assert "restarted" in check(store).problems[0]["cause"] and info(store).suspect == 15
    assert map_error(distill(store, 20).points, close_drive()[:45]) < 0.003


def test_a_reset_in_a_file_gives_two_runs_however_often_it_is_ingested(tmp_path):
    scans, store = reset_at(close_drive()[:60], 35), tmp_path / "store"
    folder, taken = write_folder(tmp_path / "run", scans), iter(range(10**6))
    assert ingest(folder, store, should_stop=lambda: next(taken) > 50).interrupted
    report = ingest(folder, store)
    assert report.stored + report.already_stored == 60 and "restarted" in report.warnings[0]
    assert ingest(folder, store).already_stored == 60 and len(info(store).later_runs) == 1
    for run, part, said in (
        (0, scans[:35], "run 1 of 2"),
        (2, scans[35:], "run 2 of 2"),
        (-1, scans[35:], "run 2"),
    ):
        result = distill(store, 99, run=run)
        assert len(result.stamps) == len(part) and said in result.message
        assert map_error(result.points, part) < 0.003
    with pytest.raises(OptMapError, match="no run 3"):
        distill(store, 5, run=3)


def test_scans_that_join_a_store_in_another_frame_are_suspect(tmp_path):
    scans, store = reset_at(close_drive()[:60], 40), tmp_path / "store"
    for name, part, suspect in (
        ("a", scans[:20], 0),
        ("b", scans[20:40], 0),
        ("c", scans[40:], 20),
    ):
        report = ingest(write_folder(tmp_path / name, part), store)
        assert report.suspect == suspect
    assert "another frame" in report.warnings[0]


def rig_bag(path, topics, with_tf=True, odometry=None):
    with new_bag(path) as bag:
        for frame, mount in (("front", FRONT), ("rear", REAR))[: 2 * with_tf]:
            bag.transform("/tf_static", 1, mount, "base_link", frame)
        for number, (stamp, front, rear, body) in enumerate(two_sensors().steps):
            bag.odometry(
                "/odom", stamp, odometry[number][2] if odometry else body, child="base_link"
            )
            bag.cloud(topics[0], stamp, front, "front")
            bag.cloud(topics[-1], stamp, rear, "rear")
    return path


@pytest.mark.parametrize(
    ("topics", "with_tf"), [(["/points"], True), (["/a", "/b"], True), (["/a", "/b"], False)]
)
def test_two_sensors_with_equal_stamps_each_keep_their_mount_and_path(tmp_path, topics, with_tf):
    stated = "" if with_tf else "front: 0.5 0 0.2 0 0 0; /b: -0.5 0 0.4 0 0 3.141592654"
    bag, rig = rig_bag(tmp_path / "bag", topics, with_tf), two_sensors()
    report = ingest(bag, tmp_path / "store", cloud_topic=topics, sensor_pose=stated)
    assert report.stored == 60 and not report.warnings
    assert map_error(distill(report.store, 99).points, rig.front + rig.rear) < 0.003
    catalog = Distiller(report.store).catalog
    for sensor, own in enumerate((rig.front, rig.rear)):
        alone = Distiller(record(tmp_path / str(sensor), own)).catalog
        assert np.allclose(catalog.weights[catalog.sensor_of == sensor], alone.weights, atol=1e-4)


@pytest.mark.parametrize("described", [np.eye(4), REAR])
def test_a_correction_moves_every_sensor(tmp_path, described):
    rig = two_sensors()
    bodies = [(stamp, None, body) for stamp, _, _, body in rig.steps]
    bag = rig_bag(tmp_path / "bag", ["/points"], odometry=with_yaw_drift(bodies, 0.002))
    ingest(bag, tmp_path / "store")
    closed = reposed(bodies, lambda pose, _: pose @ described)
    (tmp_path / "closed.txt").write_text("\n".join(tum_lines(closed)))
    correct(tmp_path / "store", tmp_path / "closed.txt")
    assert map_error(distill(tmp_path / "store", 99).points, rig.front + rig.rear) < 0.005


def test_a_second_sensor_with_no_known_mount_is_suspect_alone(tmp_path):
    bag = rig_bag(tmp_path / "bag", ["/points"], with_tf=False)
    report = ingest(bag, tmp_path / "store", sensor_pose="0.5 0 0.2 0 0 0")
    assert "names no sensor" in report.message and report.suspect == 30
    assert map_error(distill(report.store, 99).points, two_sensors().front) < 0.003


def test_ranges_and_a_box_are_left_out(tmp_path):
    scans, box = close_drive()[:3], (-9, -2, -2, 0, 2, 2)
    ingest(
        write_folder(tmp_path / "run", scans),
        tmp_path / "store",
        min_range=4,
        max_range=20,
        exclude_box=box,
    )
    for (_, points, _), kept in zip(scans, distill(tmp_path / "store", 3).scans(), strict=True):
        ranges = np.linalg.norm(points[:, :3], axis=1)
        boxed = ((points[:, :3] >= box[:3]) & (points[:, :3] <= box[3:])).all(axis=1)
        assert (boxed & (ranges > 4)).any()
        assert np.allclose(kept, points[(ranges >= 4) & (ranges <= 20) & ~boxed], atol=0.002)


def test_a_standing_sensor_stores_one_scan_in_ten_seconds(tmp_path):
    route = [*close_drive()[:5], *[close_drive()[5]] * 70, *close_drive()[6:10]]
    scans = [(n * SECOND // 2, *scan[1:]) for n, scan in enumerate(route)]
    report = ingest(write_folder(tmp_path / "run", scans), tmp_path / "store", skip_stationary=True)
    assert report.stored == 5 + 4 + 4 and report.skipped == {"stationary": 66}
