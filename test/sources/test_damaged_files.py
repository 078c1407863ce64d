"""Cut or altered files end in a clear error or a right part, with little memory."""

import tracemalloc
from contextlib import contextmanager

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pypcd4 import Encoding, PointCloud

from optmap_ros import IngestSettings, OptMapError
from optmap_ros.core.geometry import pose_from_euler
from optmap_ros.sources.folders.scan_files import read_scan
from optmap_ros.sources.messages import trajectory_of
from optmap_ros.sources.opening import open_source
from optmap_ros.sources.source import SourceOptions
from support.saved_runs import BIN_LAYOUTS, WRITERS, write, write_las

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::RuntimeWarning")]

POINTS = (np.random.default_rng(0).uniform([-30, -20, -2, 0], [30, 20, 1, 99], (420, 4))).round(2)
POINTS = np.column_stack([POINTS[:, :3], POINTS[:, 3].round()]).astype("f4")
RUN = [
    (1_700_000_000_125_000_000 + n * 250_000_000, POINTS + np.float32([n, 0, 0, 0]), pose)
    for n in range(4)
    for pose in [pose_from_euler([n + 0.125, 0.5, 0.25], [0.1, 0.2, 0.3 * n])]
]
PLY = "ply\nformat {} 1.0\nelement vertex 420\n{}end_header\n"
FORMATS = ("ascii.pcd", "binary.pcd", "binary_compressed.pcd", "ascii.ply", "binary.ply", "a.las")
BINS = ("3 float32.bin", "6 float32.bin", "4 float64.bin", "NCLT.bin", "Ouster.bin")
INSERTS = (
    st.binary(max_size=6)
    | st.text("0123456789e-.,; \n#", max_size=9).map(str.encode)
    | st.sampled_from([b"999999999", b"-1", b"nan", b"1e999", b"\xff\xff\xff\x7f"])
)


@pytest.fixture(scope="module")
def scan_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("formats")
    for encoding in ("ascii", "binary", "binary_compressed"):
        PointCloud.from_xyzi_points(POINTS).save(folder / f"{encoding}.pcd", Encoding(encoding))
    names = "".join(f"property float {name}\n" for name in ("x", "y", "z", "intensity"))
    text = "".join(f"{x:.2f} {y:.2f} {z:.2f} {i:.0f}\n" for x, y, z, i in POINTS)
    write(folder / "ascii.ply", PLY.format("ascii", names) + text)
    write(
        folder / "binary.ply", PLY.format("binary_little_endian", names).encode() + POINTS.tobytes()
    )
    write_las(folder / "a.las", POINTS)
    write_las(folder / "a.laz", POINTS)
    for name in BINS:
        write(folder / name, BIN_LAYOUTS[name[:-4]](POINTS))
    for file in folder.iterdir():
        assert np.abs(read_scan(file) - POINTS)[:, :3].max() < 0.003
    return folder


@pytest.fixture(scope="module")
def saved_runs(tmp_path_factory):
    return {name: save(tmp_path_factory.mktemp(name), RUN)[0] for name, save in WRITERS.items()}


@contextmanager
def damaged(path, data, is_cut):
    whole = path.read_bytes()
    start = data.draw(st.integers(0, min(len(whole), 300)) | st.integers(0, len(whole)))
    rest = b"" if is_cut else data.draw(INSERTS) + whole[start + data.draw(st.integers(0, 9)) :]
    path.write_bytes(whole[:start] + rest)
    tracemalloc.start()
    try:
        yield
    except OptMapError as error:
        assert str(error) and "\n" not in str(error)
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        path.write_bytes(whole)
    assert peak < 100e6


@pytest.mark.parametrize("name", [*FORMATS, *BINS])
@settings(max_examples=30)
@given(is_cut=st.booleans(), data=st.data())
def test_a_damaged_scan(scan_files, name, is_cut, data):
    with damaged(scan_files / name, data, is_cut):
        points = read_scan(scan_files / name)
        assert points.shape[1:] == (4,)
        if is_cut and (name in FORMATS or len(points) > 200):  # A few points show no layout.
            assert len(points) == len(POINTS) or name in BINS
            assert np.abs(points - POINTS[: len(points)])[:, :3].max() < 0.003


def test_a_laz_that_claims_billions_of_chunks(scan_files, tmp_path):
    content = bytearray((scan_files / "a.laz").read_bytes())
    points_at = int.from_bytes(content[96:100], "little")
    content[int.from_bytes(content[points_at : points_at + 8], "little") + 7] = 255
    with pytest.raises(OptMapError, match="table of chunks"):
        read_scan(write(tmp_path / "a.laz", bytes(content)))


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=20)
@given(is_cut=st.booleans(), data=st.data())
def test_a_damaged_file_of_a_saved_run(saved_runs, name, is_cut, data):
    files = sorted(file for file in saved_runs[name].rglob("*") if file.is_file())
    side_files = [file for file in files if file.suffix not in (".bin", ".pcd")]
    file = data.draw(st.sampled_from(side_files or files) | st.sampled_from(files))
    with (
        damaged(file, data, is_cut),
        open_source(saved_runs[name], SourceOptions(), IngestSettings()) as source,
    ):
        reading = source.interpretations[0]
        stamps = np.array([cloud.stamp for cloud in reading.clouds])
        poses, found = trajectory_of(reading.poses).at(stamps)
        assert np.isfinite(poses).all()
        for place in np.flatnonzero(found) if is_cut else ():
            points = reading.clouds[place].read().points
            if len(points):
                _, truth, pose = RUN[round(float(points[0, 0] - POINTS[0, 0]))]
                assert np.abs(points - truth[: len(points)]).max() < 0.003
                # A cut within a file's very last number cannot be seen, and costs its decimals.
                assert np.abs(poses[place] - pose).max() < (0.3 if file in side_files else 1e-6)
