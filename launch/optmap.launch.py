"""Starts the recorder and the server. Every setting is an argument: see --show-args."""

from functools import partial
from pathlib import Path

from ament_index_python import get_package_share_directory
from launch.actions import DeclareLaunchArgument, EmitEvent, LogInfo, OpaqueFunction
from launch.events import matches_action
from launch.events.process import ProcessExited, ShutdownProcess
from launch_ros.actions import Node

from launch import Action, LaunchContext, LaunchDescription
from optmap_ros.nodes.launching import LaunchPlan, launch_arguments

CONFIG = Path(get_package_share_directory("optmap"), "config")


def stop_if_refused(others: list[Node], end: ProcessExited, context: LaunchContext) -> list[Action]:
    """Only this file's nodes: a launch that includes it may be driving the robot."""
    if end.returncode <= 0 or context.is_shutdown:
        return []
    return [EmitEvent(event=ShutdownProcess(process_matcher=matches_action(n))) for n in others]


def nodes(context: LaunchContext) -> list[Action]:
    plan = LaunchPlan(context.launch_configurations)
    plan.refuse_second_recorder()
    readers = [Node(**plan.node_options("server"))]
    if plan.shows_rviz:
        readers.append(Node(**plan.rviz_options(CONFIG / "optmap.rviz")))
    actions = [*(LogInfo(msg=text) for text in plan.warnings()), *readers]
    if "recorder" in plan.nodes:
        on_exit = partial(stop_if_refused, readers)
        actions.append(Node(**plan.node_options("recorder"), on_exit=on_exit))
    return actions


def generate_launch_description() -> LaunchDescription:
    arguments = [
        DeclareLaunchArgument(name, default_value=default, description=text)
        for name, (default, text) in launch_arguments(CONFIG / "optmap.yaml").items()
    ]
    return LaunchDescription([*arguments, OpaqueFunction(function=nodes)])
