"""Estimating a sensor's whole mount from pairs of its scans, and trying it before advising it."""

import math
from collections.abc import Sequence
from functools import cache, cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import compose, invert, pose_from_step, step_of
from optmap_ros.core.sampling import spread
from optmap_ros.matching.agreement import Backdrop
from optmap_ros.matching.registration import Registration, register
from optmap_ros.matching.submap import Submap
from optmap_ros.recording.checking import remedies
from optmap_ros.recording.checking.diagnosis import BASELINE_LEVER, Sketched, with_ground
from optmap_ros.recording.checking.hand_eye import Motions, calibrate

MIRROR = np.diag([1.0, -1, 1, 1])
FEWEST_PAIRS = 5  # That a mount must put right. A judgement.
_POINTS, _SUBMAP_POINTS = 1500, 6000  # As many as there is time for.
_REACH = 1.0  # Metres that a first guess may be off: a lever arm of 2 m in the best turn.
_SAME_GUESS = 0.1  # Metres or radians, well within that reach.
_BEST_TURN = 0.5  # Radians. A lever arm shows in turns only, but a view of 70° must still overlap.
_WEAK = 0.01  # Of the information on shifts, at which a motion counts a half. A judgement.
_OFF = 0.05  # Metres by which a pair must be off to tell anything: about the real runs' median.
_NOISE = 0.33  # Tolerances: 0.2 m in streets, where a real run's turns are off by 0.1 to 0.19 m.
_LEFT = 0.4  # Of that error, which the mount may leave. A judgement.
_AS_WELL = 0.5  # Of the inliers that registering each pair gains, which it must gain. A judgement.
_LEAST_SHIFT = 0.25  # Metres from the given mount that are worth a warning. A judgement.
_LEAST_TURN = 0.045  # The same in radians. A judgement.
_SLIP = 0.1  # Of a step, by which an odometry may be off. A judgement.
# Sound real runs gain at most 0.014 of their inliers from a usual change, and 0.03 to 0.6 where the
# sensor sits 1 m ahead.
_ROUGH_GAIN = 0.025
_NO_INFORMATION = np.zeros((6, 6))
_AXES = ("roll", "pitch", "yaw", "x", "y", "z")


class Pair:
    """Two nearby scans of one sensor, and the best registration of the later on the earlier."""

    def __init__(self, earlier: Sketched, later: Sketched) -> None:
        self._earlier, self._later, self.scan = earlier[1], later[1], later[0]
        self.motion = invert(earlier[0].pose) @ later[0].pose
        turn = math.acos(min(max(self.motion.trace() / 2 - 1, -1), 1))
        self.turn = max(min(turn, 2 * _BEST_TURN - turn), 0)  # As far as it is of use.
        self.best = Registration(self.motion, 0.0, np.inf, _NO_INFORMATION)
        self.noise, self._guesses = _NOISE * later[1].tolerance, list[Array]()

    @cached_property
    def _points(self) -> Array:
        return spread(self._later.points, _POINTS)

    @cached_property
    def _submap(self) -> Submap:
        return Submap(spread(self._earlier.points, _SUBMAP_POINTS), None, self._later.tolerance)

    def under(self, changes: Array) -> Array:
        """The sensor's motion, were its poses multiplied by each change."""
        return invert(changes) @ self.motion @ changes

    def register(self, guess: Array) -> None:
        if all(np.abs(guess - known).max() > _SAME_GUESS for known in self._guesses):
            found = register(self._points, self._submap, guess, _REACH)
            self._guesses += [guess, found.pose]
            self.best = max(self.best, found, key=lambda each: each.inlier_ratio)

    def inlier_ratio(self, motion: Array) -> float:
        return float(self._submap.inliers(self._points, motion).mean())

    def rough_ratios(self, changes: Array) -> Array:
        backdrop = Backdrop([(self._earlier, np.eye(4))])
        return np.nan_to_num(backdrop.inlier_ratios(with_ground(self._later), self.under(changes)))

    @property
    def weights(self) -> Array:
        metres = np.diag(np.repeat([BASELINE_LEVER, 1.0], 3))
        information = np.linalg.inv(metres) @ self.best.information @ np.linalg.inv(metres)
        weak = (_WEAK * np.trace(information[3:, 3:]) + 1e-9) * np.eye(6)
        return np.linalg.solve(information + weak, information) @ metres


def _motions(pairs: Sequence[Pair], mount: Array) -> Motions:
    parts = ((pair.under(invert(mount)), pair.best.pose, pair.weights) for pair in pairs)
    return Motions(*map(np.array, zip(*parts, strict=True)))


def pose_errors(pairs: Sequence[Pair]) -> Array:
    """Metres between each pair's given motion and its registered one, where the scans pin it."""
    if not pairs:
        return np.empty(0)
    for pair in pairs:
        pair.register(pair.motion)
    return np.linalg.norm(_motions(pairs, np.eye(4)).errors(np.eye(4)), axis=1)


def steps_are_confirmed(pairs: Sequence[Pair]) -> bool:
    """Whether most pairs' surfaces pin the length of their step, and to about the given one."""
    confirmed = 0
    for pair, error in zip(pairs, pose_errors(pairs), strict=True):
        pinned = np.linalg.norm(pair.weights[3:, 3:] @ invert(pair.motion)[:3, 3])
        confirmed += max(error, _OFF) < _SLIP * pinned
    return confirmed > max(len(pairs) / 2, 2)


@cache
def _turns(drawn: int = 1000) -> Array:
    """The 24 that swap axes, and others about 15° apart; then all of them mirrored."""
    quaternions = np.random.default_rng(0).normal(size=(drawn, 4))
    quaternions = np.r_[Rotation.create_group("O").as_quat(), quaternions]
    turns = compose(np.zeros(3), Rotation.from_quat(quaternions))
    return np.r_[turns, turns @ MIRROR]


@cache
def _usual_changes() -> Array:
    """None, lever arms of up to 2 m, turns of 4° to 16°, and swapped or mirrored axes."""
    level = [(0, 0, 0, x, y, 0) for x, y in product((0, -0.5, 0.5, -1, 1, -2, 2), repeat=2)]
    others = np.diag([0.07, 0.07, 0.07, 0, 0, 0.5])[[0, 1, 2, 5]]
    steps = np.r_[level, np.kron([[-1], [1], [-2], [2], [-4], [4]], others)]
    return np.r_[pose_from_step(steps), _turns(0)]


def _search(pairs: Sequence[Pair]) -> None:
    """Register each from the turn that suits all of them best, and from its own best."""
    ratios = np.array([pair.rough_ratios(_turns()) for pair in pairs])
    for pair, own in zip(pairs, ratios, strict=True):
        for guess in pair.under(_turns()[[ratios.mean(axis=0).argmax(), own.argmax()]]):
            pair.register(guess)


class _Fit(NamedTuple):
    mount: Array
    untold: Array
    change: Array  # Of the sensor's poses, with the mirror if there is one.
    errors: Array  # Metres, for each pair.


def _fit(pairs: Sequence[Pair], given: Array, is_mirrored: bool) -> _Fit:
    motions = _motions(pairs, given).mirrored(MIRROR) if is_mirrored else _motions(pairs, given)
    mount, untold = calibrate(motions, given)
    change = invert(given) @ mount @ (MIRROR if is_mirrored else np.eye(4))
    return _Fit(mount, untold, change, np.linalg.norm(motions.errors(mount), axis=1))


def _is_material(mount: Array, given: Array) -> bool:
    turn, shift = np.linalg.norm(step_of(invert(given) @ mount).reshape(2, 3), axis=1)
    return bool(turn > _LEAST_TURN or shift > _LEAST_SHIFT)


def _makes_them_agree(pairs: Sequence[Pair], fit: _Fit) -> bool:
    before = pose_errors(pairs)
    is_off = np.maximum(before, fit.errors) > _OFF
    if (is_off & (fit.errors < _LEFT * before)).sum() < max(FEWEST_PAIRS, is_off.sum() / 2):
        return False
    ratios = [[p.inlier_ratio(m) for m in (p.motion, p.under(fit.change))] for p in pairs]
    given, fitted = np.mean(ratios, axis=0)
    return bool(
        fitted - given > _AS_WELL * abs(np.mean([p.best.inlier_ratio for p in pairs]) - given)
    )


def _flag(fit: _Fit, pairs: Sequence[Pair], name: str) -> str:
    linked = pairs[-1].scan.tf_mount
    mount = fit.mount if linked is None else invert(linked) @ fit.mount
    angles = Rotation.from_matrix(mount[:3, :3]).as_euler("xyz")
    numbers = " ".join(f"{value + 0:g}" for value in np.r_[mount[:3, 3].round(2), angles.round(3)])
    untold = " or ".join(np.compress(fit.untold, _AXES))
    remark = f" (the scans cannot tell its {untold})" * bool(untold)
    return f"--sensor-pose '{f'{name}: ' * bool(name)}{numbers}'{remark}"


def _seem_off(pairs: Sequence[Pair]) -> bool:
    """In a twentieth of an estimate's time: a usual change gains inliers, or two turns are off."""
    ratios = np.mean([pair.rough_ratios(_usual_changes()) for pair in pairs], axis=0)
    if ratios.max() > (1 + _ROUGH_GAIN) * ratios[0]:
        for pair in pairs:
            pair.register(pair.under(_usual_changes()[ratios.argmax()]))
        return True
    return all(pose_errors([p])[0] > max(p.noise, _LEAST_SHIFT * p.turn) for p in pairs[:-3:-1])


def advice_on_mount(pairs: Sequence[Pair], may_be_far: bool, name: str = "") -> str:
    """Empty unless another mount, or mirroring the scans, makes them agree clearly better.

    `may_be_far` adds a search over every turn. `name` is the sensor's, if there are several.
    """
    pairs = sorted(pairs, key=lambda pair: pair.turn)
    if len(pairs) < FEWEST_PAIRS or not (may_be_far or _seem_off(pairs)):
        return ""
    given, _ = pairs[-1].scan.mount, pose_errors(pairs)
    if may_be_far:
        _search(pairs)
    first = _fit(pairs, given, is_mirrored=False)
    if not (may_be_far or _is_material(first.mount, given)):
        return ""
    for change in (first.change, _fit(pairs, given, is_mirrored=True).change):
        for pair in pairs:
            pair.register(pair.under(change))
    proper, mirrored = (_fit(pairs, given, each) for each in (False, True))
    if not _is_material(proper.mount, given):
        return ""
    bound = max(min(np.median(proper.errors), np.median(mirrored.errors)) / _LEFT, _OFF)
    is_proper, is_mirrored = (
        np.median(fit.errors) < bound and _makes_them_agree(pairs, fit)
        for fit in (proper, mirrored)
    )
    also = f" {_flag(mirrored, pairs, name)}" * _is_material(mirrored.mount, given)
    negated = f"they agree with y negated, as by --point-scale '1 -1 1'{also}"
    if not is_proper:
        return f"{remedies.LEFT_HANDED}: {negated}" * bool(is_mirrored)
    # Mirrored in the plane of a level route, the scans of a sensor that is upside down agree too.
    is_either = is_mirrored and proper.change[2, 2] < 0.5 < mirrored.change[2, 2]
    other = f". If it is not upside down, the scans are left-handed: {negated}" * bool(is_either)
    return f"{remedies.MOUNT}: the scans agree with {_flag(proper, pairs, name)}{other}"
