"""Rigid poses as float64 4 x 4 matrices, singly or stacked."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError, RejectedScanError

if TYPE_CHECKING:
    from scipy.spatial.transform import Rotation

MAX_COORDINATE = 1e8  # Metres: beyond UTM and earth-centred frames.
LEVER = 10.0  # Metres: a typical range, at which a rotation is compared with a shift.


def _rotation() -> "type[Rotation]":
    """On first use: the recorder must subscribe before SciPy would have loaded."""
    from scipy.spatial.transform import Rotation

    return Rotation


def compose(positions: Array | Sequence[float], rotations: "Rotation") -> Array:
    matrices = rotations.as_matrix()
    poses = np.zeros((*matrices.shape[:-2], 4, 4))
    poses[..., :3, :3] = matrices
    poses[..., :3, 3] = positions
    poses[..., 3, 3] = 1.0
    return poses


def pose_from_vector(vector: Array | Sequence[float]) -> Array:
    """Poses from x y z qx qy qz qw. Raises RejectedScanError for one that is no pose."""
    values = np.array(vector, np.float64)
    if not (np.abs(values) < MAX_COORDINATE).all():
        raise RejectedScanError("bad_pose", "the pose holds NaN, infinity or a huge number")
    if (np.linalg.norm(values[..., 3:], axis=-1) < 1e-3).any():
        raise RejectedScanError("bad_pose", "the pose has a zero quaternion")
    return compose(values[..., :3], _rotation().from_quat(values[..., 3:]))


def pose_to_vector(poses: Array) -> Array:
    quaternions = _rotation().from_matrix(poses[..., :3, :3]).as_quat()
    return np.concatenate([poses[..., :3, 3], quaternions], axis=-1)


def pose_from_euler(position: Array | Sequence[float], angles: Array | Sequence[float]) -> Array:
    """Poses from roll, pitch and yaw in radians, about fixed axes as in ROS."""
    return compose(position, _rotation().from_euler("xyz", angles))


def pose_from_step(steps: Array) -> Array:
    """Poses from a rotation vector and a shift, as solvers give them."""
    return compose(steps[..., 3:], _rotation().from_rotvec(steps[..., :3]))


def step_of(poses: Array) -> Array:
    turns = _rotation().from_matrix(poses[..., :3, :3]).as_rotvec()
    return np.concatenate([turns, poses[..., :3, 3]], axis=-1)


def rigid(poses: Array) -> Array:
    """Exactly so. Rounding errors grow with each `invert` in a chain of estimates."""
    return pose_from_step(step_of(poses))


def parse_pose(text: str, name: str) -> Array:
    """A pose typed as 'x y z roll pitch yaw' or 'x y z qx qy qz qw'."""
    try:
        values = [float(word) for word in text.strip("[] ").replace(",", " ").split()]
        if len(values) == 7:
            return pose_from_vector(values)
        if len(values) == 6 and all(map(math.isfinite, values)):
            return pose_from_euler(values[:3], values[3:])
    except (ValueError, RejectedScanError):
        pass
    raise OptMapError(
        f"{name} must be 'x y z roll pitch yaw' (metres, radians) or 'x y z qx qy qz qw', "
        f"not {text!r}"
    )


def invert(poses: Array) -> Array:
    inverse = poses.copy()
    inverse[..., :3, :3] = np.swapaxes(poses[..., :3, :3], -1, -2)
    inverse[..., :3, 3:] = -inverse[..., :3, :3] @ poses[..., :3, 3:]
    return inverse


def blend(first: Array, second: Array, share: Array | float) -> Array:
    """The poses `share` of the way from first to second; a share above 1 extrapolates."""
    shares = np.asarray(share, np.float64)[..., None]
    start = _rotation().from_matrix(first[..., :3, :3])
    turn = (start.inv() * _rotation().from_matrix(second[..., :3, :3])).as_rotvec()
    positions = first[..., :3, 3] + shares * (second[..., :3, 3] - first[..., :3, 3])
    return compose(positions, start * _rotation().from_rotvec(shares * turn))


def separation(first: Array, second: Array, lever: float = LEVER) -> Array:
    """About how far, in metres, a point at a typical range moves between two poses."""
    if first.ndim == second.ndim == 2:  # Asked several times a scan, so without NumPy's overhead.
        (a, b, c, x), (d, e, f, y), (g, h, i, z) = (first - second)[:3].tolist()
        turn = math.hypot(a, b, c, d, e, f, g, h, i) / math.sqrt(2)
        return cast(Array, np.float64(math.hypot(x, y, z) + lever * turn))
    shift = np.linalg.norm(first[..., :3, 3] - second[..., :3, 3], axis=-1)
    chord = np.linalg.norm(first[..., :3, :3] - second[..., :3, :3], axis=(-2, -1))
    return shift + lever * chord / math.sqrt(2)


def transform(pose: Array, points: Array) -> Array:
    """The float64 xyz of points under a pose."""
    return points[:, :3].astype(np.float64) @ pose[:3, :3].T + pose[:3, 3]
