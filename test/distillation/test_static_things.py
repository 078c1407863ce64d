"""Cleaning spares what only seems to have been seen through, and still takes a passer-by."""

import numpy as np
import pytest

from optmap_ros.lab.simulation.disturbances import MOVER, STILL
from support import deceptions
from support.deceptions import AT_RISK, DENSE, PHANTOM, SCATTERED, STREET, removed
from support.grids import VLP_16, slab

pytestmark = pytest.mark.slow


def assert_only_the_walker_goes(gone):
    assert gone[MOVER] > 0.95 and gone[STILL] < 0.01 and gone[AT_RISK] < 0.02


@pytest.mark.parametrize(
    "options",
    [
        {"mirrored": 0.3, "sensor": VLP_16},
        {"mirrored": 0.7, "pitch": 0.4},
        pytest.param({"mirrored": 0.7, "site": STREET, "sensor": DENSE}, marks=pytest.mark.long),
    ],
    ids=["rings", "tilted", "street"],
)
def test_a_wet_floor_stays_and_its_mirror_images_go(tmp_path, options):
    gone = removed(tmp_path, deceptions.wet_floor(**options), count=4)
    assert_only_the_walker_goes(gone)
    assert gone[PHANTOM] > 0.85


def test_a_yard_below_a_dry_dock_is_no_mirror_image(tmp_path):
    dock = [slab(-99, -2, 99, 99), slab(-99, -99, 99, -2, -1.2)]
    assert_only_the_walker_goes(removed(tmp_path, deceptions.wet_floor(0, floor=dock), count=4))


@pytest.mark.parametrize(("degrees", "sensor", "y"), [(10, VLP_16, 5), (30, SCATTERED, 2.5)])
def test_glass_that_is_seen_only_head_on_stays(tmp_path, degrees, sensor, y):
    assert_only_the_walker_goes(removed(tmp_path, deceptions.glass(degrees, sensor, y)))


@pytest.mark.parametrize(
    ("mounts", "base"),
    [([(1.5, 0.6, 1.8), (-0.5, -0.6, 1.8)], 0.0), ([(0, 0, 0.35)], 0.35)],
    ids=["merged", "truly_low"],
)
def test_low_barriers_stay_in_clouds_whose_origin_is_near_the_ground(tmp_path, mounts, base):
    assert_only_the_walker_goes(removed(tmp_path, deceptions.merged_in_base_link(mounts, base)))


def test_only_a_later_visit_removes_a_thing(tmp_path):
    crate = [slab(9, 1.5, 10.2, 2.7, 1.2)]
    early, empty, late = (deceptions.visit(*v) for v in ((crate, 0), ([], 5000), (crate, 9000)))
    for scan in early + late:  # The floor is not what is at risk here.
        scan[1][(scan[1][:, 3] == AT_RISK) & (scan[1][:, 2] < -0.75), 3] = 0
    first, last = np.s_[:40], np.s_[40:]
    assert removed(tmp_path / "left", early, empty, among=first, count=4)[AT_RISK] > 0.9
    assert_only_the_walker_goes(removed(tmp_path / "came", late, empty, among=first, count=4))
    assert_only_the_walker_goes(removed(tmp_path / "one_store", empty + late, among=last, count=4))
