"""Installs as docs/install.md says, then does the main job outside the checkout.

These download gigabytes, so only `make install-test` and `make jazzy-test` collect them.
"""

import json
import os
import subprocess
import sys
from functools import cache

import numpy as np
import pytest

from optmap_ros.lab.simulation import scenarios
from optmap_ros.sources.pcd import read_pcd
from support.bags import new_bag
from support.machines import ROOT, UV, Machine, find_python, floors
from support.runs import map_error, write_folder

TORCH, TORCH_FOR_NUMPY_1 = "2.13.0", "2.1.0"


def humble(machine):
    """A colcon workspace, with the Python package from a git URL."""
    machine.give_packages(TORCH, "22.04")
    machine.give_ros()
    machine.make_venv()
    machine.use(f"""
        python3 src/optmap/scripts/pip_install.py git+file://{machine.source}
        rm -rf install build/optmap/ament_cmake_python
        colcon build --packages-select optmap""")
    machine.activate += f"; source {machine.folder}/install/setup.bash"


def jazzy(machine):
    """The README's way."""
    machine.give_packages(TORCH, "24.04")
    machine.give_ros()
    machine.run("make install", machine.source)
    machine.activate = f"source {machine.source}/scripts/env.sh"


def jetson(machine):
    """A checkout, beside a torch that was built for NumPy 1."""
    machine.give_packages(TORCH_FOR_NUMPY_1, "22.04")
    machine.make_venv()
    machine.use("rm -rf src/optmap/build; python3 src/optmap/scripts/pip_install.py src/optmap")


def lowest(machine):
    """A built wheel, with the lowest versions that setup.cfg allows."""
    pins = "\n".join(f"{package}=={version}" for package, version in floors().items())
    (machine.folder / "lowest.txt").write_text(pins)
    machine.give_packages(floors()["torch"])
    machine.make_venv()
    machine.use(f"""
        rm -rf dist; {sys.executable} -m build --installer uv --outdir dist src/optmap
        python3 src/optmap/scripts/pip_install.py dist/*.whl -c lowest.txt""")


PYTHONS = {humble: "3.10", jazzy: "3.12", jetson: "3.10", lowest: "3.10"}


def new_machine(name, version):
    python = find_python(version)
    assert python, f"this needs Python {version}, on the PATH or under pyenv"
    machine = Machine(name, python)
    machine.give_source()
    return machine


@cache
def installed(install):
    machine = new_machine(install.__name__, PYTHONS[install])
    install(machine)
    return machine


@pytest.fixture(scope="module")
def drive(scans):
    return scans[:30]


@pytest.fixture(scope="module")
def bag(drive, tmp_path_factory):
    """A bare .mcap, without its folder's metadata."""
    folder = tmp_path_factory.mktemp("bag") / "run"
    with new_bag(folder) as writer:
        for stamp, points, pose in drive:
            writer.odometry("/odom", stamp, pose)
            writer.cloud("/points", stamp, points)
    return next(folder.glob("*.mcap")).rename(folder.with_suffix(".mcap"))


def assert_true_map(path, drive, stamps):
    cloud = read_pcd(path)
    points = np.column_stack([cloud[axis] for axis in "xyz"])
    assert len(stamps) == 5 and len(points) > 5000
    assert map_error(points, drive, stamps) < 0.01


@pytest.mark.parametrize("install", PYTHONS)
def test_a_bag_becomes_a_map(install, bag, drive, tmp_path):
    machine = installed(install)
    # As in a container that runs as another user.
    homeless = "export HOME=/dev/null; unset XDG_CACHE_HOME XDG_CONFIG_HOME"
    done = machine.use(
        f"""{homeless}
        optmap ingest {bag} --store run.store > /dev/null
        optmap distill run.store -k 5 -o map.pcd --preview map.png --json""",
        tmp_path,
    )
    assert "warning" not in done.stderr.lower(), done.stderr
    stamps = [round(stamp * 1e9) for stamp in json.loads(done.stdout)["stamps"]]
    assert_true_map(tmp_path / "map.pcd", drive, stamps)
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("install", PYTHONS)
def test_every_module_loads_without_open3d_or_a_new_torch(install, tmp_path):
    machine = installed(install)
    code = """
import importlib.util, pkgutil, numpy, optmap_ros, torch
assert not importlib.util.find_spec("open3d")
assert "/own/" in torch.__file__ and torch.from_numpy(numpy.ones(1)).numpy() == 1
for module in pkgutil.walk_packages(optmap_ros.__path__, "optmap_ros."):
    if ".nodes." not in module.name:
        importlib.import_module(module.name)"""
    machine.use(f"python3 -c '{code}'", tmp_path)
    assert machine.version("numpy").startswith("1.")


@pytest.mark.parametrize("install", [humble, jazzy])
def test_the_nodes_record_and_serve(install, bag, drive, tmp_path):
    job = f"PYTHONPATH=$PYTHONPATH:{ROOT}/test python3 {ROOT}/test/install/node_job.py"
    done = installed(install).use(f"{job} {bag} {len(drive)}", tmp_path)
    assert_true_map(tmp_path / "map.pcd", drive, list(map(int, done.stdout.split())))


def test_changes_align_on_humble(tmp_path):
    for number, run in enumerate(scenarios.junction(1.0, (0.2, -0.15, 0.12))):
        write_folder(tmp_path / str(number), list(run.scans())[::2])
    done = installed(humble).use(
        """for run in 0 1; do optmap ingest $run --store $run.store > /dev/null; done
        optmap changes 0.store 1.store --align --json""",
        tmp_path,
    )
    assert len(json.loads(done.stdout)["disappeared"]) == len(scenarios.CASES)


@pytest.mark.parametrize("version", ["3.10", "3.12"])
def test_the_pins_of_make_setup_resolve(version):
    lists = "setup.cfg requirements/development.txt requirements/ros-wheels.txt"
    options = f"-c requirements/constraints.txt --all-extras --python-version {version}"
    subprocess.run(f"{UV} pip compile {lists} {options}", shell=True, cwd=ROOT, check=True)


def test_the_node_tests_pass_on_jazzy():
    machine = new_machine("jazzy-development", "3.12")
    machine.give_packages(TORCH, "24.04")
    machine.give_ros()
    tests = os.environ.get("NODE_TESTS", "test/nodes test/release")
    machine.run(f"make test ARGS='{tests}'", machine.source, shown=True)
