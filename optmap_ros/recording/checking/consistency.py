"""Noticing poses that are wrong throughout, as with a wrong mount: small steps hide that."""

from collections import Counter, deque
from statistics import median

import numpy as np

from optmap_ros.core.geometry import separation
from optmap_ros.matching.agreement import Backdrop, Sketch
from optmap_ros.recording.checking import diagnosis, extrinsic, remedies
from optmap_ros.recording.checking.diagnosis import BASELINE, BASELINE_LEVER, Sketched
from optmap_ros.recording.checking.track import SHARP, Score
from optmap_ros.recording.scan import Scan
from optmap_ros.store.doubts import Doubt

_FIRST_PAIRS = 10  # Pairs that are all diagnosed. A judgement.
_ROUTINE = 30  # Then one in so many is, and any that scores poorly. A judgement.
_WRONG = 0.45  # Of those routine pairs fail, under wrong poses. Holds ×0.7 to ×2.
_CONVINCING = 0.7  # Of them pass, under right ones. Holds ×0.5 to ×1.4.
_SLIPPING = 4  # Failures in a row that mark a stretch. A judgement.
_TO_ACQUIT = 8  # Sharp passes in a row that lift the verdict. A judgement.
_SHARPEST, _LATEST = 8, 4  # The pairs from which the mount is estimated, as time allows.
_LEAST_TURNING = 0.02  # Square radians, summed over them, that are news. A judgement.
_GROWTH = (3.0, 1.2)  # Of that sum, for another estimate and for the last. A long run pays little.
_CAUSE = "the scans disagree with each other under their poses: "


class _Spacing:
    """Pairs each scan that is a baseline from the last such one with that one."""

    last: Sketched | None = None

    def pair(self, scan: Scan, sketch: Sketch) -> tuple[Sketched, Sketched] | None:
        if (last := self.last) and separation(scan.pose, last[0].pose, BASELINE_LEVER) < BASELINE:
            return None
        self.last = new = (scan._replace(points=sketch.points, motion=None), sketch)
        return (last, new) if last and diagnosis.are_comparable(last, new) else None


class _MountMonitor:
    """Keeps the pairs that tell most about the mount, and estimates it as they grow."""

    def __init__(self) -> None:
        self.advice, self.spacing = "", _Spacing()
        self._pairs: list[extrinsic.Pair] = []
        self._tried = (0.0, False)  # Their turning, and whether there was a fault, at the last try.

    def take(self, scan: Scan, sketch: Sketch) -> bool:
        if pair := self.spacing.pair(scan, sketch):
            self._pairs.append(extrinsic.Pair(*pair))
            older = sorted(self._pairs[:-_LATEST], key=lambda each: each.turn)
            self._pairs = older[-_SHARPEST:] + self._pairs[-_LATEST:]
        return bool(pair)

    def estimate(self, growth: float, has_fault: bool, name: str) -> None:
        turning = _LEAST_TURNING + sum(pair.turn**2 for pair in self._pairs)
        is_news = turning > growth * self._tried[0] or has_fault != self._tried[1]
        if is_news and len(self._pairs) > extrinsic.FEWEST_PAIRS:
            self._tried, may_be_far = (turning, has_fault), has_fault or bool(self.advice)
            self.advice = extrinsic.advice_on_mount(self._pairs, may_be_far, name)


class ConsistencyMonitor:
    """Of one sensor. Every few metres it asks whether another pose would fit clearly better."""

    def __init__(self, sensor: str, known_fault: str = "") -> None:
        self.name = ""  # For the advice, if there are several sensors.
        self._fault = known_fault  # Not empty while most pairs fail.
        self._sensor, self._is_settled = sensor, bool(known_fault)
        self._spacing, self._mount = _Spacing(), _MountMonitor()
        self._passed = deque[float](maxlen=51)  # Inlier ratios.
        self._routine = Counter[str]()  # The advice of the pairs that no suspicion chose.
        self._pairs = self._failures = self._passes = 0  # The last two are in a row.
        self._failed = (0, 0)  # The stamps round the latest failures.
        self._start, self._end = 2**63, 0

    @property
    def advice(self) -> str:
        """Not empty while the poses are held to be wrong throughout."""
        return self._mount.advice * remedies.yields_to_a_mount(self._fault) or self._fault

    def interrupt(self) -> None:
        """The poses have jumped, so no comparison may span this moment."""
        self._spacing.last = self._mount.spacing.last = None

    def take(self, scan: Scan, sketch: Sketch, is_suspect: bool) -> list[Doubt]:
        self._start, self._end, was_wrong = min(scan.stamp, self._start), scan.stamp, self.advice
        # Poses that are wrong throughout look like a string of jumps too.
        is_convinced = self._routine[""] > _CONVINCING * self._routine.total() and not was_wrong
        if is_explained := is_suspect and is_convinced:
            self._spacing.last = None
        elif not self._is_settled and (pair := self._spacing.pair(scan, sketch)):
            self._diagnose(*pair)
        if self._mount.take(scan, sketch):
            self._estimate_mount(_GROWTH[0])
        return [] if is_explained and not self.advice else self._doubts(was_wrong)

    def finish(self) -> list[Doubt]:
        """The last word on the mount, when no more scans come."""
        was_wrong = self.advice
        self._estimate_mount(_GROWTH[1])
        return self._doubts(was_wrong) if self.advice != was_wrong else []

    def _estimate_mount(self, growth: float) -> None:
        if remedies.yields_to_a_mount(self._fault):
            self._mount.estimate(growth, bool(self._fault), self.name)

    def _doubts(self, was_wrong: str) -> list[Doubt]:
        whole = Doubt(self._start, self._end, _CAUSE + self.advice, self._sensor)
        if self.advice:
            return [whole]
        slip = whole._replace(cause=_CAUSE + remedies.SLIPS)
        if was_wrong:  # Only its beginning was, if anything.
            beginning = [slip._replace(end=self._failed[1])] * (self._failed[1] > self._start)
            return [whole._replace(cause=""), *beginning]
        return [slip._replace(start=self._failed[0])] if self._failures >= _SLIPPING else []

    def _diagnose(self, last: Sketched, new: Sketched) -> None:
        earlier = Backdrop([(last[1], last[0].pose)])
        score = Score(*earlier.inlier_ratio_and_margin(new[1], new[0].pose))
        if np.isnan(score.inlier_ratio):
            return
        self._pairs += 1
        is_routine = self._pairs <= _FIRST_PAIRS or not self._pairs % _ROUTINE or bool(self._fault)
        is_odd = self._failures or not self._passed or score.is_poor(median(self._passed))
        advice = diagnosis.fault_between(last, new) if is_routine or is_odd else ""
        self._routine[advice] += is_routine
        if advice:
            self._failed = (self._failed[0] if self._failures else last[0].stamp, new[0].stamp)
            self._failures, self._passes = self._failures + 1, 0
        else:
            self._passed.append(score.inlier_ratio)
            self._failures, self._passes = 0, self._passes + (score.margin > SHARP)
        if self._fault and self._passes >= _TO_ACQUIT:
            self._routine = Counter({"": _TO_ACQUIT})
        if is_routine:
            self._fault = diagnosis.verdict(self._routine, 0.0 if self._fault else _WRONG)
