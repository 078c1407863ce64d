"""The usual mistakes in giving poses, each as the change that undoes it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import invert, pose_from_euler, pose_from_vector, pose_to_vector

# A camera looks along z with y down, and a LiDAR along x with z up.
_LIDAR_IN_CAMERA = np.array([[0, -1, 0, 0], [0, 0, -1, 0], [1, 0, 0, 0], [0, 0, 0, 1.0]])


class Remedy(NamedTuple):
    advice: str
    sensor_pose: Callable[[Array, Array], Array]  # From the body's pose and the mount.


def in_lidar_axes(camera_poses: Array) -> Array:
    return invert(_LIDAR_IN_CAMERA) @ camera_poses @ _LIDAR_IN_CAMERA


def _reordered(order: list[int]) -> Callable[[Array, Array], Array]:
    return lambda body, mount: pose_from_vector(pose_to_vector(body)[[0, 1, 2, *order]]) @ mount


def _turned(roll: float, yaw: float) -> Remedy:
    turn = pose_from_euler([0, 0, 0], np.radians([roll, 0, yaw]))
    how = f"upside down, {yaw:g}° about its axis," if roll else f"by about {yaw:g}°"
    return Remedy(
        f"the sensor seems to be mounted turned {how} from the poses' frame; give its mount, such "
        f"as --sensor-pose '0 0 0 {np.radians(roll):.3g} 0 {np.radians(yaw):.3g}'",
        lambda body, mount: body @ mount @ turn,
    )


_ORDER = "the quaternions' w seems to be at the other end; try --quaternion-order"
UNKNOWN = (
    "the likeliest causes are a sensor mounted away from the poses' frame (--sensor-pose), clocks "
    "that differ, or poses of another run"
)
WORLD_POINTS = "the points seem to be in the world already; try --cloud-frame world"
SENSOR_POINTS = "the points seem to be in the sensor's frame; try --cloud-frame sensor"
NO_MOUNT = Remedy(
    "the poses seem to be the sensor's own; try --sensor-pose '0 0 0 0 0 0'", lambda body, _: body
)
REMEDIES = (
    NO_MOUNT,
    *(_turned(0, yaw) for yaw in (180, 90, -90)),
    *(_turned(180, yaw) for yaw in (0, 180)),
    Remedy(
        "the poses seem to be inverted: world to sensor", lambda body, mount: invert(body) @ mount
    ),
    Remedy("the poses seem to be a camera's; try --calib", lambda body, _: in_lidar_axes(body)),
    Remedy(_ORDER, _reordered([4, 5, 6, 3])),
    Remedy(_ORDER, _reordered([6, 3, 4, 5])),
)
