"""The last few scans of one sensor, and how well the next one lies on them."""

import math
from collections import deque
from typing import NamedTuple

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import invert, separation
from optmap_ros.matching.agreement import Backdrop, Posed, Sketch, coarse_search
from optmap_ros.recording.scan import Scan

SHARP = 0.06  # Of a scan: the margin of a pose that the scans pin down. A judgement.
_POOR = 0.4  # Of the usual inlier ratio, for a sharp score. A judgement.
_POOR_IF_FLAT = 0.8  # Of the usual inlier ratio, for any other. Holds ×1 to ×2.
_NEW_VIEW = 0.55  # Of the usual inlier ratio, under which a scan is a keyframe. A judgement.
_KEYFRAME_SPACING = 1.0  # Metres, as `separation` gives them. A judgement.
_COVERED = (0.65, 0.85, 1.0)  # Of the usual inlier ratio, by 1, 2 and 3 keyframes. A judgement.
_SWERVE = 1.0  # Metres from where a steady course would lead. A judgement.
_CABIN = 3.0  # Metres: the most that a lift's scans reach. A judgement.
_STEEP = 0.3  # Metres across for each metre of a lift's rise. A judgement.
_LIFT_STEP = 10.0  # Metres that a lift may rise between two scans. A judgement.


class Observation(NamedTuple):
    """A scan without its points."""

    stamp: int
    sketch: Sketch
    pose: Array
    position: Array  # The body's.

    @classmethod
    def of(cls, scan: Scan, sketch: Sketch) -> "Observation":
        lever_arm = scan.pose[:3, :3] @ (scan.mount[:3, 3] @ scan.mount[:3, :3])
        return cls(scan.stamp, sketch, scan.pose, scan.pose[:3, 3] - lever_arm)

    def metres_from(self, other: "Observation") -> float:
        return math.dist(self.position.tolist(), other.position.tolist())


def rides_a_lift(sketch: Sketch, step: Array) -> bool:
    """In a cabin, the scans stay the same while a right pose rises."""
    return sketch.reach < _CABIN and math.hypot(*step[:2]) / _STEEP < abs(step[2]) < _LIFT_STEP


class Score(NamedTuple):
    inlier_ratio: float
    margin: float  # Over the best pose a few cells aside. Inliers by chance give none.

    def is_poor(self, usual: float) -> bool:
        return self.inlier_ratio < (_POOR_IF_FLAT if self.margin < SHARP else _POOR) * usual


class Track:
    """Scans that have followed each other with no jump."""

    def __init__(self, first: Observation) -> None:
        self.first = self.last = self._before_last = first
        self.keyframes: deque[Posed] = deque([(first.sketch, first.pose)], len(_COVERED))
        self._submap, self.length = Backdrop(self.keyframes), 1

    def score(self, current: Observation) -> Score:
        return Score(*self._submap.inlier_ratio_and_margin(current.sketch, current.pose))

    def swerves_to(self, current: Observation) -> bool:
        swerve = current.position - 2 * self.last.position + self._before_last.position
        return math.hypot(*swerve.tolist()) > _SWERVE

    def expected(self, usual: float) -> float:
        return usual * _COVERED[len(self.keyframes) - 1]

    def fit(self, current: Observation, from_its_pose: bool) -> tuple[Array, float]:
        """Where the scans say that the sensor is: near where it was, or was heading."""
        last = self.last.pose
        guesses = [last, last @ invert(self._before_last.pose) @ last, current.pose]
        return coarse_search(self.keyframes, current.sketch, guesses[: 2 + from_its_pose])

    def add(self, current: Observation, score: Score, usual: float) -> bool:
        """Returns whether it is a keyframe."""
        self._before_last, self.last, self.length = self.last, current, self.length + 1
        is_new_view = score.inlier_ratio < _NEW_VIEW * usual
        if is_new_view or separation(current.pose, self.keyframes[-1][1]) > _KEYFRAME_SPACING:
            self.keyframes.append((current.sketch, current.pose))
            self._submap = Backdrop(self.keyframes)
            return True
        return False
