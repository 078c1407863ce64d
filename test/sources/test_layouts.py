"""Each tool's folder, the pairing of its files, and what its scans hold."""

import numpy as np
import pytest
from scipy.spatial import cKDTree

from optmap_ros import IngestSettings, OptMapError, distill, ingest
from optmap_ros.core.geometry import pose_from_euler, transform
from optmap_ros.sources.folders.scan_files import read_scan
from optmap_ros.sources.messages import trajectory_of
from optmap_ros.sources.opening import open_source
from optmap_ros.sources.source import SourceOptions
from support.runs import SHARED_DATA, tum_lines, write_folder
from support.saved_runs import (
    BIN_LAYOUTS,
    WRITERS,
    in_world,
    pcd,
    row,
    seconds,
    write,
    write_las,
    write_pcds,
)

UTM = pose_from_euler([500_123, 5_432_100, 210], [0, 0, 0])


@pytest.fixture(scope="module")
def run(scans):
    """Twelve tilted scans of one size, which then says nothing of a layout, with no-returns."""
    made = []
    for number, (_, points, pose) in enumerate(scans[:12]):
        points = points[np.abs(points[:, :3]).max(axis=1) < 99]
        points = points[np.linspace(0, len(points) - 1, 840).astype(int)]
        points[:, 3], points[::50] = np.arange(840) % 200, 0
        tilt = pose_from_euler([0, 0, 0], [0.02 * number, 0.1, 0.3 + 0.05 * number])
        made.append((1_700_000_000_125_000_000 + number * 250_000_000, points, pose @ tilt))
    return made


def source_of(path, sensor_pose="", **options):
    settings = IngestSettings(sensor_pose=sensor_pose)
    with open_source(path, SourceOptions(**options), settings) as source:
        return source


def assert_holds(reading, scans):
    stamps = np.array([cloud.stamp for cloud in reading.clouds])
    poses, found = trajectory_of(reading.poses).at(stamps)
    clouds = [cloud for cloud, has_pose in zip(reading.clouds, found, strict=True) if has_pose]
    assert len(clouds) == len(scans)
    for cloud, pose, (_, points, truth) in zip(clouds, poses[found], scans, strict=True):
        assert np.abs(pose - truth).max() < 1e-6
        assert np.abs(cloud.read().points - points).max() < 0.003


def as_indices(scans):
    return [(number * 10**9, points, pose) for number, (_, points, pose) in enumerate(scans)]


@pytest.mark.parametrize("name", WRITERS)
def test_a_saved_run_needs_no_flag_at_any_level(tmp_path, run, name):
    has_times = name not in ("fastlio2_ros2", "hba", "kiss_icp", "viewpoints", "kitti")
    for folder in (tmp_path, *WRITERS[name](tmp_path / "run", run)):
        source = source_of(folder)
        reading = source.interpretations[0]
        assert_holds(reading, run)
        assert not source.warnings and not reading.is_guess
        errors = [cloud.stamp - scan[0] for cloud, scan in zip(reading.clouds, run, strict=True)]
        assert (np.abs(errors).max() < 1000) == has_times


@pytest.mark.parametrize("name", WRITERS)
def test_a_deleted_scan_shifts_no_pose(tmp_path, run, name):
    folder = WRITERS[name](tmp_path, run)[0]
    source_of(folder).interpretations[0].clouds[4].read.args[1].unlink()
    if name in ("glim", "hdl_graph_slam"):
        for file in (folder / "000004").iterdir():
            file.unlink()
    assert_holds(source_of(folder).interpretations[0], run[:4] + run[5:])


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("deleted", [None, 3])
@pytest.mark.parametrize("posed", [10, 11])
def test_sc_pgo_lacks_its_last_poses(tmp_path, run, first, deleted, posed):
    write_pcds(tmp_path / "Scans", "{}.pcd", run, first)
    write(tmp_path / "times.txt", [seconds(stamp) for stamp, _, _ in run])
    write(tmp_path / "optimized_poses.txt", [row(pose[:3]) for _, _, pose in run[:posed]])
    if deleted:
        (tmp_path / f"Scans/{deleted + first}.pcd").unlink()
    source = source_of(tmp_path)
    assert_holds(source.interpretations[0], [s for n, s in enumerate(run[:posed]) if n != deleted])
    assert f"{12 - posed} scans have no pose" in source.interpretations[0].notes[0]
    assert not source.warnings


def test_without_scan_zero_either_end_may_be_missing(tmp_path, run):
    (write_folder(tmp_path, run) / "scans/000000.bin").unlink()
    first, *others = source_of(tmp_path).interpretations
    assert_holds(first, run[1:])
    assert first.is_guess and "for scan 1" in others[-1].name
    assert first.clouds[0].read is others[-1].clouds[0].read


def test_a_gap_with_as_many_poses_as_scans_is_offered_both_ways(tmp_path, run):
    (write_folder(tmp_path, run) / "scans/000005.bin").unlink()
    write(tmp_path / "poses.txt", [row(pose[:3]) for _, _, pose in run[:11]])
    in_order, by_number = source_of(tmp_path).interpretations
    assert "have a gap" in in_order.notes[-1]
    assert_holds(by_number, run[:5] + run[6:11])


def test_times_that_are_indices_pair_line_by_line(tmp_path, run):
    write_folder(tmp_path, as_indices(run))
    times = write(tmp_path / "when.txt", [str(0.25 * number) for number in range(12)])
    reading = source_of(tmp_path, times=times).interpretations[0]
    assert_holds(reading, run)
    assert reading.clouds[2].stamp == 5 * 10**8


def test_equal_counts_do_not_hide_that_the_times_are_a_scan_apart(tmp_path, run):
    for stamp, points, _ in run[:-1]:
        write(tmp_path / f"{stamp}.bin", points.tobytes())
    write(tmp_path / "poses.txt", tum_lines(run[1:]))
    assert_holds(source_of(tmp_path).interpretations[0], run[1:-1])


def test_kitti_360_skips_frames_and_needs_its_mount(tmp_path, run):
    WRITERS["kitti_360"](tmp_path, run)
    (poses,) = tmp_path.glob("data_poses/*/poses.txt")
    lines = poses.read_text().splitlines()
    write(poses, lines[1:5] + lines[8:])
    assert_holds(source_of(tmp_path).interpretations[0], run[1:5] + run[8:])
    (tmp_path / "calibration/calib_cam_to_velo.txt").unlink()
    with pytest.raises(OptMapError, match="IMU.*calib_cam_to_velo.txt.*--sensor-pose"):
        source_of(tmp_path)
    assert len(source_of(tmp_path, "0 0 0 0 0 0").interpretations[0].clouds) == 8


def test_a_keyframe_without_a_pose_is_warned_of(tmp_path, run):
    WRITERS["hdl_graph_slam"](tmp_path, run)
    write(tmp_path / "000002/data", "stamp 5 0\nestimate\n1 0 0")
    source = source_of(tmp_path)
    assert_holds(source.interpretations[0], run[:2] + run[3:])
    assert "000002/data" in source.warnings[0]


@pytest.mark.parametrize(
    ("files", "advice"),
    [
        (["transformations.pcd", "GlobalMap.pcd"], "LIO-SAM.*no scans.*--poses"),
        (["latest/run_poses_tum.txt"], "KISS-ICP.*no scans.*--poses"),
        (["a/0.pcd", "a/1.pcd", "b/0.pcd", "b/1.pcd"], "2 runs; name one of them: a, b"),
        (["notes.txt"], "neither a bag"),
    ],
)
def test_a_folder_that_is_no_run_says_what_to_do(tmp_path, run, files, advice):
    for name in files:
        write(tmp_path / name, pcd(run[0][1]))
    with pytest.raises(OptMapError, match=advice):
        source_of(tmp_path)


@pytest.mark.parametrize("is_shuffled", [False, True])
@pytest.mark.parametrize("layout", BIN_LAYOUTS)
def test_a_bin_layout_is_told_from_its_content(tmp_path, run, layout, is_shuffled):
    order = np.random.default_rng(0).permutation(840) if is_shuffled else np.arange(840)
    for number, (_, points, _) in enumerate(run):
        write(tmp_path / f"{number}.bin", BIN_LAYOUTS[layout](points[order]))
    write(tmp_path / "0.bin", b"damaged")
    source = source_of(tmp_path, computes_poses=True)
    cloud, columns = source.interpretations[0].clouds[5], 3 if layout[0] == "3" else 4
    assert layout in source.notes[0]
    assert np.abs(cloud.read().points - run[5][1][order])[:, :columns].max() < 0.003
    assert cloud.has_times == (layout[0] not in "3458N")
    if cloud.has_times:
        assert np.ptp(cloud.read().times) == pytest.approx(0.1, abs=1e-6)


def test_bytes_that_are_no_points_are_refused(tmp_path):
    with pytest.raises(OptMapError, match="no known layout"):
        read_scan(write(tmp_path / "noise.bin", np.random.default_rng(0).bytes(96_000)))


def test_a_pcd_gives_its_points_times(tmp_path, run):
    stamp, points, _ = run[0]
    times = np.linspace(-0.1, 0, len(points))
    timed = np.column_stack([points, stamp / 1e9 + times])
    write(tmp_path / f"{stamp}.pcd", pcd(timed, "x y z intensity timestamp"))
    (cloud,) = source_of(tmp_path, computes_poses=True).interpretations[0].clouds
    assert cloud.has_times and cloud.read().times == pytest.approx(times, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["las", "laz", "pcd"])
def test_georeferenced_scans_keep_their_millimetres(tmp_path, run, suffix):
    far = [(stamp, points[points[:, 0] != 0], UTM @ pose) for stamp, points, pose in run[:3]]
    for number, (_, points, pose) in enumerate(far):
        if suffix == "pcd":
            write(tmp_path / f"{number}.pcd", pcd(in_world(points, pose)))
        else:
            write_las(tmp_path / f"{number}.{suffix}", in_world(points, pose))
    write(tmp_path / "poses.txt", tum_lines(far))
    assert not source_of(tmp_path).warnings
    ingest(tmp_path, tmp_path / "store", cloud_frame="world")
    result = distill(tmp_path / "store", 3)
    truth = np.concatenate([transform(pose, points) for _, points, pose in far])
    assert cKDTree(truth).query(result.points[:, :3] + np.array(result.origin))[0].max() < 0.004


def test_float32_in_utm_is_warned_of(tmp_path, run):
    for number, (_, points, pose) in enumerate(run):
        write(tmp_path / f"{number}.pcd", pcd(in_world(points, UTM @ pose).astype("f4")))
    assert "rounded to 0.5 m" in source_of(tmp_path, computes_poses=True).warnings[0]


@pytest.mark.skipif(not SHARED_DATA.exists(), reason="OPTMAP_DATA names no real data")
def test_a_real_glim_dump_gives_the_map_that_glim_saved():
    dump = SHARED_DATA / "formats/glim_dump"
    reading = source_of(dump).interpretations[0]
    pairs = zip(trajectory_of(reading.poses).poses, reading.clouds, strict=True)
    points = np.concatenate([transform(pose, cloud.read().points) for pose, cloud in pairs])
    saved = read_scan(dump / "lidar_stick_map.ply")[:, :3]
    assert len(reading.clouds) == 2
    assert np.quantile(cKDTree(points).query(saved[::10])[0], 0.99) < 0.01
