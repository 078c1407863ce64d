"""How good a run's odometry is, measured by registering scans to those a few metres earlier."""

from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import invert, step_of
from optmap_ros.core.sampling import spread
from optmap_ros.graph.solver import Factors
from optmap_ros.optimization.keyframes import Keyframes

_BASELINE = 0.4  # Of a scan's typical range, so that the two still see the same things.
# Each pair is a turn in radians and a shift in metres.
_LEAST_NOISE = np.repeat([1e-4, 2e-3], 3)  # Per root metre: that of the best LiDAR odometry.
_UNMEASURED_NOISE = np.repeat([2e-3, 3e-2], 3)
# Per metre, on top of what is measured. KITTI's leading odometry drifts by half as much.
_LEAST_DRIFT = np.array([np.radians(0.005), 0.01])
_UNMEASURED_DRIFT = np.array([np.radians(0.05), 0.03])
_LOST = np.array([np.pi, 20.0])  # Across a suspect stretch, besides twice its length.
_SHORTEST_STEP = 0.5  # Metres. A turn on the spot is not free of error either.
_SAMPLES, _FEWEST_SAMPLES = 24, 4
_LEAST_OVERLAP = 0.5  # Below it, the registration may have failed and not the odometry.


class OdometryModel(NamedTuple):
    noise: Array = _UNMEASURED_NOISE  # A standard deviation on each of the six axes.
    drift: Array = _UNMEASURED_DRIFT  # The most by which it may run off.
    usual_conflict: float = 0.0  # Of neighbouring scans under its poses.

    @classmethod
    def measure(cls, keyframes: Keyframes, samples: int = _SAMPLES) -> "OdometryModel":
        errors, lengths, conflicts = [], [], []
        for node in spread(np.arange(3, len(keyframes)), samples).tolist():
            if not (view := keyframes.view(node)) or view.is_bare:
                continue
            earlier, pose = keyframes.beside(node, -_BASELINE * view.reach), keyframes.poses[node]
            place = keyframes.place(
                earlier, view, keyframes.poses[earlier], min(earlier + 1, node - 1)
            )
            if earlier == node or not place:
                continue
            conflicts.append(place.own_conflict())
            fit, overlap, *_ = place.verify(view, pose)
            if overlap > _LEAST_OVERLAP and not fit.is_degenerate:
                errors.append(step_of(invert(pose) @ fit.pose))
                lengths.append([max(keyframes.along[node] - keyframes.along[earlier], 1.0)])
        usual_conflict = float(np.median(conflicts or [0]))
        if len(errors) < _FEWEST_SAMPLES:
            return cls(usual_conflict=usual_conflict)

        def typical(values: Array) -> Array:
            """The RMS, with the largest tenth capped: those may be the registration's fault."""
            sizes = np.minimum(np.abs(values), np.quantile(np.abs(values), 0.9, axis=0))
            return np.sqrt(np.mean(sizes**2, axis=0))

        rates = np.divide(errors, lengths)
        # A bias adds up in full. Noise does not, but may hide a bias that changes along the run.
        drift = 2 * np.abs(np.median(rates, axis=0)) + typical(rates) / 2
        noise = np.maximum(typical(errors / np.sqrt(lengths)), _LEAST_NOISE)
        return cls(
            noise, _LEAST_DRIFT + np.linalg.norm(drift.reshape(2, 3), axis=1), usual_conflict
        )

    def bounds(self, keyframes: Keyframes) -> Array:
        """The most that each step may be off."""
        lengths = np.maximum(keyframes.lengths, _SHORTEST_STEP)[:, None]
        return np.where(keyframes.is_gap[:, None], _LOST + [0, 2] * lengths, self.drift * lengths)

    def factors(self, keyframes: Keyframes) -> Factors:
        lengths = np.maximum(keyframes.lengths, _SHORTEST_STEP)[:, None]
        lost = np.repeat(self.bounds(keyframes), 3, axis=1)
        variances = np.where(keyframes.is_gap[:, None], lost**2, self.noise**2 * lengths)
        return Factors(
            keyframes.first, keyframes.second, keyframes.steps, np.eye(6) / variances[:, None]
        )
