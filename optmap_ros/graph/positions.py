"""Fitting a pose graph to measured positions, whose error is unknown and some of which are wild."""

from typing import NamedTuple

import numpy as np
from scipy.signal import fftconvolve

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import invert, pose_from_euler, pose_from_step
from optmap_ros.graph.solver import Anchors, Factors, solve

_SPREADS = np.array([1.0, 2.0])  # Horizontally and in height, as all satellites are overhead.
_LEAST_ERROR = 0.02 * _SPREADS  # Metres: that of RTK.
_MEDIANS = np.array([1.177, 0.674])  # Of a normal error's size in two dimensions, and in one.
_DOUBTFUL = np.array([9.2, 6.6])  # Chi-squares that a sound position passes once in a hundred.
_WILD = 0.25  # The weight below which a position counts as rejected.
_TIGHTENING = 9.0  # Of the variance, from one solution to the next.
_SETTLED = 1.3  # The ratio of two variances that are as good as equal.
_FLICKER = 0.002  # The share of the positions that may go on passing in and out of rejection.
_ROUNDS = 35
_AXES = [0, 0, 1]  # Of x, y and z: horizontal, or height.


class PositionFit(NamedTuple):
    poses: Array
    trust: Array  # From 0 to 1 for each position, horizontally and in height.
    error: Array  # The standard deviation of a good one on an axis, likewise, in metres.
    variance: Array  # As if their errors were independent, so larger the longer an error lasts.

    @property
    def kept(self) -> Array:
        return self.trust[:, 0] > _WILD


def _correlation_length(residuals: Array) -> float:
    """How many successive residuals are worth one: their integrated autocorrelation."""
    products = fftconvolve(residuals, residuals[::-1], axes=0)[len(residuals) - 1 :].sum(axis=1)
    lags = int(np.argmax(np.r_[products, 0] <= 0))
    return 2 * products[:lags].sum() / products[0] - 1 if lags else 1.0


def _floor(least: float) -> Array:
    return np.maximum(_LEAST_ERROR, least * _SPREADS) ** 2


def judged(poses: Array, positions: Anchors, least: float = 0.0) -> PositionFit:
    """What the residuals say of the positions, whose weights are relative and at most 1."""
    residuals = positions.residuals(poses) * np.sqrt(positions.weights)
    trust, error, variance = np.zeros((len(residuals), 2)), np.zeros(2), np.zeros(2)
    for part, axes in enumerate((slice(0, 2), slice(2, 3))):
        is_given = positions.weights[:, axes.start] > 0
        if not is_given.any():
            continue
        sizes = np.linalg.norm(own := residuals[is_given, axes], axis=1)
        error[part] = max(np.median(sizes) / _MEDIANS[part], _LEAST_ERROR[part])
        # Dynamic covariance scaling, as for loops.
        scale = np.minimum(2 / (1 + (sizes / error[part]) ** 2 / _DOUBTFUL[part]), 1)
        trust[is_given, part], own = scale**2, own * scale[:, None] ** 2
        variance[part] = np.mean(own**2) * _correlation_length(own)
    trust[:, 1] *= np.maximum(trust[:, 0], (positions.weights[:, 2] > 0).sum() == 1)
    variance = np.maximum(variance, _floor(least))
    # A filtered height wanders as smoothly as drift, so its residuals cannot show it to be better.
    return PositionFit(poses, trust, error, variance.clip(variance[0] * _SPREADS**2))


def _weighted(positions: Anchors, fit: PositionFit, variance: Array) -> Anchors:
    return positions._replace(weights=positions.weights * (fit.trust / variance)[:, _AXES])


def fit_rigidly(poses: Array, positions: Anchors, upright: Anchors, least: float) -> PositionFit:
    """Level poses, turned and shifted as one. `upright` holds them level where positions cannot."""
    own, measured = positions.predicted(poses), positions.measured
    # The start is a median over pairs far apart, which wild positions do not move.
    chords = [(p - np.roll(p, len(p) // 3, axis=0))[:, :2] @ [1, 1j] for p in (own, measured)]
    turns = np.exp(1j * np.angle(chords[1] * chords[0].conj()))
    turn = pose_from_euler([0, 0, 0], [0, 0, np.arctan2(*np.median([turns.imag, turns.real], 1))])
    offsets = measured - own @ turn[:3, :3].T
    given = (offsets[positions.weights[:, axis] > 0, axis] for axis in range(3))
    turn[:3, 3] = [np.median(each) if len(each) else 0.0 for each in given]
    fit, shape = judged(turn @ poses, positions, least), invert(poses[0]) @ poses
    for _ in range(5):
        anchors = _weighted(positions, fit, fit.variance).joined(upright)
        as_one = anchors._replace(
            nodes=0 * anchors.nodes, own=np.einsum("nij,nj->ni", shape[anchors.nodes], anchors.own)
        )
        fit = judged(solve(fit.poses[:1], Factors.none(), as_one) @ shape, positions, least)
    return fit


def refit(
    fit: PositionFit, factors: Factors, positions: Anchors, upright: Anchors, variance: Array
) -> PositionFit:
    poses = solve(fit.poses, factors, _weighted(positions, fit, variance).joined(upright))
    return judged(poses, positions)


def _unbiased(odometry: Factors, poses: Array) -> Factors:
    """Without the steady turn in each metre that these poses show it to have."""
    lengths = np.linalg.norm(odometry.measured[:, :3, 3], axis=1)[:, None]
    weights = lengths * np.einsum("nii->ni", odometry.information)
    rate = (weights * odometry.residuals(poses)).sum(0) / (weights * lengths + 1e-9).sum(0)
    bias = pose_from_step(lengths * rate * [1, 1, 1, 0, 0, 0])
    return odometry._replace(measured=odometry.measured @ bias)


def fit_flexibly(
    rigid: PositionFit,
    odometry: Factors,
    loops: Factors,
    positions: Anchors,
    upright: Anchors,
    least: float,
    has_bias: bool = False,
) -> tuple[PositionFit, Factors]:
    """With the least variance that the residuals bear out; and the factors that it used.

    A rigid fit's residuals may be drift or the positions' error. So the graph is first drawn to the
    positions, gradually, so that wild ones stand out before it can bend to them. If they are poor,
    the stiff odometry still leaves residuals, and the variance climbs back until it explains those.
    """
    fit, variance, floor, is_tightening = rigid, rigid.variance, _floor(least), True
    for _ in range(_ROUNDS):
        before = variance, fit.kept
        variance = np.maximum(variance / _TIGHTENING if is_tightening else fit.variance, floor)
        variance = np.minimum(variance, _TIGHTENING * before[0])  # So that the bias can follow.
        if is_tightening:  # So gently that a stretch which is still far off is drawn in too.
            fit = fit._replace(trust=np.sqrt(fit.trust))
        fit = refit(fit, odometry.joined(loops), positions, upright, variance)
        odometry = _unbiased(odometry, fit.poses) if has_bias else odometry
        is_settled = np.abs(np.log(variance / before[0])).max() < np.log(_SETTLED)
        if not is_tightening and is_settled and np.mean(before[1] != fit.kept) < _FLICKER:
            break
        is_tightening &= not is_settled
    return fit._replace(variance=variance), odometry.joined(loops)
