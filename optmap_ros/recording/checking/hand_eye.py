"""Hand-eye calibration: the mount X for which A X = X B, from a body's and its sensor's motions."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import compose, invert, pose_from_step, step_of

_NOISE = 0.03  # Metres: the error of a registered motion, which was 0.01 to 0.08 on the real runs.
_UNTOLD = 0.15  # Metres of standard deviation, beyond which an axis stays as given. A judgement.
_UNTOLD_TURN = 0.1  # The same in radians. A judgement.
_ITERATIONS, _NUDGE = 10, 1e-5
_PRIOR, _PINNED = 0.01, 10.0  # Metres of error for each metre or radian from the given mount.


class Motions(NamedTuple):
    of_body: Array  # A: n x 4 x 4.
    of_sensor: Array  # B.
    weights: Array  # n x 6 x 6, from a step to metres. Zero along what the scans do not pin.

    def errors(self, mount: Array) -> Array:
        """n x 6, in metres, for a mount or for each of several."""
        mounts = mount[..., None, :, :]
        left = invert(mounts @ self.of_sensor) @ self.of_body @ mounts
        steps = step_of(left.reshape(-1, 4, 4)).reshape(*left.shape[:-2], 6, 1)
        return (self.weights @ steps)[..., 0]

    def mirrored(self, mirror: Array) -> "Motions":
        signs = np.r_[-np.diag(mirror)[:3], np.diag(mirror)[:3]]  # A turn is an axial vector.
        return Motions(self.of_body, mirror @ self.of_sensor @ mirror, self.weights * signs)


def _first_guess(motions: Motions, given: Array) -> Array:
    """The turn that lines up the steps and the axes. On a straight route, up stays up."""
    of_body, of_sensor = (step_of(each).reshape(-1, 3) for each in motions[:2])
    weights = np.r_[np.tile([30.0, 1.0], len(of_body) // 2), _PRIOR]
    turn = Rotation.align_vectors([*of_body, given[:3, 2]], [*of_sensor, [0, 0, 1]], weights)[0]
    return compose(given[:3, 3], turn)


def _solved(motions: Motions, mount: Array, given: Array, prior: Array) -> tuple[Array, Array]:
    """Gauss-Newton under Cauchy's loss, for steps about the body's axes. Also their Hessian."""
    nudges = np.r_[np.zeros((1, 6)), _NUDGE * np.eye(6)]

    def moved(steps: Array) -> Array:
        mounts = pose_from_step(steps)
        mounts[..., :3, :3] = mounts[..., :3, :3] @ mount[:3, :3]
        mounts[..., :3, 3] += mount[:3, 3]
        return mounts

    for iteration in range(_ITERATIONS):
        errors = motions.errors(mounts := moved(nudges))
        sizes = np.linalg.norm(errors[0], axis=1, keepdims=True)
        # Wide at first, so that the turns, which alone show a lever arm, are not taken as outliers.
        errors /= np.hypot(1, sizes / max(2 * _NOISE, float(np.median(sizes)), 0.6**iteration))
        away = (mounts - given)[:, :3]
        rows = np.c_[errors.reshape(7, -1), _PRIOR * away[..., 2], prior * away[..., 3]]
        jacobian = (rows[1:] - rows[0]) / _NUDGE
        hessian = jacobian @ jacobian.T + _PRIOR**2 * np.eye(6)
        mount = moved(-np.linalg.solve(hessian, jacobian @ rows[0]))
    return mount, hessian


def calibrate(motions: Motions, given: Array) -> tuple[Array, Array]:
    """The mount, and which of its turns and shifts about the body's axes the route cannot tell.

    Those stay as given. A level route never tells the height, and a straight one no shift at all.
    """
    mount, hessian = _solved(motions, _first_guess(motions, given), given, np.full(3, _PRIOR))
    noise = max(
        np.median(np.linalg.norm(motions.errors(mount), axis=1)) / 2, _NOISE
    )  # Of one axis.
    deviations = noise * np.sqrt(np.diag(np.linalg.inv(hessian)))
    shown = np.r_[np.zeros(3), np.abs(mount - given)[:3, 3]] / 3  # A shift of three deviations.
    untold = deviations > np.maximum(np.repeat([_UNTOLD_TURN, _UNTOLD], 3), shown)
    if untold[3:].any():
        mount = _solved(motions, mount, given, np.where(untold[3:], _PINNED, _PRIOR))[0]
    return mount, untold
