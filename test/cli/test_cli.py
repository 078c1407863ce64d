import json
import os
import shutil
import subprocess
import sys
import zipfile

import pytest
from matplotlib.image import imread

from optmap_ros.core.settings import METHOD_NAMES
from optmap_ros.sources.folders.scan_files import read_scan
from support.runs import ROOT, map_error, optmap, write_folder


def answer(*arguments):
    result = optmap(*arguments, "--json")
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def test_ingest_info_and_distill(tmp_path, scans):
    folder, store = write_folder(tmp_path / "run", scans[:30]), tmp_path / "l'été #1?"
    assert (
        answer("ingest", folder, "--store", store, "--poses", folder / "poses.txt")["stored"] == 30
    )
    summary = answer("info", store)
    assert summary["scans"] == 30 >= summary["reduced"] > 0 < summary["bytes"]
    outputs = ("-o", tmp_path / "map.pcd", "--preview", tmp_path / "map.png")
    limits = ("--ball", -5, 0, 0, 60, "--ball", 100, 0, 0, 9, "--window", 0, 1_700_000_002)
    result = answer("distill", store, "-k", 4, *limits, *outputs)
    assert result.keys() >= {"stamps", "points", "value", "select_ms", "load_ms"}
    points = read_scan(tmp_path / "map.pcd")
    assert len(points) == result["points"]
    assert map_error(points, scans, [stamp * 1e9 for stamp in result["stamps"]]) < 0.005
    assert imread(tmp_path / "map.png").std() > 0.1


def test_changes_of_a_run_against_itself(store):
    result = answer("changes", store, "--relative", "--before", 0, 1, "--after", 0, 1)
    assert result["appeared"] == result["disappeared"] == []


def test_evaluate_scores_every_method(store, tmp_path):
    ratios = answer("evaluate", store, "-k", 8, "--plot", tmp_path / "plot.png")["ratios"]
    assert list(ratios) == list(METHOD_NAMES)
    assert ratios["coverage"][0] > ratios["random"][0]
    assert imread(tmp_path / "plot.png").std() > 0.05


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("info nowhere", "does not exist"),
        ("distill STORE -k many", "not a valid integer"),
        ("distill STORE -k -1", "k must be"),
        ("distill STORE -k 3 -o map.txt", ".pcd or .ply"),
        ("distill STORE -k 3 --polygon 1,2,3", "pairs of numbers"),
        ("ingest nowhere --store new --max-pose-gap -1", "max_pose_gap must be a number from 0"),
    ],
)
def test_a_mistake_prints_one_line(store, tmp_path, arguments, cause):
    result = optmap(*arguments.replace("STORE", str(store)).split(), cwd=tmp_path)
    (line,) = result.stderr.splitlines()
    assert cause in line
    assert result.returncode != 0
    assert not result.stdout


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        ("--help", {"torch", "open3d", "numba", "rclpy"}),
        ("info STORE --verify", {"torch", "open3d", "numba", "rclpy"}),
        ("distill STORE -k 3", {"torch", "open3d", "rclpy"}),
    ],
)
def test_light_commands_import_no_heavy_library(store, arguments, unwanted):
    environment = {**os.environ, "PYTHONPROFILEIMPORTTIME": "1"}
    result = optmap(*arguments.replace("STORE", str(store)).split(), env=environment)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert result.returncode == 0
    assert "click" in imported
    assert not imported & unwanted


def test_the_wheel_holds_every_module_and_the_weights(tmp_path):
    for name in ("setup.py", "setup.cfg", "pyproject.toml", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    shutil.copytree(ROOT / "optmap_ros", tmp_path / "optmap_ros")
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--skip-dependency-check"]
    subprocess.run(build, cwd=tmp_path, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))) as wheel:
        held = set(wheel.namelist())
    modules = {str(path.relative_to(ROOT)) for path in ROOT.glob("optmap_ros/**/*.py")}
    assert held >= {*modules, "optmap_ros/descriptor/weights.safetensors"}
