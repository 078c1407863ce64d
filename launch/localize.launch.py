"""Starts the localizer beside a running odometry. Every setting is an argument: see --show-args."""

from pathlib import Path

from ament_index_python import get_package_share_directory
from launch.actions import DeclareLaunchArgument, LogInfo, OpaqueFunction
from launch_ros.actions import Node

from launch import Action, LaunchContext, LaunchDescription
from optmap_ros.nodes.launching import LocalizePlan, localize_arguments

RVIZ_CONFIG = Path(get_package_share_directory("optmap"), "config", "localize.rviz")


def nodes(context: LaunchContext) -> list[Action]:
    plan = LocalizePlan(context.launch_configurations)
    actions = [LogInfo(msg=text) for text in plan.warnings()]
    actions.append(Node(**plan.node_options("localizer")))
    if plan.shows_rviz:
        actions.append(Node(**plan.rviz_options(RVIZ_CONFIG)))
    return actions


def generate_launch_description() -> LaunchDescription:
    arguments = [
        DeclareLaunchArgument(name, default_value=default, description=text)
        for name, (default, text) in localize_arguments().items()
    ]
    return LaunchDescription([*arguments, OpaqueFunction(function=nodes)])
