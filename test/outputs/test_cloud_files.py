import shutil
import subprocess

import numpy as np
import pytest

from optmap_ros.outputs.cloud_files import write_cloud
from optmap_ros.sources.field_columns import kept_fields
from optmap_ros.sources.pcd import read_pcd

COLOURS = [0xFF0000FF, 0xFFFF0000, 0xFF102030]


def three_points(coloured):
    points = np.arange(12, dtype=np.float32).reshape(3, 4)
    if coloured:
        points.view(np.uint32)[:, 3] = COLOURS
    return points


def test_a_ply_lists_its_colours_as_red_green_blue(tmp_path):
    write_cloud(tmp_path / "a.ply", three_points(True), np.zeros(3), coloured=True)
    header, body = (tmp_path / "a.ply").read_bytes().split(b"end_header\n")
    names = [line.split()[-1] for line in header.decode().splitlines() if "uchar" in line]
    assert names == ["red", "green", "blue", "alpha"]
    colours = np.frombuffer(body, np.uint8).reshape(3, 16)[:, 12:]
    assert colours.tolist() == [[0, 0, 255, 255], [255, 0, 0, 255], [16, 32, 48, 255]]


@pytest.mark.skipif(not shutil.which("pcl_ply2pcd"), reason="pcl-tools is not installed")
@pytest.mark.parametrize("coloured", [False, True])
@pytest.mark.parametrize("suffix", [".pcd", ".ply"])
def test_pcl_reads_what_was_written(tmp_path, suffix, coloured):
    points, ours, theirs = three_points(coloured), tmp_path / f"a{suffix}", tmp_path / "b.pcd"
    write_cloud(ours, points, np.array([500_000, 4_000_000, 0]), coloured=coloured)
    if suffix == ".ply":
        subprocess.run(["pcl_ply2pcd", ours, theirs], check=True)
    else:
        subprocess.run(["pcl_convert_pcd_ascii_binary", ours, theirs, "1"], check=True)
    columns = [column.view(np.uint32) for column in read_pcd(theirs).values()]
    assert np.array_equal(np.column_stack(columns), points.view(np.uint32))


@pytest.mark.skipif(not shutil.which("pcl_ply2pcd"), reason="pcl-tools is not installed")
def test_pcl_reads_colours_and_labels(tmp_path):
    fields = {
        "rgb": np.uint8([[255, 0, 1], [2, 200, 3], [0, 0, 9]]),
        "label": np.uint32([0, 7, 2**31]),
    }
    for name, tool, *flags in (("a.ply", "ply2pcd"), ("a.pcd", "convert_pcd_ascii_binary", "0")):
        write_cloud(tmp_path / name, three_points(False), np.zeros(3), fields=fields)
        subprocess.run([f"pcl_{tool}", tmp_path / name, tmp_path / "b.pcd", *flags], check=True)
        np.testing.assert_equal(kept_fields(read_pcd(tmp_path / "b.pcd"))[0], fields)
