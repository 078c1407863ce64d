"""The tracker: scans and odometry in, the sensor's pose in the map and how sure it is out."""

from enum import Enum
from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import invert, separation
from optmap_ros.core.stamps import SECOND
from optmap_ros.localization import search
from optmap_ros.localization.belief import Belief, motion
from optmap_ros.localization.evidence import Hypothesis, Neighbourhood, follows
from optmap_ros.localization.keyframes import Keyframe, Window
from optmap_ros.localization.proposals import Gate
from optmap_ros.localization.reference import ReferenceMap
from optmap_ros.recording.scan import Scan

_REGISTERED = 1000  # Points.
_SURE = 0.6  # Metres of standard deviation, so that three of them stay under 2 m.
# A fit from the odometry's guess is taken at an overlap of at least, and a conflict of at most, one
# of these. Right ones conflicted up to 0.09 on the real runs. The second is for a map's edge.
_FOLLOWED = ((0.35, 0.15), (0.2, 0.03))
_FEWEST_INLIERS = 40
_STEP_ERROR = (np.radians(15), 1.0)  # Of the odometry between two scans, beyond its drift.
_UNSETTLED = np.radians(3)  # After a larger correction, the scan is registered once more.
_NEAR, _WIDEST = 4.0, 40.0  # Metres: the radii of the smallest gate and the largest.
_STOREY = 2.5  # Metres.
_HINT_RADIUS, _HINT_ANGLE = 8.0, np.radians(50)
_HINT_COVARIANCE = np.diag([0.1] * 3 + [0.3] * 3) ** 2
_UNKNOWN = np.diag([1.0] * 3 + [10.0] * 3) ** 2
_PROVEN_AFTER = 25.0  # Metres without a sign of a twin.
_TWIN_OVERLAP = 0.6  # A twin fits at least so well.
_ABRUPT = 0.015  # Of changes. Carried to a simulated twin floor, they rose by 0.025 to 0.07.
_OFF_THE_MAP = "too little of the scan is on the map"


class State(str, Enum):
    SEARCHING = "searching"
    TRACKING = "tracking"
    ODOMETRY = "on odometry alone"


class Estimate(NamedTuple):
    """In the map's frame. While searching there is no pose."""

    state: State
    cause: str = ""  # Why it is not tracking.
    pose: Array | None = None  # The sensor's.
    correction: Array | None = None  # From the odometry's frame to the map's.
    covariance: Array | None = None  # 6 x 6, of a turn about the sensor and a shift.
    overlap: float = 0.0
    conflict: float = 0.0


class _Pace:
    """Searches follow each other at once at first, and then after ever more metres or seconds."""

    def __init__(self) -> None:
        self.failures, self._last = 0, list[Keyframe]()

    def is_due(self, keyframe: Keyframe, metres: float, seconds: float) -> bool:
        share = min(self.failures / 10, 1) ** 2
        return all(
            not 0 <= keyframe.stamp - last.stamp < share * seconds * SECOND
            or separation(keyframe.odometry, last.odometry, 2.0) >= share * metres
            for last in self._last
        )

    def failed(self, keyframe: Keyframe) -> None:
        self.failures, self._last = self.failures + 1, [keyframe]


class _Hint(NamedTuple):
    pose: Array
    knows_height: bool


class Tracker:
    def __init__(self, reference: ReferenceMap) -> None:
        self._reference, self._to_level = reference, invert(reference.placement)
        self._source: object = None  # The odometry's run and frame.
        self._start_afresh("no scan has come")

    def _start_afresh(self, cause: str) -> None:
        self._belief: Belief | None = None
        self._fix: Hypothesis | None = None  # The last fit that was taken.
        self._hint: _Hint | None = None  # Until a fit confirms it.
        self._usual = (0.0, 0.0)  # The cost and the conflict of recent fits.
        self._clean_metres = 0.0
        self._previous: dict[str, Keyframe] = {}  # Of each sensor.
        self._window, self._nearby, self._everywhere = Window(), _Pace(), _Pace()
        self._cause = cause

    def set_pose(self, pose: Array, knows_height: bool = True) -> None:
        """The sensor at the next scan, to within a few metres and 45°. It replaces the belief."""
        self._start_afresh("the initial pose is not yet confirmed")
        self._hint, self._source = _Hint(self._to_level @ pose, knows_height), None

    def step(self, scan: Scan) -> Estimate:
        self._predict(scan)
        keyframe = self._keyframe(scan)
        if keyframe.is_bare:
            self._cause = "the scan shows too little that stands upright"
            return self._estimate(None)
        fix, previous = self._follow(keyframe), self._previous.get(scan.sensor)
        if not fix and previous and not follows(keyframe, previous):
            self._start_afresh("the odometry has jumped, or the robot was carried")
        if not fix:
            keyframe = self._keyframe(scan, is_known=False)
            fix = None if keyframe.is_bare else self._find(keyframe)
        self._previous[scan.sensor] = keyframe
        if fix:
            self._take(fix, keyframe)
        return self._estimate(fix)

    def _predict(self, scan: Scan) -> None:
        if self._source not in (None, (scan.run, scan.frame)):
            self._start_afresh("the odometry has restarted")
        self._source = scan.run, scan.frame
        if self._belief:
            self._belief = self._belief.moved(scan.pose)
        elif self._hint:
            self._belief = Belief(self._hint.pose, scan.pose, _HINT_COVARIANCE)

    def _keyframe(self, scan: Scan, is_known: bool = True) -> Keyframe:
        attitude, is_known = np.eye(3), is_known and bool(self._fix)
        if self._belief:
            attitude = self._belief.pose[:3, :3]
        elif scan.pose[2, 2] < np.cos(np.radians(30)) and self._everywhere.failures % 2 == 0:
            attitude = scan.pose[:3, :3]  # Either the sensor leans, or the odometry's frame does.
        return Keyframe(scan.stamp, scan.points, scan.pose, attitude, is_known)

    def _follow(self, keyframe: Keyframe) -> Hypothesis | None:
        """Registers the scan from where the odometry has led."""
        belief, last = self._belief, self._fix
        if not belief or not last or belief.deviations[1] > _SURE:  # A corridor leaves one free.
            return None
        near = last.neighbourhood
        if not near.serves(keyframe, belief.pose):
            near = Neighbourhood(self._reference, belief.pose[:3, 3], keyframe)
            self._fix = last._replace(neighbourhood=near)
        fit = near.fit(keyframe, belief.pose, 1.0, _REGISTERED)
        if motion(belief.pose, fit.pose)[0] > _UNSETTLED:
            fit = near.fit(keyframe, fit.pose, 1.0, _REGISTERED)
        is_fair = any(fit.overlap >= least and fit.conflict <= most for least, most in _FOLLOWED)
        if not is_fair or (motion(belief.pose, fit.pose) > _STEP_ERROR).any():
            is_on_map = fit.overlap >= _FOLLOWED[0][0]
            self._cause = "the scan contradicts the map" if is_on_map else _OFF_THE_MAP
        elif fit.inliers < _FEWEST_INLIERS or not fit.registration.information.any():
            self._cause = _OFF_THE_MAP
        elif belief.distance <= _SURE or belief.corrected(fit.registration).distance > _SURE:
            # Otherwise a corridor has ended, and only a search can tell where along it that is.
            return self._unless_rivalled(Hypothesis([fit], near), keyframe)
        return None

    def _unless_rivalled(self, fix: Hypothesis, keyframe: Keyframe) -> Hypothesis | None:
        """A robot that is carried to the next row or floor still fits there, only less well."""
        window, (cost, conflict) = self._window.ending_in(keyframe), self._usual
        now = fix.newest
        if now.overlap > _TWIN_OVERLAP and keyframe.is_indoors:
            fix = fix._replace(added=now.neighbourhood.added(window[:2], now.pose))
            if self._may_be_on_twin(now := fix.newest):
                self._cause = "the place differs from the map, and may only look alike"
                return None
        if now.cost < 2 * cost + 0.01 or now.changes < 1.5 * conflict + 0.004:
            return fix
        if now.overlap < 0.5:  # As at the map's edge. Any rival would be a match for it.
            self._cause = _OFF_THE_MAP
            return None
        gate = Gate(now.pose, _WIDEST / 2, np.pi, np.inf)
        if search.is_rivalled(now, search.hypotheses(self._reference, [keyframe], gate), keyframe):
            self._start_afresh("the fit has worsened, and another pose fits as well")
            return None
        self._usual = now.cost, now.changes
        return fix

    def _may_be_on_twin(self, now: Hypothesis) -> bool:
        """After some way without a sign of that, changes are forgiven, unless they come at once."""
        if self._fix and now.changes > self._fix.newest.changes + _ABRUPT:
            self._clean_metres = 0.0
        return self._clean_metres < _PROVEN_AFTER and search.may_be_twin(now, leniency=2)

    def _find(self, keyframe: Keyframe) -> Hypothesis | None:
        """Near the belief, if there is one, and now and then in the whole map."""
        window = self._window.ending_in(keyframe)
        if self._belief and self._nearby.is_due(keyframe, 2.0, 1.0):
            if found := (self._find_by_hint if self._hint else self._find_near)(window):
                return found
            self._nearby.failed(keyframe)
        # After a fix there is less hurry: the map comes into view well before the robot is on it.
        belief, pace = self._belief, (keyframe.radius / 3, 10.0) if self._fix else (5.0, 2.0)
        if not self._everywhere.is_due(keyframe, *pace) or (belief and self._nearby.failures < 3):
            return None
        finding = search.decide(search.hypotheses(self._reference, window, None), window, True)
        if not finding.best:
            self._everywhere.failed(keyframe)
            self._cause = self._cause if belief else finding.cause
        elif not belief or separation(finding.best.pose, belief.pose) > _NEAR:
            self._belief, self._clean_metres, self._hint = None, 0.0, None
        return finding.best

    def _find_near(self, window: list[Keyframe]) -> Hypothesis | None:
        belief = self._belief
        assert belief
        radius, height = min(_NEAR + 3 * belief.distance, _WIDEST), _STOREY + 3 * belief.distance
        gate = Gate(belief.pose, radius, 3 * belief.angle + 1.5 * _STEP_ERROR[0], height)
        fears_twins = self._clean_metres < _PROVEN_AFTER or height > 2 * _STOREY
        found, is_close = search.hypotheses(self._reference, window, gate), radius < 2 * _NEAR
        is_expected = is_close or len(window) >= search.ENOUGH_KEYFRAMES
        best, cause = search.decide(found, window, fears_twins, is_expected)
        if not best and cause != search.NO_FIT:
            self._cause = cause
        # So small a gate may hide the rivals.
        return self._unless_rivalled(best, window[0]) if best and is_close else best

    def _find_by_hint(self, window: list[Keyframe]) -> Hypothesis | None:
        belief = self._belief
        assert belief and self._hint
        radius = min(_HINT_RADIUS + 3 * belief.distance, _WIDEST)
        gate = Gate(belief.pose, radius, _HINT_ANGLE, np.inf)
        found = search.hypotheses(self._reference, window, gate, belief.pose)
        best, self._cause = search.decide_by_hint(found, belief.pose, self._hint.knows_height)
        if best and search.is_refuted(best, self._reference, window):
            self._start_afresh("another place fits much better than the initial pose")
            return None
        return best

    def _take(self, fix: Hypothesis, keyframe: Keyframe) -> None:
        belief = self._belief or Belief(fix.pose, keyframe.odometry, _UNKNOWN)
        now = np.array([fix.newest.cost, fix.newest.changes])
        if self._fix and self._belief and not self._nearby.failures:
            self._clean_metres += motion(self._fix.pose, fix.pose)[1]
            # It rises slowly, so that a fit that worsens over many scans is noticed too.
            now = self._usual + np.where(now < self._usual, 0.2, 0.03) * (now - self._usual)
        if self._hint:  # The user has said which twin it is.
            self._clean_metres, self._hint = _PROVEN_AFTER, None
        self._belief, self._fix = belief.corrected(fix.fits[0].registration), fix
        self._usual, self._nearby, self._everywhere = tuple(now.tolist()), _Pace(), _Pace()
        self._cause = "the position has not been pinned for too long, as in a corridor"

    def _estimate(self, fix: Hypothesis | None) -> Estimate:
        if not (belief := self._belief):
            return Estimate(State.SEARCHING, self._cause)
        placement, is_tracking = self._reference.placement, fix and belief.distance <= _SURE
        axes = np.kron(np.eye(2), placement[:3, :3])
        return Estimate(
            State.TRACKING if is_tracking else State.ODOMETRY,
            "" if is_tracking else self._cause,
            placement @ belief.pose,
            placement @ belief.correction,
            axes @ belief.covariance @ axes.T,
            *((fix.fits[0].overlap, fix.fits[0].conflict) if fix else ()),
        )
