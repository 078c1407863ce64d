"""What the package asks of pip and rosdep. stock_machines.py has the real installs."""

import os
import shutil
import subprocess
import venv
import zipfile
from pathlib import Path
from xml.etree import ElementTree

import pip
import pytest
from packaging.version import Version

from support.machines import ROOT, floors


def test_rosdep_needs_only_keys_that_apt_has_on_both_ubuntus():
    manifest = ElementTree.parse(ROOT / "package.xml").getroot()
    keys = {entry.text for entry in manifest if entry.tag.endswith("depend")}
    libraries = {key for key in keys if "-" in key}  # ROS packages have no dash.
    assert libraries == {"python3-numpy", "python3-venv", "python3-yaml"}


def test_the_floors_exclude_versions_known_to_fail():
    assert Version(floors()["packaging"]) >= Version("24.2")  # Beside setuptools 77.
    assert not any("open3d" in package or package == "rosbags" for package in floors())


def write_wheel(index, package, version, requires=()):
    """An empty package, in a folder that serves as an index."""
    (index / package).mkdir(parents=True, exist_ok=True)
    name, info = f"{package}-{version}-py3-none-any.whl", f"{package}-{version}.dist-info"
    lines = ["Metadata-Version: 2.1", f"Name: {package}", f"Version: {version}"]
    with zipfile.ZipFile(index / package / name, "w") as wheel:
        wheel.writestr(f"{info}/METADATA", "\n".join([*lines, *requires, ""]))
        wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        wheel.writestr(f"{info}/RECORD", "")
    with open(index / package / "index.html", "a") as page:
        page.write(f'<a href="{name}">{name}</a>')


@pytest.mark.slow
@pytest.mark.parametrize(
    ("own", "torch_index", "expected"),
    [
        ([], "cpu", ["numpy-2.2", "torch-2.13.0+cpu"]),
        ([], "unreachable", ["numpy-2.2", "torch-2.13.0"]),
        ([("torch", "2.2.0a0+nv24")], "cpu", ["numpy-1.26", "torch-2.2.0a0+nv24"]),
        ([("torch", "1.8.1"), ("numpy", "1.21")], "cpu", ["numpy-1.26", "torch-2.13.0+cpu"]),
    ],
)
def test_which_torch_and_numpy_a_robot_gets(tmp_path, own, torch_index, expected):
    if torch_index == "unreachable" and os.uname().machine == "aarch64":
        expected = ["numpy-2.2", "torch-2.9.1"]
    for package in ["numpy 1.26", "numpy 2.2", "torch 2.9.1", "torch 2.13.0", "torch 2.14.0"]:
        write_wheel(tmp_path / "index", *package.split())
    needs = ["Requires-Dist: torch>=2.1", "Requires-Dist: numpy>=1.23"]
    write_wheel(tmp_path / "index", "job", "1", needs)
    write_wheel(tmp_path / "cpu", "torch", "2.13.0+cpu")
    venv.create(tmp_path / "venv", symlinks=True)
    (site,) = (tmp_path / "venv").glob("lib/*/site-packages")
    (site / "pip").symlink_to(Path(pip.__file__).parent)
    for package, version in own:
        write_wheel(tmp_path / "own", package, version)
        (wheel,) = (tmp_path / "own" / package).glob("*.whl")
        shutil.unpack_archive(wheel, site, "zip")
        (record,) = site.glob(f"{package}-*/RECORD")
        record.write_text("".join(f"{file},,\n" for file in record.parent.iterdir()))
    environment = {
        "PIP_CONFIG_FILE": os.devnull,
        "PIP_INDEX_URL": (tmp_path / "index").as_uri(),
        "TORCH_INDEX": (tmp_path / torch_index).as_uri(),
    }
    command = [tmp_path / "venv/bin/python", ROOT / "scripts/pip_install.py", "job"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert sorted(info.stem for info in site.glob("*.dist-info")) == ["job-1", *expected]
    assert ("CUDA" in done.stdout) == ("torch-2.13.0" in expected)
