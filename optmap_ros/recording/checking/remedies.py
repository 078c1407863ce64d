"""The usual mistakes in giving poses, each as the change that undoes it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import invert, pose_from_euler, pose_from_vector
from optmap_ros.sources.poses.pose_interpretations import of_lidar


class Remedy(NamedTuple):
    advice: str
    sensor_pose: Callable[[Array, Array], Array]  # From the body's pose and the mount.


def yields_to_a_mount(advice: str) -> bool:
    """Whether a whole mount, estimated and tried, may take the place of this advice."""
    is_rough = advice in ("", UNKNOWN, TURNED, *OF_THE_POSES)
    return is_rough or advice.startswith((MOUNT, LEFT_HANDED))


def _reordered(order: list[int]) -> Callable[[Array, Array], Array]:
    """Reordering a quaternion is an affine map of its matrix, which is quicker than converting."""
    vectors = np.random.default_rng(0).normal(size=(40, 7))
    before, after = (pose_from_vector(v) for v in (vectors, vectors[:, [0, 1, 2, *order]]))
    change = np.linalg.lstsq(before.reshape(-1, 16), after.reshape(-1, 16), None)[0].round(6)
    return lambda body, mount: (body.reshape(-1, 16) @ change).reshape(body.shape) @ mount


def _turned(*half_turns: float) -> Remedy:
    turn = pose_from_euler([0, 0, 0], np.pi * np.array(half_turns))
    return Remedy(TURNED, lambda body, mount: body @ mount @ turn)


MOUNT = "the sensor's mount seems to be missing or wrong"
TURNED = f"{MOUNT} (--sensor-pose), or its scans are left-handed; no mount was found that fits"
LEFT_HANDED = "the scans seem to be left-handed, or the poses do"
_CAMERA = "the poses seem to be a camera's; try --calib"
CENTIMETRES = "the points seem to be in centimetres, as they agree once scaled to metres"
_ORDER = "the quaternions' w seems to be at the other end; try --quaternion-order"
_INVERTED = "the poses seem to be inverted: world to sensor"
OF_THE_POSES = (_INVERTED, _CAMERA, _ORDER)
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
    *(_turned(*turn) for turn in ((0, 0, 1), (0, 0, 0.5), (0, 0, -0.5), (1, 0, 0), (1, 0, 1))),
    Remedy(_INVERTED, lambda body, mount: invert(body) @ mount),
    Remedy(_CAMERA, lambda body, _: of_lidar(body)),
    Remedy(_ORDER, _reordered([4, 5, 6, 3])),
    Remedy(_ORDER, _reordered([6, 3, 4, 5])),
)
