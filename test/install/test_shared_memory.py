import os
import subprocess
import sys

import pytest

from support.ros import rclpy  # With its settings that keep the traffic on this machine.
from support.runs import ROOT

LARGE_CLOUD = 128 * 2048 * 24  # Bytes.
THREE_PARTICIPANTS = """
import pathlib, rclpy
contexts = [rclpy.Context() for _ in range(3)]
for context in contexts:
    rclpy.init(context=context)
nodes = [rclpy.create_node("node", context=context) for context in contexts]
print(*(file.stat().st_size for file in pathlib.Path("/dev/shm").iterdir()))
"""


def with_dockers_shared_memory(*command):
    mount = 'mount -t tmpfs -o size=64m shm /dev/shm && exec "$@"'
    profile = {"FASTRTPS_DEFAULT_PROFILES_FILE": str(ROOT / "config" / "fastdds.xml")}
    command = ["unshare", "--map-root-user", "--mount", "sh", "-c", mount, "sh", *command]
    return subprocess.run(command, env=os.environ | profile, capture_output=True, text=True)


@pytest.mark.slow
def test_the_odometry_and_both_nodes_get_their_segments_in_a_container():
    if "fastrtps" not in rclpy.utilities.get_rmw_implementation_identifier():
        pytest.skip("the profile is for Fast DDS")
    if with_dockers_shared_memory("true").returncode:
        pytest.skip("this user may not make a mount namespace")
    done = with_dockers_shared_memory(sys.executable, "-c", THREE_PARTICIPANTS)
    assert sum(int(size) > 2 * LARGE_CLOUD for size in done.stdout.split()) == 3, done.stderr
