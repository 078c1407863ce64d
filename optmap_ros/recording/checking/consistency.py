"""Noticing poses that are wrong throughout, as with a wrong mount: small steps hide that."""

from collections import Counter, deque
from statistics import median

import numpy as np

from optmap_ros.core.geometry import separation
from optmap_ros.matching.agreement import Backdrop, Sketch
from optmap_ros.recording.checking import diagnosis, remedies
from optmap_ros.recording.checking.diagnosis import BASELINE, BASELINE_LEVER, Sketched
from optmap_ros.recording.checking.track import SHARP, Score
from optmap_ros.recording.scan import Scan
from optmap_ros.store.doubts import Doubt

_FIRST_PAIRS = 10  # Pairs that are all diagnosed.
_ROUTINE = 30  # Then one in so many is, and any that scores poorly.
_WRONG = 0.45  # Of those routine pairs fail, under wrong poses.
_CONVINCING = 0.7  # Of them pass, under right ones.
_SLIPPING = 4  # Failures in a row that mark a stretch.
_TO_ACQUIT = 8  # Sharp passes in a row that lift the verdict.
_CAUSE = "the scans disagree with each other under their poses: "


class ConsistencyMonitor:
    """Of one sensor. Every few metres it asks whether another pose would fit clearly better."""

    def __init__(self, sensor: str, known_fault: str = "") -> None:
        self.advice = known_fault  # Not empty while the poses are held to be wrong throughout.
        self._sensor, self._is_settled = sensor, bool(known_fault)
        self._last: Sketched | None = None
        self._passed = deque[float](maxlen=51)  # Inlier ratios.
        self._routine = Counter[str]()  # The advice of the pairs that no suspicion chose.
        self._pairs = self._failures = self._passes = 0  # The last two are in a row.
        self._failed = (0, 0)  # The stamps round the latest failures.
        self._start = 2**63

    @property
    def is_convinced(self) -> bool:
        return self._routine[""] > _CONVINCING * self._routine.total() and not self.advice

    def interrupt(self) -> None:
        """The poses have jumped, so no comparison may span this moment."""
        self._last = None

    def take(self, scan: Scan, sketch: Sketch) -> list[Doubt]:
        self._start, was_wrong, last = min(scan.stamp, self._start), self.advice, self._last
        if not last or separation(scan.pose, last[0].pose, BASELINE_LEVER) >= BASELINE:
            self._last = (scan._replace(points=sketch.points), sketch)
            if last and not self._is_settled:
                self._compare(last, self._last)
        if self.advice:
            return [Doubt(self._start, scan.stamp, _CAUSE + self.advice, self._sensor)]
        if was_wrong:  # Only its beginning was.
            slip = Doubt(self._start, self._failed[1], _CAUSE + remedies.SLIPS, self._sensor)
            return [slip._replace(end=scan.stamp, cause=""), slip]
        if self._failures >= _SLIPPING:
            return [Doubt(self._failed[0], scan.stamp, _CAUSE + remedies.SLIPS, self._sensor)]
        return []

    def _compare(self, last: Sketched, new: Sketched) -> None:
        score = Score(
            *Backdrop([(last[1], last[0].pose)]).inlier_ratio_and_margin(new[1], new[0].pose)
        )
        if np.isnan(score.inlier_ratio) or not diagnosis.are_comparable(last, new):
            return
        self._pairs += 1
        is_routine = self._pairs <= _FIRST_PAIRS or not self._pairs % _ROUTINE or bool(self.advice)
        is_odd = self._failures or not self._passed or score.is_poor(median(self._passed))
        advice = diagnosis.fault_between(last, new) if is_routine or is_odd else ""
        self._routine[advice] += is_routine
        if advice:
            self._failed = (self._failed[0] if self._failures else last[0].stamp, new[0].stamp)
            self._failures, self._passes = self._failures + 1, 0
        else:
            self._passed.append(score.inlier_ratio)
            self._failures, self._passes = 0, self._passes + (score.margin > SHARP)
        if self.advice and self._passes >= _TO_ACQUIT:
            self._routine = Counter({"": _TO_ACQUIT})
        if is_routine:
            self.advice = diagnosis.verdict(self._routine, 0.0 if self.advice else _WRONG)
