"""The tracker: scans and odometry in, the sensor's pose in the map and how sure it is out."""

from enum import Enum
from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import invert, separation, step_of
from optmap_ros.core.stamps import SECOND
from optmap_ros.localization import search
from optmap_ros.localization.belief import Belief
from optmap_ros.localization.evidence import Hypothesis, Neighbourhood, follows
from optmap_ros.localization.keyframes import Keyframe, Window
from optmap_ros.localization.proposals import Gate
from optmap_ros.localization.reference import ReferenceMap
from optmap_ros.recording.scan import Scan

_REGISTERED = 1000  # Points.
_SURE = 0.6  # Metres of standard deviation, so that three of them stay under 2 m.
_LEAST_OVERLAP, _MOST_CONFLICT = 0.35, 0.15
_STEP_ERROR = (np.radians(15), 1.0)  # Of the odometry between two scans, beyond its drift.
_NEAR, _WIDEST = 4.0, 40.0  # Metres: the radii of the smallest gate and the largest.
_STOREY = 2.5  # Metres.
_HINT = Gate(np.eye(4), 8.0, np.radians(50), np.inf)
_HINT_COVARIANCE = np.diag([0.1] * 3 + [0.3] * 3) ** 2
_UNKNOWN = np.diag([1.0] * 3 + [10.0] * 3) ** 2
_PROVEN_AFTER = 25.0  # Metres without a sign of a twin.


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


class Tracker:
    def __init__(self, reference: ReferenceMap) -> None:
        self._reference, self._to_level = reference, invert(reference.placement)
        self._source: object = None  # The odometry's run and frame.
        self._start_afresh("no scan has come")

    def _start_afresh(self, cause: str) -> None:
        self._belief: Belief | None = None
        self._fix: Hypothesis | None = None  # The last fit that was taken.
        self._usual = (0.0, 0.0)  # The cost and the conflict of recent fits.
        self._clean_metres = 0.0
        self._hint: tuple[Array, bool] | None = None  # Until the next scan.
        self._hinted: bool | None = None  # Until it is confirmed: whether it gave the height.
        self._previous: dict[str, Keyframe] = {}  # Of each sensor.
        self._window, self._nearby, self._everywhere = Window(), _Pace(), _Pace()
        self._cause = cause

    def set_pose(self, pose: Array, knows_height: bool = True) -> None:
        """The sensor at the next scan, to within a few metres and 45°. It overrides all else."""
        self._start_afresh("the initial pose is not yet confirmed")
        self._hint = self._to_level @ pose, knows_height

    def step(self, scan: Scan) -> Estimate:
        if self._source not in (None, (scan.run, scan.frame)) and not self._hint:
            self._start_afresh("the odometry has restarted")
        self._source = scan.run, scan.frame
        if self._hint:
            self._belief, self._hinted = (
                Belief(self._hint[0], scan.pose, _HINT_COVARIANCE),
                self._hint[1],
            )
            self._hint = None
        self._belief = self._belief and self._belief.moved(scan.pose)
        keyframe = self._keyframe(scan)
        if keyframe.is_bare:
            self._cause = "the scan shows too little that stands upright"
            return self._estimate(None)
        fix = self._follow(keyframe)
        previous = self._previous.get(scan.sensor)
        if not fix and previous and self._hinted is None and not follows(keyframe, previous):
            self._start_afresh(
                "the scans contradict the odometry: it jumped, or the robot was carried"
            )
        if not fix:
            keyframe = self._keyframe(scan, is_known=False)
            fix = None if keyframe.is_bare else self._find(keyframe)
        self._previous[scan.sensor] = keyframe
        if fix:
            self._take(fix, keyframe)
        return self._estimate(fix)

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
        if not belief or not last:
            return None
        is_sure = belief.distance <= _SURE
        if not is_sure and not last.fits[0].registration.is_degenerate:
            return None
        near = last.neighbourhood
        if not near.serves(keyframe, belief.pose):
            near = Neighbourhood(self._reference, belief.pose[:3, 3], keyframe)
            self._fix = last._replace(neighbourhood=near)
        fit = near.fit(keyframe, belief.pose, 1.0, _REGISTERED)
        moved = np.linalg.norm(step_of(invert(belief.pose) @ fit.pose).reshape(2, 3), axis=1)
        if fit.overlap < _LEAST_OVERLAP or not fit.registration.information.any():
            self._cause = "too little of the scan is on the map"
        elif fit.conflict > _MOST_CONFLICT or (moved > _STEP_ERROR).any():
            self._cause = "the scan contradicts the map"
        elif is_sure or fit.registration.is_degenerate:
            return self._unless_rivalled(Hypothesis([fit], near), keyframe)
        return None

    def _unless_rivalled(self, fix: Hypothesis, keyframe: Keyframe) -> Hypothesis | None:
        """A robot that is carried to the next row or floor still fits there, only less well."""
        window, (cost, conflict) = self._window.ending_in(keyframe), self._usual
        if self._clean_metres < _PROVEN_AFTER and fix.overlap > 0.6 and keyframe.is_indoors:
            added = fix.neighbourhood.added(window, fix.pose)
            if search.may_be_twin(fix._replace(added=added), leniency=2):
                self._start_afresh("the place differs from the map, and may only look alike")
                return None
        if fix.cost < 2 * cost + 0.01 or fix.changes < 1.5 * conflict + 0.004:
            return fix
        if fix.overlap < 0.5:  # As at the map's edge. Any rival would be a match for it.
            self._cause = "too little of the scan is on the map"
            return None
        gate = Gate(fix.pose, _WIDEST / 2, np.pi, np.inf)
        for rival in search.hypotheses(self._reference, [keyframe], gate):
            is_elsewhere = separation(rival.pose, fix.pose) > search.SAME_PLACE
            slides = rival.fits[0].registration.is_degenerate
            is_as_good = rival.cost < 1.3 * fix.cost and rival.overlap > 0.85 * fix.overlap
            if is_elsewhere and is_as_good and not slides:
                self._start_afresh("the fit has worsened, and another pose fits as well")
                return None
        self._usual = fix.cost, fix.changes
        return fix

    def _find(self, keyframe: Keyframe) -> Hypothesis | None:
        """Near the belief, if there is one, and now and then in the whole map."""
        window, belief = self._window.ending_in(keyframe), self._belief
        if belief and self._nearby.is_due(keyframe, 2.0, 1.0):
            finding = self._find_near(belief, window)
            if finding.best:
                return finding.best
            self._nearby.failed(keyframe)
            self._cause = finding.cause if finding.is_promising or not self._fix else self._cause
        # An odometry that has not failed makes it unlikely that the robot is anywhere else.
        is_due = self._everywhere.is_due(keyframe, *((50.0, 10.0) if self._fix else (5.0, 2.0)))
        if not is_due or (belief and self._nearby.failures < (3 if self._fix else 10)):
            return None
        finding = search.decide(search.hypotheses(self._reference, window, None), window, True)
        if not finding.best:
            self._everywhere.failed(keyframe)
            self._cause = self._cause if belief else finding.cause
        elif not belief or separation(finding.best.pose, belief.pose) > _NEAR:
            self._belief, self._clean_metres, self._hinted = None, 0.0, None
        return finding.best

    def _find_near(self, belief: Belief, window: list[Keyframe]) -> search.Finding:
        radius, angle = 3 * belief.distance, 3 * belief.angle
        if self._hinted is not None:
            gate = _HINT._replace(pose=belief.pose, radius=min(_HINT.radius + radius, _WIDEST))
            found = search.hypotheses(self._reference, window, gate, belief.pose)
            return search.decide_by_hint(found, belief.pose, self._hinted)
        radius, height = min(_NEAR + radius, _WIDEST), _STOREY + radius
        gate = Gate(belief.pose, radius, angle + 1.5 * _STEP_ERROR[0], height)
        fears_twins = self._clean_metres < _PROVEN_AFTER or height > 2 * _STOREY
        found = search.hypotheses(self._reference, window, gate)
        return search.decide(found, window, fears_twins, radius < 2 * _NEAR)

    def _take(self, fix: Hypothesis, keyframe: Keyframe) -> None:
        belief = self._belief or Belief(fix.pose, keyframe.odometry, _UNKNOWN)
        now = np.array([Hypothesis(fix.fits[:1], fix.neighbourhood).cost, fix.fits[0].conflict])
        if self._fix and self._belief and not self._nearby.failures:
            self._clean_metres += float(np.linalg.norm((fix.pose - self._fix.pose)[:3, 3]))
            # It rises slowly, so that a fit that worsens over many scans is noticed too.
            now = self._usual + np.where(now < self._usual, 0.2, 0.03) * (now - self._usual)
        if self._hinted is not None:
            self._clean_metres = _PROVEN_AFTER
        self._belief, self._fix = belief.corrected(fix.fits[0].registration), fix
        self._usual, self._hinted = tuple(now.tolist()), None
        self._nearby, self._everywhere = _Pace(), _Pace()
        self._cause = "the scan has not pinned the position for too long, as in a corridor"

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
