"""`track` on each kind of map, and the command."""

import json
from dataclasses import replace

import numpy as np
import pytest

from optmap_ros import OptMapError, distill, track
from optmap_ros.core.geometry import pose_from_euler, pose_from_vector
from optmap_ros.lab.simulation import scenarios
from optmap_ros.lab.simulation.sensors import Sensor
from support import places
from support.runs import optmap, record, write_folder
from support.tracking import again

LEANING_IN_UTM = pose_from_euler([5e5, 4e6, 90], [0.3, -0.3, 1])


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A store, a folder of later scans in the odometry's own frame, and their true poses."""
    folder = tmp_path_factory.mktemp("site")
    run = replace(scenarios.street(step=2.0), sensor=Sensor(24, 240, (-22, 18)))
    scans = again(run)[6:11]
    store = record(folder / "store", places.moved(run.scans(), LEANING_IN_UTM))
    today = write_folder(folder / "today", places.moved(scans))
    return store, today, LEANING_IN_UTM @ [pose for _, _, pose in scans]


@pytest.mark.parametrize("name", ["export", "map.omap", "map.pcd", "map.laz"])
def test_any_kind_of_map_will_do_with_no_first_pose(site, tmp_path, name):
    store, today, truth = site
    distilled = distill(store, 6, voxel_size=0.3)
    (distilled.export if name == "export" else distilled.save)(tmp_path / name)
    found = track(tmp_path / name, today)
    assert len(found.poses) >= 3 and not found.warnings
    assert np.abs(found.poses - truth[-len(found.poses) :]).max() < 0.1


@pytest.mark.slow
def test_the_command_saves_poses_and_leaves_the_map_as_it_was(site, tmp_path):
    store, today, truth = site
    before = (store / "index.sqlite3").read_bytes()
    outputs = ["--save-poses", tmp_path / "poses.txt", "--preview", tmp_path / "track.png"]
    done = optmap("track", store, today, *outputs, "--json")
    assert (done.returncode, done.stderr) == (0, "") and (tmp_path / "track.png").exists()
    poses = pose_from_vector(np.loadtxt(tmp_path / "poses.txt")[:, 1:])
    assert json.loads(done.stdout)["localised"] == len(poses) >= 3
    assert np.abs(poses - truth[-len(poses) :]).max() < 0.1
    assert (store / "index.sqlite3").read_bytes() == before


def test_scans_of_another_place_get_a_warning_and_no_poses(site, tmp_path):
    elsewhere = write_folder(tmp_path / "field", list(scenarios.corridor(4.0, False).scans()))
    found = track(site[0], elsewhere)
    assert not len(found.poses) and "no scan was localised" in found.warnings[0]
    found.preview(tmp_path / "nothing.png")


@pytest.mark.parametrize(
    ("name", "cause"),
    [("absent.pcd", "does not exist"), ("poses.txt", "a map is a store"), (".", "not an OptMap")],
)
def test_a_bad_map_is_named(site, name, cause):
    with pytest.raises(OptMapError, match=cause):
        track(site[1] / name, site[1])


def test_a_bad_initial_pose_is_named(site):
    for pose in ("1 2", np.zeros((4, 4))):
        with pytest.raises(OptMapError, match="initial pose"):
            track(*site[:2], initial_pose=pose)
