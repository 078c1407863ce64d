"""The usual mistakes in giving poses, each as the change that undoes it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import invert, pose_from_euler, pose_from_vector

# A camera looks along z with y down, and a LiDAR along x with z up.
_LIDAR_IN_CAMERA = np.array([[0, -1, 0, 0], [0, 0, -1, 0], [1, 0, 0, 0], [0, 0, 0, 1.0]])


class Remedy(NamedTuple):
    advice: str
    sensor_pose: Callable[[Array, Array], Array]  # From the body's pose and the mount.


def in_lidar_axes(camera_poses: Array) -> Array:
    return invert(_LIDAR_IN_CAMERA) @ camera_poses @ _LIDAR_IN_CAMERA


def _reordered(order: list[int]) -> Callable[[Array, Array], Array]:
    """Reordering a quaternion is an affine map of its matrix, which is quicker than converting."""
    vectors = np.random.default_rng(0).normal(size=(40, 7))
    before, after = (pose_from_vector(v) for v in (vectors, vectors[:, [0, 1, 2, *order]]))
    change = np.linalg.lstsq(before.reshape(-1, 16), after.reshape(-1, 16), None)[0].round(6)
    return lambda body, mount: (body.reshape(-1, 16) @ change).reshape(body.shape) @ mount


def _turn(roll: float, pitch: float, yaw: float) -> tuple[Array, str]:
    angles = np.radians([roll, pitch, yaw])
    return pose_from_euler([0, 0, 0], angles), (
        "the sensor seems to be turned from the poses' frame; give its mount, which is roughly "
        "--sensor-pose '0 0 0 {:.3g} {:.3g} {:.3g}'".format(*angles)
    )


def _remounted(turn: Array, advice: str) -> Remedy:
    return Remedy(advice, lambda body, mount: body @ mount @ turn)


_LARGE_TURNS = [
    _turn(0, 0, 180),
    _turn(0, 0, 90),
    _turn(0, 0, -90),
    _turn(180, 0, 0),
    _turn(180, 0, 180),
]
TURNS = [
    *_LARGE_TURNS,
    *(_turn(*angle * axis) for angle in (15, -15, 35, -35) for axis in np.eye(3)),
]
_ORDER = "the quaternions' w seems to be at the other end; try --quaternion-order"
UNKNOWN = (
    "the likeliest causes are a sensor mounted away from the poses' frame (--sensor-pose), clocks "
    "that differ, or poses of another run"
)
SLIPS = "the odometry slips there; `optmap correct` takes better poses"
DIVERGED = (
    "the poses jump or run off where the scans do not, as when the odometry diverges; "
    "`optmap correct` takes better poses"
)
OTHER_FRAME = (
    "the added scans are in another frame than those already stored, as when the odometry has "
    "restarted; give them a store of their own, without append"
)
WORLD_POINTS = "the points seem to be in the world already; try --cloud-frame world"
SENSOR_POINTS = "the points seem to be in the sensor's frame; try --cloud-frame sensor"
NO_MOUNT = Remedy(
    "the poses seem to be the sensor's own; try --sensor-pose '0 0 0 0 0 0'", lambda body, _: body
)
REMEDIES = (
    NO_MOUNT,
    *(_remounted(*turn) for turn in _LARGE_TURNS),
    Remedy(
        "the poses seem to be inverted: world to sensor", lambda body, mount: invert(body) @ mount
    ),
    Remedy("the poses seem to be a camera's; try --calib", lambda body, _: in_lidar_axes(body)),
    Remedy(_ORDER, _reordered([4, 5, 6, 3])),
    Remedy(_ORDER, _reordered([6, 3, 4, 5])),
)
