import json
import os
import shutil
import sys

import pytest

from optmap_ros import Recording
from support.ros import PATIENCE, NodeProcess
from support.runs import ROOT

pytest.importorskip("launch_ros", reason="launch_ros comes with a full ROS 2, not with its wheels")
pytestmark = pytest.mark.slow


def launch(ros, *arguments, watched="/optmap/recorder"):
    command = [shutil.which("ros2"), "launch", ROOT / "launch" / "optmap.launch.py", *arguments]
    return NodeProcess(ros, command, watched)


def test_the_launch_file_starts_both_nodes_once(ros, tmp_path, scans, monkeypatch):
    monkeypatch.chdir(tmp_path)
    arguments = ["namespace:=rover", "store:=08", "min_free_mb:=1", "method:=coverage"]
    first = launch(ros, *arguments, watched="/rover/recorder")
    ros.odometry_node("/rover").play(scans[:20])
    first.wait_for_counts(stored=20, store=tmp_path / "08")
    second = launch(ros, *arguments)
    assert second.process.wait(PATIENCE) == 1
    assert "another process is writing" in second.log and "process started" not in second.log
    reply = ros.distill("/rover", k=5)
    assert (len(reply.stamps), reply.method) == (5, "coverage")
    assert first.stop() == 0 and first.log.count("finished cleanly") == 2


def test_a_refused_recorder_takes_its_server_along(ros):
    launched = launch(ros, "queue_mb:=many")
    launched.process.wait(PATIENCE)
    assert "queue_mb must be a number" in launched.log


def test_a_missing_config_starts_nothing(ros):
    launched = launch(ros, "config:=typo.yaml")
    assert launched.process.wait(PATIENCE) == 1
    assert "cannot read the config" in launched.log and "process started" not in launched.log


def test_rviz_is_given_the_stores_frame(ros, tmp_path, scans, monkeypatch):
    with Recording(tmp_path / "store") as recording:
        recording.require_frame("camera_init")
        recording.add(*scans[0])
    # RViz needs a screen, so a program that notes its arguments takes its place.
    prefix, heard = tmp_path / "prefix", tmp_path / "arguments.json"
    program = prefix / "lib/rviz2/rviz2"
    for file in (program, prefix / "share/ament_index/resource_index/packages/rviz2"):
        file.parent.mkdir(parents=True)
        file.touch(0o755)
    note = f"json.dump(sys.argv, open('{heard}', 'w'))"
    program.write_text(f"#!{sys.executable}\nimport json, sys\n{note}")
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(prefix), prepend=os.pathsep)
    launch(ros, f"store:={tmp_path / 'store'}", "record:=false", "rviz:=true")
    frame, arguments = ros.distill(k=1).frame_id, json.loads(heard.read_text())
    assert arguments[arguments.index("-f") + 1] == frame == "camera_init"
