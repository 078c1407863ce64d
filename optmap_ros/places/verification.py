"""Geometric verification: how well a scan fits the scans round a pose that is proposed for it."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import invert
from optmap_ros.matching.registration import Registration, register
from optmap_ros.matching.submap import Submap
from optmap_ros.matching.view import View

_SUBMAP_POINTS, _REGISTERED, _PROBES = 10_000, 900, 1500
_CHANGED, _PLAUSIBLE = 0.08, 0.4  # A conflict that unchanged places stay under, and an overlap.
_SEEN_THROUGH = (0.5, 1.5)  # The margin and gap of `Rays.passed`, in metres.


class Hypothesis(NamedTuple):
    fit: Registration
    overlap: float  # The inlier ratio of the scan's upright points.
    conflict: float  # Upright points that it or the nearest scan saw through, for each that agrees.
    place: "Place"

    def widest_conflict(self, view: View) -> float:
        """Against all the place's scans too, as what gives a twin away may be hidden from one."""
        rows = range(len(self.place.scans))
        shares = [self.place.seen_through(view, self.fit.pose, row) for row in rows]
        return max(self.conflict, float(np.mean(shares)) / self.overlap)


class Place:
    """A few posed scans, of which the first is the nearest."""

    def __init__(self, scans: Sequence[tuple[View, Array]], tolerance: float) -> None:
        self.scans, self._tolerance = scans, tolerance

    @cached_property
    def submap(self) -> Submap:
        each = _SUBMAP_POINTS // len(self.scans)
        return Submap.of_scans(((v.points[:each], pose) for v, pose in self.scans), self._tolerance)

    def overlap(self, view: View, pose: Array) -> float:
        return float(self.submap.inliers(view.points[view.upright][:_PROBES], pose).mean())

    def seen_through(self, view: View, pose: Array, row: int = 0) -> float:
        """The mean share of upright points that a scan and one of the place's see through."""
        stored, to_stored = self.scans[row][0], invert(self.scans[row][1]) @ pose
        pairs = ((view, stored, to_stored), (stored, view, invert(to_stored)))
        passed = [
            other.free_space.passed(own.points[own.upright][:_PROBES], relative, *_SEEN_THROUGH)
            for own, other, relative in pairs
        ]
        return float(np.mean([each.sum() / max(len(each), 1) for each in passed]))

    def own_conflict(self) -> float:
        """What its scans see through among themselves, such as passers-by, leaves and glass."""
        return float(np.mean([self.seen_through(*other) for other in self.scans[1:]] or [0]))

    def verify(self, view: View, guess: Array) -> Hypothesis:
        """From within about a pixel of the bird's-eye view, and a few degrees."""
        fit = register(view.sample(_REGISTERED), self.submap, guess, 1.5 * view.cell + 0.2)
        overlap = self.overlap(view, fit.pose)
        conflict = self.seen_through(view, fit.pose) / max(overlap, 0.01)
        if conflict > _CHANGED and overlap > _PLAUSIBLE:  # Another car in the same bay pulls.
            fit = register(view.sample(_REGISTERED), self.submap, fit.pose, 0.0, tightly=True)
        return Hypothesis(fit, overlap, conflict, self)
