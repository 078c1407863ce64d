import shutil

import pytest

from support.ros import NodeProcess

pytest.importorskip("launch_ros", reason="launch_ros comes with a full ROS 2, not with its wheels")


def test_the_launch_file_starts_both_nodes_with_its_arguments(ros, tmp_path, scans):
    store = tmp_path / "2024 [run]"
    arguments = ["namespace:=rover", f"store:={store}", "min_free_mb:=1", "method:=coverage"]
    command = [shutil.which("ros2"), "launch", "optmap", "optmap.launch.py", *arguments]
    launch = NodeProcess(ros, command, "/rover/recorder")
    ros.odometry_node("/rover").play(scans[:20])
    launch.wait_for_counts(stored=20, store=store)
    reply = ros.distill("/rover", k=5)
    assert (len(reply.stamps), reply.method) == (5, "coverage")
    assert launch.stop() == 0 and launch.log.count("finished cleanly") == 2
