"""Where the tracker takes the sensor to be, and how far the odometry may have drifted since."""

from dataclasses import dataclass, replace

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import LEVER, invert
from optmap_ros.matching.registration import Registration

# Standard deviations of a drift that grows in step with the motion, as a wrong wheel size does.
_SHIFT_A_METRE, _TURN_A_METRE, _TURN_A_RADIAN = 0.02, 3e-4, 0.01
_MEASURED_OVER = 10.0  # Metres of tracking, for one measurement of the odometry's own drift.
_MAP_ERROR = np.diag([0.002] * 3 + [0.03] * 3) ** 2  # Radians and metres that no fit can show.
_SCALE = np.array([LEVER] * 3 + [1.0] * 3)


def motion(before: Array, after: Array) -> Array:
    """Radians and metres between two poses."""
    chord = np.linalg.norm((after - before)[:3, :3]) / 8**0.5
    return np.array([2 * np.arcsin(min(chord, 1)), np.linalg.norm((after - before)[:3, 3])])


def _widened(covariance: Array, deviation: float) -> Array:
    """By an error that may be correlated with the one so far, so that deviations add."""
    variances, axes = np.linalg.eigh(covariance)
    return (axes * (np.sqrt(variances.clip(0)) + deviation) ** 2) @ axes.T


@dataclass(frozen=True)
class Belief:
    pose: Array  # The sensor in the map...
    odometry: Array  # ...and in the odometry's frame.
    covariance: Array  # 6 x 6, of a turn about the sensor and a shift, in the map's axes.
    drift: tuple[float, float] = (_TURN_A_METRE, _SHIFT_A_METRE)
    anchor: Array | None = None  # An earlier `correction`, from `travelled` metres ago.
    travelled: float = 0.0

    @property
    def correction(self) -> Array:
        """From the odometry's frame to the map's."""
        return self.pose @ invert(self.odometry)

    @property
    def angle(self) -> float:
        """The largest standard deviation of the attitude, in radians."""
        return float(np.linalg.eigvalsh(self.covariance[:3, :3])[-1] ** 0.5)

    @property
    def distance(self) -> float:
        """The same of the position, in metres."""
        return float(self.deviations[-1])

    @property
    def deviations(self) -> Array:
        """Of the position along its three main axes, ascending."""
        return np.linalg.eigvalsh(self.covariance[3:, 3:]).clip(0) ** 0.5

    def moved(self, odometry: Array) -> "Belief":
        pose = self.correction @ odometry
        turn, metres = motion(self.pose, pose)
        covariance = np.zeros((6, 6))
        turning = self.drift[0] * metres + _TURN_A_RADIAN * turn
        covariance[:3, :3] = _widened(self.covariance[:3, :3], turning)
        covariance[3:, 3:] = _widened(
            self.covariance[3:, 3:], (self.drift[1] + self.angle) * metres
        )
        travelled = self.travelled + metres
        return replace(
            self, pose=pose, odometry=odometry, covariance=covariance, travelled=travelled
        )

    def corrected(self, found: Registration) -> "Belief":
        """The scan decides the motions that it pins. The others keep their uncertainty."""
        axes = np.kron(np.eye(2), found.pose[:3, :3]) / _SCALE
        values, motions = np.linalg.eigh(axes @ found.information @ axes.T)
        is_pinned = values > 1e-9 * values[-1]
        pinned, free = motions[:, is_pinned], motions[:, ~is_pinned] @ motions[:, ~is_pinned].T
        scales = np.outer(_SCALE, _SCALE)
        held = pinned @ pinned.T
        covariance = (pinned / values[is_pinned]) @ pinned.T + held @ (_MAP_ERROR * scales) @ held
        covariance += free @ (self.covariance * scales) @ free
        return replace(self, pose=found.pose, covariance=covariance / scales)._with_drift_measured()

    def _with_drift_measured(self) -> "Belief":
        if self.anchor is not None and self.travelled < _MEASURED_OVER:
            return self
        drift = self.drift
        if self.anchor is not None:
            # A part of it is the noise of the two fits, and the error of one scan's own pose.
            measured = motion(self.pose, self.anchor @ self.odometry) / self.travelled / 3
            drift = tuple(np.maximum((measured + drift) / 2, Belief.drift).tolist())
        return replace(self, drift=drift, anchor=self.correction, travelled=0.0)
