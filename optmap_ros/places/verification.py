"""Geometric verification: how well a scan fits the scans round a pose that is proposed for it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import invert
from optmap_ros.matching.registration import Registration, register
from optmap_ros.matching.submap import Submap
from optmap_ros.matching.view import View

_SUBMAP_POINTS, _REGISTERED, _PROBES = 12_000, 750, 1500
_SEEN_THROUGH = (0.5, 1.5)  # The margin and gap of `Rays.passed`, in metres.


class Hypothesis(NamedTuple):
    fit: Registration
    overlap: float  # The inlier ratio of the scan's upright points.
    conflict: float  # Upright points that either side saw through, for each that agrees.


class Place:
    """A few posed scans, of which the first is the nearest."""

    def __init__(self, scans: Sequence[tuple[View, Array]], tolerance: float) -> None:
        self.scans, each = scans, _SUBMAP_POINTS // len(scans)
        self.submap = Submap.of_scans(((v.points[:each], pose) for v, pose in scans), tolerance)

    def overlap(self, view: View, pose: Array) -> float:
        return float(self.submap.inliers(view.points[view.upright][:_PROBES], pose).mean())

    def verify(self, view: View, guess: Array) -> Hypothesis:
        """From within about a pixel of the bird's-eye view, and a few degrees."""
        fit = register(view.sample(_REGISTERED), self.submap, guess, 1.5 * view.cell + 0.2)
        nearest, its_pose = self.scans[0]
        to_nearest, overlap = invert(its_pose) @ fit.pose, self.overlap(view, fit.pose)
        passed = [
            other.free_space.passed(own.points[own.upright][:_PROBES], pose, *_SEEN_THROUGH)
            for own, other, pose in (
                (view, nearest, to_nearest),
                (nearest, view, invert(to_nearest)),
            )
        ]
        conflict = np.mean([each.sum() / max(len(each), 1) for each in passed])
        return Hypothesis(fit, overlap, float(conflict / max(overlap, 0.01)))
