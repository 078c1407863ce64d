"""Starts the recorder and the server. Every setting is an argument: see --show-args."""

from dataclasses import fields
from pathlib import Path

from ament_index_python import get_package_share_directory
from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch.substitutions import TextSubstitution
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from launch import LaunchContext, LaunchDescription
from optmap_ros.core.presets import PRESETS, Preset
from optmap_ros.core.settings import RecorderSettings, ServerSettings

CONFIG = Path(get_package_share_directory("optmap"), "config")
SETTINGS = {"recorder": RecorderSettings, "server": ServerSettings}
ARGUMENTS = {
    "namespace": ("optmap", "Of both nodes; one for each robot."),
    "config": (str(CONFIG / "optmap.yaml"), "A parameter file. Arguments override it."),
    "record": ("true", "false starts the server alone, on a finished store."),
    "rviz": ("false", "Start RViz 2."),
    "fixed_frame": ("", "RViz's fixed frame. Empty: the preset's, or odom."),
    "use_sim_time": ("", "Follow /clock."),
}


def is_true(text: str) -> bool:
    return text.lower() in ("true", "1", "yes", "on")


def nodes(context: LaunchContext) -> list[Node]:
    given = context.launch_configurations
    clock = {"use_sim_time": is_true(given["use_sim_time"])} if given["use_sim_time"] else {}
    namespace = "/" + given["namespace"].strip("/")
    started = []
    for name in SETTINGS if is_true(given["record"]) else ["server"]:
        overrides = {
            # Text stays text, even if it reads as a number or a list. The nodes check the rest.
            setting.name: ParameterValue(
                [TextSubstitution(text=given[setting.name])],
                value_type=str if isinstance(setting.default, str) else None,
            )
            for setting in fields(SETTINGS[name])
            if given[setting.name]
        }
        started.append(
            Node(
                package="optmap",
                executable=name,
                name=name,
                namespace=namespace,
                parameters=[str(Path(given["config"]).expanduser()), {**overrides, **clock}],
                output="screen",
                sigterm_timeout="30",  # Time to drain a full queue.
            )
        )
    if is_true(given["rviz"]):
        frame = given["fixed_frame"] or PRESETS.get(given["preset"], Preset()).frame
        topics = ("map", "poses", "markers", "changes")
        started.append(
            Node(
                package="rviz2",
                executable="rviz2",
                arguments=["-d", str(CONFIG / "optmap.rviz"), "-f", frame],
                remappings=[(f"/optmap/{t}", f"{namespace.rstrip('/')}/{t}") for t in topics],
                parameters=[clock],
            )
        )
    return started


def generate_launch_description() -> LaunchDescription:
    settings = {
        setting.name: ("", setting.metadata["help"])
        for kind in SETTINGS.values()
        for setting in fields(kind)
    }
    arguments = [
        DeclareLaunchArgument(name, default_value=default, description=text)
        for name, (default, text) in {**ARGUMENTS, **settings}.items()
    ]
    return LaunchDescription([*arguments, OpaqueFunction(function=nodes)])
