import json
import re
import shutil

import numpy as np
import pytest

from optmap_ros import OptMapError, correct, info, ingest, optimize
from optmap_ros.core.geometry import invert, pose_from_euler
from optmap_ros.lab.simulation.disturbances import drifting
from optmap_ros.store.doubts import Doubt
from optmap_ros.store.writer import existing_store
from support import loops
from support.bags import new_bag
from support.cleaning import poses_of
from support.gnss import fixes_of, store_errors, write_fixes
from support.loops import stored_poses, true_seam
from support.runs import SHARED_DATA, optmap, real_files, record, tum_lines

pytestmark = pytest.mark.slow
ANTENNA = (-0.8, 0.3, 0.6)


@pytest.fixture(scope="module")
def scans():
    """Round a block at 2 m/s."""
    found = loops.block().scans()
    return [((1_700_000_000 + n) * 10**9, *scan[1:]) for n, scan in enumerate(found)]


@pytest.fixture(scope="module")
def true(scans):
    return poses_of(scans)


@pytest.fixture(scope="module")
def original(tmp_path_factory, scans):
    return record(tmp_path_factory.mktemp("block") / "store", drifting(scans))


@pytest.fixture
def run(original, tmp_path):
    return shutil.copytree(original, tmp_path / "store")


def simulated(scans, **errors):
    return fixes_of([scan[0] for scan in scans], poses_of(scans), **errors)


@pytest.fixture
def file(scans, tmp_path):
    return write_fixes(tmp_path / "fixes.txt", simulated(scans, wild=0.05, gap=30))


def test_a_map_is_placed_kept_so_and_undone(run, file, true, tmp_path):
    before = stored_poses(run)
    done = optmap("optimize", run, "--gnss", file, "--json")
    said, placed = json.loads(done.stdout), stored_poses(run)
    assert (done.returncode, done.stderr) == (0, "") and store_errors(run, true).max() < 0.15
    assert said["georeference"] == info(run).georeference.to_json() and said["gnss"]["rejected"]
    assert np.allclose(placed[0, :3, 3], 0) and loops.lean(placed, true) < 0.2
    assert "EPSG:32756" in optmap("info", run).stdout
    assert not optimize(run, gnss=file).moved and not optimize(run).moved
    with pytest.raises(OptMapError, match="keeps the place that it has, as .* another clock"):
        optimize(run, gnss=file, gnss_offset=1e6)
    assert "local again" in optimize(run, gnss=False).message and not info(run).georeference
    assert optimize(run).georeference and np.array_equal(stored_poses(run), placed)
    assert not optimize(run, undo=True).georeference and np.array_equal(stored_poses(run), before)
    assert not optimize(run).georeference


def test_a_correction_takes_the_place_away_and_later_scans_keep_it(scans, true, file, tmp_path):
    run = record(tmp_path / "store", scans[:80])
    optimize(run, gnss=file)
    assert store_errors(record(run, scans[80:]), true).max() < 0.15
    (tmp_path / "slam.txt").write_text("\n".join(tum_lines(scans)))
    correct(run, tmp_path / "slam.txt")
    assert info(run).georeference is None


@pytest.mark.parametrize("lasting", [0, 30])
def test_poor_fixes_blur_nothing(run, scans, true, tmp_path, lasting):
    optimize(run)
    sharp = true_seam(stored_poses(run), true)
    fixes = simulated(scans, sigma=1.0, lasting=lasting, wild=0.05)
    optimize(run, gnss=write_fixes(tmp_path / "poor.txt", fixes))
    assert true_seam(stored_poses(run), true) < sharp + 0.02
    assert np.median(store_errors(run, true)) < 3


def test_the_walls_hold_the_roll_of_a_straight_road_without_heights(scans, tmp_path):
    lean = pose_from_euler([5, 0, 0], [0.3, 0.1, 1.0])
    run = record(tmp_path / "store", [(*scan[:2], lean @ scan[2]) for scan in scans[:26]])
    fixes = simulated(scans[:26])
    assert optimize(run, gnss=write_fixes(tmp_path / "fixes.txt", fixes)).georeference
    assert loops.lean(stored_poses(run), poses_of(scans[:26])) < 0.5
    fixes.geodetic[:, 2] = np.nan
    place = optimize(run, gnss=write_fixes(tmp_path / "fixes.txt", fixes)).georeference
    assert (place.height, place.altitude) == ("local", 0)
    assert loops.lean(stored_poses(run), poses_of(scans[:26])) < 0.5


@pytest.mark.parametrize(
    ("rows", "sigma", "late", "cause"),
    [
        (slice(0, None, 30), 0.02, 0, "too few fixes"),
        (slice(0, 9), 2.0, 0, "too short to give a heading"),
        (slice(None), 0.02, 5000, "another clock"),
        (slice(None), 0.02, 18, "GPS time and UTC are; if so, give --gnss-offset=-18.0"),
        (slice(None), 0.3, -3, "s behind the scans"),
    ],
)
def test_unusable_fixes_are_named(run, scans, tmp_path, rows, sigma, late, cause):
    file = write_fixes(tmp_path / "fixes.txt", simulated(scans[rows], sigma=sigma), late)
    (warning,) = (result := optimize(run, gnss=file)).warnings
    assert cause in warning and "stays local" in warning and result.loops
    assert info(run).georeference is None


def test_a_stated_offset_and_a_small_delay_are_taken_out(run, scans, true, tmp_path):
    file = write_fixes(tmp_path / "fixes.txt", simulated(scans, antenna=ANTENNA), 18.3)
    result = optimize(run, gnss=file, gnss_offset=-18, antenna=ANTENNA)
    assert result.gnss["delay"] == pytest.approx(0.3, abs=0.03)
    assert store_errors(run, true).max() < 0.15 and not optimize(run).moved


def test_a_jump_is_warned_of_and_mended_once_it_is_known(scans, true, tmp_path):
    scans, true = scans[:80], true[:80]
    slip = true[65] @ pose_from_euler([8, 3, 1], [0, 0, 0.7]) @ invert(true[65])
    run = record(tmp_path / "store", loops.reposed(scans, np.r_[true[:65], slip @ true[65:]]))
    fixes = simulated(scans)
    fixes.geodetic[72, 0] += 0.01  # A wild one, a kilometre off.
    file = write_fixes(tmp_path / "fixes.txt", fixes)
    (metres,) = re.findall(r"(\S+) m from all the fixes of", optimize(run, gnss=file).warnings[0])
    assert float(metres) == pytest.approx(store_errors(run, true).max(), rel=0.3)
    with existing_store(run) as writer:
        writer.doubt(Doubt(scans[64][0], scans[65][0], "a jump"))
        writer.commit()
    assert not optimize(run).warnings
    assert np.delete(store_errors(run, true), [64, 65]).max() < 0.15


@pytest.mark.parametrize(("storage", "by_tf"), [("mcap", False), ("ros1", True)])
def test_a_bags_fixes_need_no_flag(scans, tmp_path, storage, by_tf):
    scans, mount = scans[:50], pose_from_euler([0.4, 0, 0.3], [0, 0, 0.5])
    path, store = tmp_path / ("run.bag" if by_tf else "run"), tmp_path / "store"
    with new_bag(path, storage) as bag:
        bag.transform("/tf_static", scans[0][0], mount, "base_link", "lidar")
        antenna = mount @ pose_from_euler(ANTENNA, [0, 0, 0])
        bag.transform("/tf_static", scans[0][0], antenna, "base_link", "gps")
        fixes = simulated(scans, antenna=ANTENNA).rows()
        for n, ((stamp, points, pose), fix) in enumerate(zip(scans, fixes, strict=True)):
            if by_tf:
                bag.transform("/tf", stamp, pose @ invert(mount), "odom", "base_link")
            else:
                bag.odometry("/odom", stamp, pose @ invert(mount), child="base_link")
            bag.cloud("/points", stamp, points)
            kinds = [fix._replace(latitude=5.0), fix._replace(altitude=np.nan), fix]
            bag.fix("/fix", [*kinds, *[fix._replace(sigma=0.02)] * 2][n % 5], 2 if n % 5 else -1)
    assert "kept 40 GNSS fixes" in ingest(path, store).message
    assert not ingest(path, store, optimize=True).warnings and info(store).fixes == 40
    assert store_errors(store, poses_of(scans)).max() < 0.1
    assert info(store).georeference.height == "ellipsoid"
    with pytest.raises(OptMapError, match="no NavSatFix topic /gps for --gnss-topic"):
        ingest(path, store, gnss_topic="/gps")


@pytest.mark.long
def test_the_real_runs(tmp_path):
    folder = real_files("kitti00_loops", tmp_path)
    ingest(folder, store := tmp_path / "street", poses=folder / "odometry.txt")
    stamps, true = (
        np.loadtxt(folder / "poses.txt")[:, 0] * 1e9,
        loops.poses_in(folder / "poses.txt"),
    )
    optimize(store, gnss=write_fixes(tmp_path / "rtk", fixes_of(stamps, true, wild=0.05, gap=100)))
    assert np.median(off := store_errors(store, true)) < 0.15 and off.max() < 0.8
    optimize(store, gnss=write_fixes(tmp_path / "poor", fixes_of(stamps, true, 2.0, 100, 0.05)))
    assert loops.seam(stored_poses(store), folder)[1] < 0.08

    ingest(folder := real_files("nclt_hdl32", tmp_path), store := tmp_path / "campus")
    place = optimize(store, gnss=(file := SHARED_DATA / "runs/nclt_hdl32_gnss.txt")).georeference
    apart = place.to_local(np.loadtxt(file)[:, 1:]) - stored_poses(store)[:, :3, 3]
    assert np.median(np.linalg.norm(apart, axis=1)) < 1
    assert loops.ate(stored_poses(store), loops.poses_in(folder / "poses.txt")) < 1
