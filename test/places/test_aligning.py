import json
from dataclasses import replace

import numpy as np
import pytest

from optmap_ros import OptMapError, align, detect_changes, distill
from optmap_ros.core.geometry import invert, pose_from_euler
from optmap_ros.lab.simulation import scenarios
from support import places
from support.runs import map_error, optmap, record

pytestmark = pytest.mark.slow
BACK = invert(places.ELSEWHERE)


@pytest.fixture(scope="module")
def legs():
    """Three stretches of a drive, of which only neighbours share a place."""
    scans = list(scenarios.drive(step=3.0).scans())
    return scans[:24:2], scans[13:70:2], scans[58:84:2]


@pytest.fixture(scope="module")
def stores(tmp_path_factory, legs):
    folder, far = tmp_path_factory.mktemp("legs"), pose_from_euler([5e5, 4e6, 0], [0, 0, -1])
    runs = legs[0], places.moved(legs[1]), places.moved(legs[2], far)
    return [record(folder / name, scans) for name, scans in zip("abc", runs, strict=True)]


def assert_near(found, true, scans):
    errors = [places.error(found @ pose, true @ pose) for _, _, pose in scans]
    assert (np.max(errors, axis=0) < [0.15, 0.2]).all()


def test_the_command_gives_the_way_from_b_to_a(stores, legs, tmp_path):
    done = optmap("align", *stores[:2], "--json", "--preview", tmp_path / "both.png")
    answer = json.loads(done.stdout)
    assert (done.returncode, done.stderr) == (0, "") and (tmp_path / "both.png").exists()
    assert_near(np.array(answer["transform"]), BACK, places.moved(legs[1]))
    assert 0.1 < answer["overlap"] < 0.7 and answer["matches"] >= 3


@pytest.mark.long
def test_runs_of_different_places_are_refused(stores):
    done = optmap("align", stores[0], stores[2])
    assert (done.returncode, done.stdout) == (1, "") and "share no place" in done.stderr
    with pytest.raises(OptMapError, match="linked to no other store"):
        distill(stores[::2], 5, transforms=[None, "auto"])


@pytest.mark.parametrize("twins", ["floors", "rows"])
def test_places_that_only_look_alike_are_refused(tmp_path, twins):
    runs = map(places.floor, (0, 1)) if twins == "floors" else map(places.orchard, ([1], [6]))
    pair = [record(tmp_path / str(n), list(run.scans())[::3]) for n, run in enumerate(runs)]
    with pytest.raises(OptMapError, match="share no place|look alike"):
        align(*pair)


def test_a_sensor_that_is_upside_down(stores, legs, tmp_path):
    flip = np.diag([1.0, -1, -1, 1])
    scans = [(t, points * flip.diagonal(), pose @ flip) for t, points, pose in legs[1][:8]]
    scans = places.moved(scans)
    assert_near(align(stores[0], record(tmp_path, scans)).transform, BACK, scans)


@pytest.mark.long
def test_a_fleet_is_placed_through_its_links_in_any_order(stores, legs, tmp_path):
    first, middle, last = stores
    arguments = ["--transform", last, "auto", "--transform", middle, "auto", "-k", 99]
    done = optmap("distill", first, last, middle, *arguments, "--export", tmp_path / "all")
    assert (done.returncode, done.stderr) == (0, "") and "c is placed in b" in done.stdout
    points = distill(tmp_path / "all", 99, voxel_size=0).points[::20]
    assert map_error(points, [scan for leg in legs for scan in leg]) < 0.3


@pytest.mark.long
def test_changes_are_found_between_frames_that_are_far_apart(tmp_path):
    first, second = (replace(run, poses=run.poses[::4]) for run in scenarios.junction(1.0))
    pair = [record(tmp_path / "a", first.scans())]
    pair.append(record(tmp_path / "b", places.moved(second.scans())))
    changes = detect_changes(pair, align=True)
    gone = sorted(changed.center for changed in changes.disappeared)
    assert np.allclose(gone, [box.center for box in scenarios.CASES], atol=0.3)
    assert len(changes.appeared) <= 1 and not changes.warnings
