"""What the trusted scans of a run have been like. No fixed threshold suits every sensor."""

import math
from collections import deque
from statistics import median
from typing import NamedTuple

from optmap_ros.matching.agreement import inlier_ratios
from optmap_ros.recording.checking.track import Observation


class SpeedLimit(NamedTuple):
    steps: float  # Of the run's own, in each period...
    slack: float  # ...and metres on top.


REACHABLE = SpeedLimit(1.5, 3.0)  # Where the sensor can have got to, unseen. Holds ×1 to ×2.
FAST = SpeedLimit(3, 0.8)  # A step that calls for a closer look. A judgement.
WILD = SpeedLimit(10, 5.0)  # A step that is a jump with no proof from the scans. A judgement.
UNHEARD = 3  # Steps that may go unheard after a reset. A judgement.
AGREES = 0.65  # Of the usual inlier ratio, on scans of an earlier time. A judgement.
_AT_ORIGIN = 0.5  # Metres, before those steps. A judgement.
_LONGEST_STEP = 5.0  # Metres that each of them counts for at most. A judgement.
_AT_REST = 0.7  # A moving sensor's inlier ratio over a resting one's. A judgement.
_FEWEST_KEYFRAMES = 3  # To tell the usual inlier ratio. A judgement.
_FEWEST_STEPS = 5  # To tell the usual step. A judgement.
_LANDMARKS, _LANDMARK_SPACING = 300, 2.0  # A bound on memory, and the metres between them at first.


class RunStatistics:
    def __init__(self, first: Observation) -> None:
        self._ratios, self._resting_ratios = deque[float](maxlen=101), deque[float](maxlen=11)
        self._steps, self._periods = deque[float](maxlen=101), deque[int](maxlen=21)
        self.inlier_ratio = 0.0  # The usual one, once it is known.
        self.step = math.inf  # Metres from one scan to the next: the upper quartile.
        self.begin_frame(first)

    def begin_frame(self, first: Observation) -> None:
        """The sensor and its pace stay the same."""
        self._landmarks, self._spacing, self.path = [first], _LANDMARK_SPACING, 0.0

    def learn(self, last: Observation, new: Observation, ratio: float, is_keyframe: bool) -> None:
        if not math.isnan(ratio):
            (self._ratios if is_keyframe else self._resting_ratios).append(ratio)
            if len(self._ratios) >= _FEWEST_KEYFRAMES:
                self.inlier_ratio = median(self._ratios)
            else:
                self.inlier_ratio = _AT_REST * median([*self._ratios, *self._resting_ratios])
        self._steps.append(new.metres_from(last))
        self.step = sorted(self._steps)[(len(self._steps) - 1) * 3 // 4]
        self._periods.append(abs(new.stamp - last.stamp))
        self.path += self._steps[-1]
        self.remember(new)

    def remember(self, current: Observation) -> None:
        if current.metres_from(self._landmarks[-1]) > self._spacing:
            self._landmarks.append(current)
        if len(self._landmarks) > _LANDMARKS:
            self._landmarks, self._spacing = self._landmarks[::2], 2 * self._spacing

    @property
    def are_known(self) -> bool:
        return len(self._steps) >= _FEWEST_STEPS

    def periods_between(self, first: int, second: int) -> float:
        return max(1.0, abs(second - first) / max(median(self._periods or [1]), 1))

    def exceeds(self, limit: SpeedLimit, start: Observation, end: Observation) -> bool:
        metres, pace = end.metres_from(start) - limit.slack, limit.steps * self.step
        return metres > 0 and metres > pace * self.periods_between(start.stamp, end.stamp)

    def is_at_origin(self, current: Observation) -> bool:
        radius = _AT_ORIGIN + UNHEARD * min(self.step, _LONGEST_STEP)
        return math.hypot(*current.position.tolist()) < radius

    def returns_to_origin(self, start: Observation, end: Observation) -> bool:
        return self.is_at_origin(end) and not self.is_at_origin(start)

    def recognises(self, current: Observation) -> bool:
        """Whether earlier scans from the place that its pose names agree with it."""
        nearest = sorted(self._landmarks, key=current.metres_from)[:5]
        others = [(landmark.sketch, landmark.pose) for landmark in nearest[::-1]]
        return (
            inlier_ratios(others, current.sketch, current.pose[None])[0]
            > AGREES * self.inlier_ratio
        )
