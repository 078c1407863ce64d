"""Build the named message packages, which the ROS wheels lack, into this virtual environment."""

import os
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

# For each package: the one that it depends on, and the fields of its messages.
PACKAGES = {
    "tf2_msgs": ("geometry_msgs", {"TFMessage": "geometry_msgs/TransformStamped[] transforms"}),
    "livox_ros_driver2": (
        "std_msgs",
        {
            "CustomPoint": "uint32 offset_time, float32 x, float32 y, float32 z, "
            "uint8 reflectivity, uint8 tag, uint8 line",
            "CustomMsg": "std_msgs/Header header, uint64 timebase, uint32 point_num, "
            "uint8 lidar_id, uint8[3] rsvd, CustomPoint[] points",
        },
    ),
}
MANIFEST = """<package format="3">
  <name>{name}</name>
  <version>0.0.0</version>
  <description>The messages of {name} that OptMap reads.</description>
  <maintainer email="optmap@example.invalid">The OptMap for ROS 2 developers</maintainer>
  <license>MIT</license>
  <buildtool_depend>ament_cmake</buildtool_depend>
  <depend>{dependency}</depend>
  <member_of_group>rosidl_interface_packages</member_of_group>
</package>
"""
PROJECT = """cmake_minimum_required(VERSION 3.16)
project({name})
find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package({dependency} REQUIRED)
rosidl_generate_interfaces({name} {files} DEPENDENCIES {dependency})
ament_package()
"""


def build(name: str, folder: Path) -> None:
    dependency, messages = PACKAGES[name]
    (folder / "msg").mkdir()
    for message, fields in messages.items():
        (folder / "msg" / f"{message}.msg").write_text(fields.replace(", ", "\n") + "\n")
    files = " ".join(f"msg/{message}.msg" for message in messages)
    blanks = {"name": name, "dependency": dependency, "files": files}
    (folder / "package.xml").write_text(MANIFEST.format(**blanks))
    (folder / "CMakeLists.txt").write_text(PROJECT.format(**blanks))
    options = [
        f"-DCMAKE_INSTALL_PREFIX={sys.prefix}",
        f"-DPython3_EXECUTABLE={sys.executable}",
        "-DBUILD_TESTING=OFF",
        "-DAMENT_CMAKE_ENVIRONMENT_GENERATION=OFF",
    ]
    environment = {**os.environ, "AMENT_PREFIX_PATH": sys.prefix, "CMAKE_PREFIX_PATH": sys.prefix}
    for arguments in (["-B", "build", *options], ["--build", "build", "-j2", "-t", "install"]):
        step = subprocess.run(
            ["cmake", *arguments], cwd=folder, env=environment, capture_output=True, text=True
        )
        if step.returncode:
            sys.exit(f"{step.stdout}{step.stderr}\n{name} did not build.")


if __name__ == "__main__":
    for package in sys.argv[1:]:
        if not find_spec(package):
            with tempfile.TemporaryDirectory() as scratch:
                build(package, Path(scratch))
