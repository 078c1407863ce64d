"""The last few scans of one sensor, and what is usual for its run."""

import math
from collections import deque
from statistics import median
from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import invert, separation
from optmap_ros.matching.agreement import Backdrop, Posed, Sketch, best_fit, shares
from optmap_ros.recording.scan import Scan

_KEYFRAME_SPACING = 1.0  # Metres, as `separation` gives them.
_LANDMARKS = 300


class Seen(NamedTuple):
    """A scan without its points."""

    stamp: int
    sketch: Sketch
    pose: Array
    place: Array  # The body's position.

    @classmethod
    def of(cls, scan: Scan, sketch: Sketch) -> "Seen":
        turn, mount = scan.pose[:3, :3], scan.mount
        place = scan.pose[:3, 3] - turn @ (mount[:3, 3] @ mount[:3, :3])
        return cls(scan.stamp, sketch, scan.pose, place)

    def metres_from(self, other: "Seen") -> float:
        return math.dist(self.place.tolist(), other.place.tolist())


def rides_a_lift(sketch: Sketch, step: Array) -> bool:
    """In a cabin, the scans stay the same while a right pose rises."""
    return bool(sketch.reach < 3 and np.hypot(*step[:2]) < 0.3 * abs(step[2]) < 3)


class Match(NamedTuple):
    share: float
    lead: float

    def is_poor(self, usual: float) -> bool:
        return self.share < (0.8 if self.lead < 0.06 else 0.4) * usual

    def is_new_view(self, usual: float) -> bool:
        return self.share < 0.55 * usual


class Track:
    """Scans that have followed each other with no break."""

    def __init__(self, first: Seen) -> None:
        self.first = self.last = self._before_last = first
        self.keyframes: deque[Posed] = deque([(first.sketch, first.pose)], 3)
        self.backdrop, self.length = Backdrop(self.keyframes), 1

    def match(self, seen: Seen) -> Match:
        return Match(*self.backdrop.share_and_lead(seen.sketch, seen.pose))

    def is_surprised_by(self, seen: Seen) -> bool:
        swerve = seen.place - 2 * self.last.place + self._before_last.place
        return math.hypot(*swerve.tolist()) > 1

    def expected(self, usual: float) -> float:
        """Fewer keyframes cover less of a scan."""
        return usual * (0.65, 0.85, 1.0)[len(self.keyframes) - 1]

    def fit(self, seen: Seen, from_its_pose: bool) -> tuple[Array, float]:
        """Where the scans say that the sensor is: near where it was, or was heading."""
        last = self.last.pose
        guesses = [last, last @ invert(self._before_last.pose) @ last, seen.pose]
        return best_fit(self.keyframes, seen.sketch, guesses[: 2 + from_its_pose])

    def add(self, seen: Seen, is_new_view: bool = False) -> bool:
        """Returns whether it is a keyframe."""
        self._before_last, self.last, self.length = self.last, seen, self.length + 1
        if is_new_view or separation(seen.pose, self.keyframes[-1][1]) > _KEYFRAME_SPACING:
            self.keyframes.append((seen.sketch, seen.pose))
            self.backdrop = Backdrop(self.keyframes)
            return True
        return False


class Habits:
    """What the trusted scans of a run have been like. No one threshold suits every sensor."""

    def __init__(self) -> None:
        self._shares, self._resting_shares = deque[float](maxlen=101), deque[float](maxlen=11)
        self._steps, self._periods = deque[float](maxlen=101), deque[int](maxlen=21)
        self._landmarks: list[Seen] = []
        self._landmark_spacing = 2.0
        self.path = 0.0
        self.share = 0.0  # While it is unknown.
        self.step = np.inf  # Metres from one scan to the next, at a brisk pace.

    def learn(self, last: Seen, seen: Seen, share: float, is_keyframe: bool) -> None:
        if not np.isnan(share):
            (self._shares if is_keyframe else self._resting_shares).append(share)
            is_settled = len(self._shares) >= 3
            self.share = (
                median(self._shares)
                if is_settled
                else 0.7 * median([*self._shares, *self._resting_shares])
            )
        self._steps.append(seen.metres_from(last))
        self.step = sorted(self._steps)[(len(self._steps) - 1) * 3 // 4]
        self._periods.append(abs(seen.stamp - last.stamp))
        self.path += self._steps[-1]
        self.remember(seen)

    def remember(self, seen: Seen) -> None:
        if not self._landmarks or seen.metres_from(self._landmarks[-1]) > self._landmark_spacing:
            self._landmarks.append(seen)
        if len(self._landmarks) > _LANDMARKS:
            self._landmarks, self._landmark_spacing = (
                self._landmarks[::2],
                2 * self._landmark_spacing,
            )

    def forget_places(self, first: Seen) -> None:
        """For a new frame. The sensor and its pace stay the same."""
        self._landmarks, self._landmark_spacing, self.path = [first], 2.0, 0.0

    @property
    def are_known(self) -> bool:
        return len(self._steps) >= 5

    def periods_between(self, first: int, second: int) -> float:
        return max(1.0, abs(second - first) / max(median(self._periods or [1]), 1))

    def is_leap(self, last: Seen, seen: Seen, times: float, slack: float) -> bool:
        metres = seen.metres_from(last) - slack
        return metres > 0 and metres > times * self.step * self.periods_between(
            last.stamp, seen.stamp
        )

    def is_wild(self, last: Seen, seen: Seen) -> bool:
        return self.is_leap(last, seen, 10, 5.0)

    def is_at_origin(self, place: Array) -> bool:
        """Within the few steps that may go unheard after a reset."""
        return math.hypot(*place.tolist()) < 0.5 + 3 * min(self.step, 5)

    def could_reach(self, start: Seen, stamp: int, place: Array) -> bool:
        reach = 1.5 * self.step * self.periods_between(start.stamp, stamp) + 3
        return bool(np.linalg.norm(place - start.place) < reach)

    def recognises(self, seen: Seen) -> bool:
        """Whether earlier scans from the place that its pose names agree with it."""
        nearest = sorted(self._landmarks, key=seen.metres_from)[:5]
        others = [(landmark.sketch, landmark.pose) for landmark in nearest[::-1]]
        return bool(others) and shares(others, seen.sketch, seen.pose[None])[0] > 0.65 * self.share
