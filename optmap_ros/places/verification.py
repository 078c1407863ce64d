"""Geometric verification: how well a scan fits the scans round a pose that is proposed for it."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import invert
from optmap_ros.matching.registration import Registration, register
from optmap_ros.matching.submap import Submap
from optmap_ros.matching.view import View

_SUBMAP_POINTS, _REGISTERED, _PROBES = 10_000, 900, 1500
_SEEN_THROUGH = (0.5, 1.5)  # The margin and gap of `Rays.passed`, in metres.


def _seen_through(first: View, first_pose: Array, second: View, second_pose: Array) -> float:
    """The mean share of either scan's upright points that the other's rays passed."""
    to_first = invert(first_pose) @ second_pose
    passed = [
        other.free_space.passed(own.points[own.upright][:_PROBES], pose, *_SEEN_THROUGH)
        for own, other, pose in ((second, first, to_first), (first, second, invert(to_first)))
    ]
    return float(np.mean([each.sum() / max(len(each), 1) for each in passed]))


class Place:
    """A few posed scans, of which the first is the nearest."""

    def __init__(self, scans: Sequence[tuple[View, Array]], tolerance: float) -> None:
        self.scans, each = scans, _SUBMAP_POINTS // len(scans)
        self.submap = Submap.of_scans(((v.points[:each], pose) for v, pose in scans), tolerance)

    def overlap(self, view: View, pose: Array) -> float:
        return float(self.submap.inliers(view.points[view.upright][:_PROBES], pose).mean())

    def seen_through(self, view: View, pose: Array) -> float:
        return _seen_through(*self.scans[0], view, pose)

    def usual_conflict(self) -> float:
        """The most that its own scans show, from passers-by, leaves, glass and sparse rays."""
        return max((_seen_through(*a, *b) for a, b in pairwise(self.scans)), default=0.0)

    def register(self, view: View, guess: Array) -> Registration:
        """From within about a pixel of the bird's-eye view, and a few degrees."""
        return register(view.sample(_REGISTERED), self.submap, guess, 1.5 * view.cell + 0.2)

    def verify(self, view: View, guess: Array) -> "Hypothesis":
        fit = self.register(view, guess)
        overlap = self.overlap(view, fit.pose)
        conflict = self.seen_through(view, fit.pose) / max(overlap, 0.01)
        return Hypothesis(fit, overlap, conflict, self)


class Hypothesis(NamedTuple):
    fit: Registration
    overlap: float  # The inlier ratio of the scan's upright points.
    conflict: float  # Upright points that it or the nearest scan saw through, for each that agrees.
    place: Place
