"""Saves that are killed, or that meet a full disk."""

import resource
import subprocess
import sys

import numpy as np
import pytest

from optmap_ros import OptMapError
from optmap_ros.core.files import new_file, new_folder
from optmap_ros.outputs.formats import write_points

SAVING = """
import sys, pathlib
from optmap_ros.core.files import new_file, new_folder
folder = pathlib.Path(sys.argv[1])
with new_file(folder / "map.pcd"), new_folder(folder / "tiles") as tiles:
    (tiles / "tile.pcd").touch()
    print(flush=True)
    sys.stdin.read()
"""


def test_the_next_save_clears_what_a_killed_one_left_and_spares_a_running_one(tmp_path):
    (tmp_path / ".optmap-mine.tmp").touch()
    command = [sys.executable, "-c", SAVING, tmp_path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as saving:
        saving.stdout.readline()
        with new_file(tmp_path / "first"):
            pass
        assert len(list(tmp_path.glob(".*"))) == 3
        saving.kill()
    with new_folder(tmp_path / "second"):
        pass
    assert {path.name for path in tmp_path.iterdir()} == {".optmap-mine.tmp", "first", "second"}


@pytest.mark.parametrize("suffix", [".laz", ".las", ".pcd", ".ply"])
def test_a_write_that_fails_is_named_and_keeps_the_old_file(tmp_path, suffix):
    points = np.random.default_rng(0).uniform(-50, 50, (120_000, 4)).astype(np.float32)
    (path := tmp_path / f"map{suffix}").write_text("old")
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(OptMapError, match=f"cannot write .*map{suffix}: File too large"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, usual[1]))
        try:
            write_points(path, points, np.zeros(3))
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]
