"""What a scan says for and against a pose in the map."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import invert, transform
from optmap_ros.core.sampling import spread
from optmap_ros.core.stamps import SECOND
from optmap_ros.localization.keyframes import Keyframe
from optmap_ros.localization.reference import ReferenceMap
from optmap_ros.matching.registration import Registration, register
from optmap_ros.matching.submap import Submap

_SUBMAP_POINTS, _PROBES, _MAP_PROBES = 70_000, 1000, 8000
_MARGIN = 0.25  # Of a scan's radius: how far the sensor may move before a new submap is made.
_SEEN_THROUGH = (0.5, 1.5)  # The margin and gap of `Rays.passed`, in metres.
_CLEAR, _REACHABLE = 0.5, 2.0  # Metres: round bare floor, and the height of furniture.
_MISSED = 0.1  # What a point off the map costs, beside one seen through. Holes are no evidence.
_BLIND = SECOND  # After a longer gap, a long step is no jump.
_CONTRADICTED = 0.25  # Between consecutive scans of the real runs, the conflict stays under 0.1.


class Fit(NamedTuple):
    registration: Registration
    inliers: int  # Of `probes` of the scan's upright points, those on the map.
    probes: int
    passed: int  # Of `seen` of the map's upright points, those that the scan's rays went through.
    seen: int

    @property
    def pose(self) -> Array:
        return self.registration.pose

    @property
    def overlap(self) -> float:
        """Low at a wrong pose, but also behind a lorry and where the map has holes."""
        return self.inliers / max(self.probes, 1)

    @property
    def conflict(self) -> float:
        """High at a wrong pose, and where things have been taken away."""
        return self.passed / max(self.seen, 1)


def seen_through(keyframe: Keyframe, points: Array, pose: Array, slack: float) -> tuple[int, int]:
    """Of some points, how many the scan's rays went through, and how many they tell of at all."""
    to_sensor, (margin, gap) = invert(pose), _SEEN_THROUGH
    passed = keyframe.free_space.passed(points, to_sensor, margin + slack, gap, slack)
    ended = keyframe.free_space.ended(points, to_sensor, margin + slack)
    return int(passed.sum()), int((passed | ended).sum())


def follows(keyframe: Keyframe, previous: Keyframe) -> bool:
    """Whether two scans of one sensor can have been taken where the odometry says."""
    guess = keyframe.seen_from(previous)
    if np.linalg.norm(guess[:3, 3]) > previous.radius / 2:
        return previous.stamp + _BLIND < keyframe.stamp
    submap = Submap(previous.points, tolerance=keyframe.tolerance)
    pose = register(keyframe.sample(300), submap, guess, 1.0).pose
    passed, seen = seen_through(keyframe, previous.points[previous.upright], pose, 0.0)
    return passed <= _CONTRADICTED * seen


class Neighbourhood:
    """The map as far as a keyframe sees from near a place."""

    def __init__(self, reference: ReferenceMap, centre: Array, keyframe: Keyframe) -> None:
        self._centre, self._radius = centre, (1 + _MARGIN) * keyframe.radius
        # A coarse map's points lie off the surfaces by up to half their spacing.
        self._slack = max(reference.spacing - 0.3, 0) / 2
        points, upright = (
            each.compress(np.abs(each[:, 2] - centre[2]) < self._radius, axis=0)
            for each in (reference.cloud.near(centre, self._radius, only) for only in (False, True))
        )
        self._standing, self._upright = upright, spread(upright, _MAP_PROBES)
        tolerance = max(keyframe.tolerance, 0.6 * reference.spacing)
        self._submap = Submap(spread(points, _SUBMAP_POINTS), tolerance=tolerance)

    def serves(self, keyframe: Keyframe, pose: Array) -> bool:
        moved = float(np.linalg.norm(pose[:3, 3] - self._centre))
        return moved < _MARGIN * keyframe.radius and 0.9 < self._radius / keyframe.radius < 1.8

    def _within(self, points: Array, pose: Array) -> Array:
        offsets = transform(pose, points)[:, :2] - self._centre[:2]
        return points[np.abs(offsets).max(axis=1) < self._radius]

    def fit(self, keyframe: Keyframe, guess: Array, reach: float, count: int) -> Fit:
        """Registers `count` points that are off by up to `reach` metres."""
        found = register(self._within(keyframe.sample(count), guess), self._submap, guess, reach)
        probes = self._within(keyframe.points[keyframe.upright][:_PROBES], found.pose)
        inliers = int(self._submap.inliers(probes, found.pose).sum())
        passed, seen = seen_through(keyframe, self._upright, found.pose, self._slack)
        return Fit(found, inliers, len(probes), passed, seen)

    def added(self, window: list[Keyframe], pose: Array) -> float:
        """The share of the newest scan's upright points that stand where the map has bare floor.

        An older scan must have seen them there too, which leaves out passers-by.
        """
        newest, oldest = window[0], window[-1]
        probes = self._within(newest.points[newest.upright][: 2 * _PROBES], pose)
        strays = probes[~self._submap.inliers(probes, pose)]
        if newest is not oldest:
            strays = strays[oldest.free_space.ended(strays, newest.seen_from(oldest), _CLEAR / 2)]
        if not len(strays):
            return 0.0
        placed, floor = transform(pose, strays), np.percentile(transform(pose, probes)[:, 2], 1)
        standing = self._standing[np.abs(self._standing[:, 2] - floor - 1.3) < 1.0]
        is_clear = cKDTree(standing[:, :2]).query(placed[:, :2])[0] > _CLEAR
        is_clear &= placed[:, 2] < floor + _REACHABLE
        placed[:, 2] = floor
        is_clear &= self._submap.nearest(placed, 1)[1][:, 0] < _CLEAR
        return float(is_clear.sum() / len(probes))


class Hypothesis(NamedTuple):
    """A pose of the newest keyframe, and each keyframe's fit if the odometry places the others."""

    fits: list[Fit]
    neighbourhood: Neighbourhood
    added: float = 0.0

    @property
    def pose(self) -> Array:
        return self.fits[0].pose

    @property
    def newest(self) -> "Hypothesis":
        """By the newest keyframe alone."""
        return self._replace(fits=self.fits[:1])

    @property
    def overlap(self) -> float:
        return sum(fit.inliers for fit in self.fits) / max(sum(fit.probes for fit in self.fits), 1)

    @property
    def changes(self) -> float:
        seen = max(sum(fit.seen for fit in self.fits), 1)
        return sum(fit.passed for fit in self.fits) / seen + self.added

    @property
    def cost(self) -> float:
        return self.changes + _MISSED * (1 - self.overlap)
