"""Noticing poses that are wrong throughout, as with a wrong mount: small steps hide that."""

from collections import Counter, deque
from collections.abc import Sequence
from statistics import median

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import invert, separation
from optmap_ros.core.stamps import SECOND
from optmap_ros.matching.agreement import Backdrop, Sketch, best_fit, shares, spread
from optmap_ros.recording.checking import remedies
from optmap_ros.recording.checking.track import Match, rides_a_lift
from optmap_ros.recording.scan import Scan
from optmap_ros.store.doubts import Doubt

BASELINE = 2.5  # Metres between the scans that are compared...
BASELINE_LEVER = 3.0  # ...where a radian of turning counts as this many.
_FIRST_AUDITS, _ROUTINE = 10, 30  # After the first, one in so many is in full.
_IN_A_ROW, _TO_ACQUIT = 4, 8


def with_ground(scan: Sketch) -> Sketch:
    """A mount that is pitched shows on the ground, not on the walls."""
    has_more = len(scan.probes) > 100
    return (
        scan._replace(probes=np.concatenate([scan.probes, spread(scan.points, 128)]))
        if has_more
        else scan
    )


def _fits_elsewhere(earlier: Sketch, scan: Sketch, motion: Array, also: Sequence[Array]) -> bool:
    """Whether a pose near `motion` or `also` lays a scan clearly better on an earlier one."""
    others, scan = [(earlier, np.eye(4))], with_ground(scan)
    (share,) = shares(others, scan, motion[None])
    for guess in (motion, *also):
        fit, fitted = best_fit(others, scan, [guess])
        given, found = (np.linalg.norm(pose[:3, 3]) for pose in (motion, fit))
        # In a corridor a scan fits the earlier one's place too. A wrong mount keeps distances.
        is_alias = share > 0.08 and abs(found - given) > 0.25 * given + 0.2
        is_elsewhere = separation(fit, motion) > 1.2 * scan.tolerance
        if fitted > max(share + 0.11, 1.2 * share) and is_elsewhere and not is_alias:
            return True
    return False


def _move_with_the_sensor(*pair: tuple[Scan, Sketch]) -> bool:
    """As points do that are in the world already, and not those of a corridor."""
    middles = [np.median(sketch.points, axis=0) for _, sketch in pair]
    places = [scan.pose[:3, 3] for scan, _ in pair]
    vectors = [middles[1] - middles[0], places[1] - places[0], middles[1] - places[1], middles[1]]
    shift, step, from_sensor, from_origin = np.linalg.norm(vectors, axis=1)
    return bool(shift > 0.3 * step and from_sensor < from_origin)


def are_comparable(earlier: tuple[Scan, Sketch], later: tuple[Scan, Sketch]) -> bool:
    (last, last_sketch), (scan, sketch) = earlier, later
    step = (scan.pose - last.pose)[:3, 3]
    # Out of each other's sight, two scans say nothing, unless no robot is that fast.
    metres, seconds = np.linalg.norm(step), abs(scan.stamp - last.stamp) / SECOND
    is_in_sight = metres < sketch.reach + BASELINE or metres > 300 * seconds
    return bool(
        is_in_sight and sketch.is_as_roomy_as(last_sketch) and not rides_a_lift(sketch, step)
    )


def verdict(audits: Counter[str], share: float) -> str:
    """The likeliest advice, if that share of the audits gave any."""
    faults = Counter({advice: count for advice, count in audits.items() if advice})
    if faults.total() < max(2, share * audits.total()):
        return ""
    named = Counter({advice: n for advice, n in faults.items() if advice != remedies.UNKNOWN})
    for advice, count in named.most_common(1):
        if 3 * count > faults.total():
            return advice
    return remedies.UNKNOWN


class Auditor:
    """Of one sensor. Every few metres it asks whether another pose would fit clearly better."""

    def __init__(self, sensor: str, known_fault: str = "") -> None:
        self.advice = known_fault  # While most audits fail.
        self._sensor, self._known_fault = sensor, known_fault
        self._last: tuple[Scan, Sketch] | None = None
        self._passed = deque[float](maxlen=51)
        self._faults = Counter[str]()  # Of the routine audits, which no suspicion chose.
        self._audits = self._in_a_row = self._failing_since = self._last_failure = (
            self._since_failure
        ) = 0
        self._start: int | None = None

    @property
    def is_convinced(self) -> bool:
        return self._faults[""] > 0.7 * self._faults.total() and not self.advice

    def interrupt(self) -> None:
        """The poses have jumped, so no comparison may span this moment."""
        self._last = None

    def take(self, scan: Scan, sketch: Sketch) -> list[Doubt]:
        self._start = scan.stamp if self._start is None else min(scan.stamp, self._start)
        was_failing = bool(self.advice)
        if not self._known_fault:
            self._audit_if_due(scan, sketch)
        if not (self.advice or was_failing or self._in_a_row):
            return []
        cause = "the scans disagree with each other under their poses: "
        slips = cause + "the odometry slips there; `optmap correct` takes better poses"
        whole = Doubt(self._start, scan.stamp, cause + self.advice, self._sensor)
        if self.advice:
            return [whole]
        if was_failing:  # Only its beginning was wrong.
            return [whole._replace(cause=""), whole._replace(end=self._last_failure, cause=slips)]
        is_slipping = self._in_a_row >= _IN_A_ROW
        return [whole._replace(start=self._failing_since, cause=slips)] * is_slipping

    def _audit_if_due(self, scan: Scan, sketch: Sketch) -> None:
        last = self._last
        if not last or separation(scan.pose, last[0].pose, BASELINE_LEVER) >= BASELINE:
            self._last = (scan._replace(points=sketch.points), sketch)
            if last:
                self._audit(last, self._last)

    def _audit(self, last: tuple[Scan, Sketch], new: tuple[Scan, Sketch]) -> None:
        match = Match(*Backdrop([(last[1], last[0].pose)]).share_and_lead(new[1], new[0].pose))
        if np.isnan(match.share) or not are_comparable(last, new):
            return
        self._audits += 1
        is_routine = (
            self._audits <= _FIRST_AUDITS or not self._audits % _ROUTINE or bool(self.advice)
        )
        is_odd = self._in_a_row or not self._passed or match.is_poor(median(self._passed))
        advice = fault_between(last, new) if is_routine or is_odd else ""
        self._faults[advice] += is_routine
        self._failing_since = self._failing_since if self._in_a_row else last[0].stamp
        self._in_a_row = self._in_a_row + 1 if advice else 0
        self._since_failure = 0 if advice else self._since_failure + (match.lead > 0.06)
        if advice:
            self._last_failure = new[0].stamp
        else:
            self._passed.append(match.share)
        if self.advice and self._since_failure >= _TO_ACQUIT:
            self._faults = Counter({"": _TO_ACQUIT})
        if is_routine:
            self.advice = verdict(self._faults, 0.0 if self.advice else 0.45)


def fault_between(earlier: tuple[Scan, Sketch], later: tuple[Scan, Sketch]) -> str:
    """Advice, if the later scan clearly belongs elsewhere than its pose says."""
    (last, last_sketch), (scan, sketch) = earlier, later
    given = invert(last.pose) @ scan.pose
    bodies, mounts = np.array([last.body, scan.body]), np.array([last.mount, scan.mount])
    ends = np.array([remedy.sensor_pose(bodies, mounts) for remedy in remedies.REMEDIES])
    remedied = invert(ends[:, 0]) @ ends[:, 1]
    others = [(last_sketch, np.eye(4))]
    share, unmoved, *found = shares(
        others, with_ground(sketch), np.array([given, np.eye(4), *remedied])
    )
    best, enough = int(np.argmax(found)), max(share + 0.11, 1.2 * share)
    if unmoved > max(enough, found[best]) and _move_with_the_sensor(earlier, later):
        return remedies.WORLD_POINTS
    guesses = [remedied[best]] * bool(found[best] > share + 0.05) + [np.eye(4)] * bool(share < 0.3)
    if not _fits_elsewhere(last_sketch, sketch, given, guesses):
        return ""
    return remedies.REMEDIES[best].advice if found[best] > enough else remedies.UNKNOWN
