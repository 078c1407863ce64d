import json

import numpy as np
import pytest

from optmap_ros import OptMapError, Recording, locate
from optmap_ros.core.geometry import pose_from_euler
from optmap_ros.descriptor.weights import RANGE_WEIGHTS
from optmap_ros.lab.simulation import scenarios
from optmap_ros.store.doubts import Doubt
from support import places
from support.runs import optmap, record


@pytest.fixture(scope="module")
def street():
    return scenarios.street(step=2.0)


@pytest.fixture(scope="module")
def street_store(tmp_path_factory, street):
    return record(tmp_path_factory.mktemp("street") / "store", street.scans())


def verdicts(store, scans):
    """For each scan, None if it is unknown, or whether it is right."""
    found = locate(store, [points for _, points, _ in scans]).poses
    pairs = zip(found, scans, strict=True)
    return [None if pose is None else places.is_right(pose, scan[2]) for pose, scan in pairs]


def test_scans_are_found_to_centimetres_from_another_lane_at_any_yaw(street, street_store):
    scans = list(places.revisits(street, 5, aside=1.5).scans())
    found = locate(street_store, [points for _, points, _ in scans])
    errors = [places.error(pose, scan[2]) for pose, scan in zip(found.poses, scans, strict=True)]
    assert (np.max(errors, axis=0) < [0.05, 0.3]).all() and not found.warnings


def test_another_town_and_an_empty_scan_are_unknown(street_store):
    elsewhere = [points for _, points, _ in scenarios.street(step=12.0, seed=8).scans()]
    found = locate(street_store, [*elsewhere, np.full((9, 3), np.nan)])
    assert all(pose is None for pose in found.poses) and all(found.causes)


@pytest.mark.parametrize("kind", ["other weights", "far from the origin"])
def test_any_store_will_do(street, tmp_path, kind):
    motion = pose_from_euler([5e5, 4e6, 90] if "far" in kind else [0, 0, 0], [0, 0, 1])
    weights = str(RANGE_WEIGHTS) if "weights" in kind else ""
    store = record(tmp_path, places.moved(street.scans(), motion), weights=weights)
    assert verdicts(store, places.moved(places.revisits(street, 2).scans(), motion)) == [True] * 2


def test_suspect_scans_locate_nothing_unless_all_are(street, tmp_path):
    scans = list(street.scans())
    with Recording(tmp_path) as recording:
        for scan in [*scans, *places.moved(scans)]:
            recording.add(*scan)
        recording.writer.doubt(Doubt(scans[-1][0] + 1, 2**62, "it flew off"))
    assert verdicts(tmp_path, scans[5:6]) == [True]
    with Recording(tmp_path) as recording:
        recording.writer.doubt(Doubt(0, 2**62, "it never agreed"))
    assert "suspect" in locate(tmp_path, scans[5][1]).warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize(("unevenness", "sensor"), [(0.1, "os1_32"), (0.0, "vlp16")])
def test_no_row_of_an_orchard_is_taken_for_another(tmp_path, unevenness, sensor):
    store = record(tmp_path, places.orchard([1, 2], unevenness, sensor).scans())
    stored, other = (
        verdicts(store, list(places.revisits(places.orchard([row], unevenness, sensor), 6).scans()))
        for row in (2, 5)
    )
    assert False not in stored and other == [None] * 6
    assert True in stored or not unevenness


@pytest.mark.slow
@pytest.mark.parametrize("stored", [[0], [0, 1]])
def test_no_floor_is_taken_for_another(tmp_path, stored):
    scans = [scan for n in stored for scan in places.upstairs(places.floor(n).scans(), n)]
    store = record(tmp_path, scans)
    for number in (0, 2):
        visit = places.upstairs(places.revisits(places.floor(number), 6, 0.2).scans(), number)
        found = verdicts(store, visit)
        assert False not in found and (True in found or (stored, number) != ([0], 0))


@pytest.mark.parametrize("walls", [True, False])
def test_a_corridor_and_a_field_are_unknown(tmp_path, walls):
    run = scenarios.corridor(step=1.0, walls=walls)
    scans = list(places.revisits(run, 2).scans())
    assert verdicts(record(tmp_path, run.scans()), scans) == [None, None]


@pytest.mark.slow
def test_the_command_prints_poses_and_nulls_and_draws_them(street, street_store, tmp_path):
    here, there = next(places.revisits(street, 1).scans()), next(scenarios.corridor().scans())
    files = [tmp_path / "here.bin", tmp_path / "there.bin"]
    for file, (_, points, _) in zip(files, (here, there), strict=True):
        points.tofile(file)
    done = optmap("locate", street_store, *files, "--json", "--preview", tmp_path / "found.png")
    found, unknown = json.loads(done.stdout)["poses"]
    assert (done.returncode, done.stderr, unknown) == (0, "", None)
    assert places.is_right(np.array(found), here[2]) and (tmp_path / "found.png").exists()
    with pytest.raises(OptMapError, match="missing.pcd"):
        locate(street_store, tmp_path / "missing.pcd")
