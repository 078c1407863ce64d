import subprocess
import sys
from contextlib import closing

import pytest
import rclpy

from optmap_ros import OptMapError, Recording
from optmap_ros.core.settings import RecorderSettings
from optmap_ros.distillation.distiller import Distiller
from optmap_ros.nodes.launching import LaunchPlan, launch_arguments
from optmap_ros.nodes.runtime import optmap_home
from optmap_ros.recording.runs import LiveRuns
from support.runs import ROOT


@pytest.fixture(autouse=True)
def ros_home(tmp_path, monkeypatch):
    monkeypatch.setenv("ROS_HOME", str(tmp_path / "ros"))


def plan(**given):
    arguments = launch_arguments(ROOT / "config" / "optmap.yaml")
    defaults = {name: default for name, (default, _) in arguments.items()}
    return LaunchPlan(defaults | {name: str(value) for name, value in given.items()})


def config(folder, text):
    (folder / "config.yaml").write_text(text)
    return folder / "config.yaml"


def store_in(frame, folder, scans):
    with Recording(folder) as recording:
        recording.require_frame(frame)
        recording.add(*scans[0])
    return folder


def parameters_read_by_rcl(ros, file):
    arguments = ["--ros-args", "--params-file", file]
    node = rclpy.create_node(
        "recorder",
        namespace="/optmap",
        context=ros.node.context,
        cli_args=arguments,
        automatically_declare_parameters_from_overrides=True,
    )
    values = {name: value.value for name, value in node.get_parameters_by_prefix("").items()}
    node.destroy_node()
    return values


def test_text_reaches_the_node_as_text(ros):
    for text in ("08", "1e3", "0x1F", "y", "nan", "true", "[a]", "a: b #", "'é\\n\"", "1 " * 60):
        file = plan(store=text).parameter_file("recorder")
        assert parameters_read_by_rcl(ros, file)["store"] == text


def test_arguments_override_the_config_with_their_own_types(ros, tmp_path):
    text = "/optmap/recorder: {ros__parameters: {queue_mb: 5, preset: dlio}}\n"
    text += "/**: {ros__parameters: {min_free_mb: 7}}"
    given = {"queue_mb": "2.5", "min_free_mb": "1e3", "append": "True", "use_sim_time": "1"}
    file = plan(config=config(tmp_path, text), **given).parameter_file("recorder")
    expected = {"queue_mb": 2.5, "min_free_mb": 1000, "append": True, "use_sim_time": True}
    assert parameters_read_by_rcl(ros, file).items() >= (expected | {"preset": "dlio"}).items()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (None, "cannot read the config .*typo.yaml: No such file"),
        ("a: [", "is not YAML"),
        ("preset: dlio", "no ros__parameters for /optmap/recorder or /optmap/server"),
        ("recorder: {ros__parameters: {preset: dlio}}", "no ros__parameters for"),
    ],
)
def test_a_config_that_would_do_nothing_is_refused(tmp_path, text, cause):
    with pytest.raises(OptMapError, match=cause):
        plan(config=config(tmp_path, text) if text else tmp_path / "typo.yaml")


def test_misspelt_names_and_flags_do_not_pass_unnoticed(tmp_path):
    assert list(plan(robot_description="other nodes'").warnings()) == []
    path = config(tmp_path, "/**: {ros__parameters: {cloud_topik: /a, wheel_base: 1}}")
    first, second = plan(config=path, stor="run").warnings()
    assert first.endswith("mean cloud_topic?") and second.endswith("mean store?")
    with pytest.raises(OptMapError, match="record must be true or false, not 'ture'"):
        plan(record="ture")


@pytest.mark.parametrize("frame", ["camera_init", ""])
def test_rviz_gets_the_frame_of_the_served_maps(tmp_path, scans, frame):
    store = store_in(frame, tmp_path / "store", scans)
    served = Distiller(store).catalog.frame
    assert plan(store=store, record="false", preset="kiss_icp").fixed_frame() == served != "odom"
    assert plan(store=store, record="false", fixed_frame="earth").fixed_frame() == "earth"


def test_rviz_follows_the_config_the_default_store_and_the_newest_run(tmp_path, scans):
    store = store_in("first", optmap_home() / "stores" / "fleet_rover", scans)
    store_in("second", store / "runs" / "0001_later", scans)
    assert plan(namespace="fleet/rover", record="false").fixed_frame() == "second"
    path = config(tmp_path, f"optmap: {{'*': {{ros__parameters: {{store: {store}}}}}}}")
    assert plan(config=path, record="false", follow="false").fixed_frame() == "first"
    assert plan(config=path, preset="fast_lio").fixed_frame() == "camera_init"
    assert plan(config=path, preset="fast_lio", append="true").fixed_frame() == "second"
    path = config(tmp_path, "/**/recorder: {ros__parameters: {preset: kiss_icp}}")
    assert (plan(config=path).fixed_frame(), plan().fixed_frame()) == ("odom_lidar", "odom")
    assert plan(preset="fast_lio", optimize="true").fixed_frame() == "map"
    assert plan(gnss_topic="/fix")._parameters("recorder")["gnss_topic"] == "/fix"


def test_rviz_gets_a_map_without_a_call():
    assert plan(rviz="true")._parameters("server")["auto_k"] == -1
    assert plan(rviz="true", auto_k=7)._parameters("server")["auto_k"] == 7
    assert not plan()._parameters("server").get("auto_k")


def test_every_topic_of_rviz_follows_the_namespace():
    remapped = dict(plan(namespace="rover").remappings(ROOT / "config" / "optmap.rviz"))
    for topic in ("map", "poses", "markers", "changes", "occupancy_grid"):
        assert remapped[f"/optmap/{topic}"] == f"/rover/{topic}"


def test_a_second_launch_is_refused_while_the_first_records(tmp_path):
    store = tmp_path / "store"
    plan(store=store).refuse_second_recorder()
    with closing(LiveRuns(store, lambda: RecorderSettings(store=str(store)))):
        plan(store=store, record="false").refuse_second_recorder()
        with pytest.raises(OptMapError, match="another process is writing"):
            plan(store=store).refuse_second_recorder()
    plan(store=store).refuse_second_recorder()


def test_launching_needs_nothing_from_the_virtual_environment():
    code = """
import sys, numpy, yaml
before = set(sys.modules)
import optmap_ros.nodes.launching
print(*{name.partition(".")[0] for name in set(sys.modules) - before} - sys.stdlib_module_names)"""
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert set(loaded) - {"numpy"} == {"optmap_ros"}
