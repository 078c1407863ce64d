"""The scans that stand for a run in its pose graph, and the odometry between them."""

from functools import cached_property

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.descriptors import directions
from optmap_ros.core.geometry import blend, invert, separation
from optmap_ros.core.sampling import spread
from optmap_ros.matching.view import View
from optmap_ros.places.verification import Place
from optmap_ros.places.views import Views
from optmap_ros.select.spacing import metres_moved
from optmap_ros.store.scan_rows import StoredScans

_SPACING = 1.0  # Metres. No odometry drifts measurably between two keyframes.
_TURN_LEVER = 2.0  # Metres, so that a turn on the spot of 30° makes a keyframe too.
UNPLACED = 1e5  # Metres at which a run is put whose place among the others is not known.
_IN_A_PLACE = (0.0, -0.1, 0.1, -0.2, 0.2)  # Along the route, in typical ranges of a scan.


class Keyframes:
    """Trusted scans of the sensor that has the most points, in the order of time."""

    def __init__(self, stored: StoredScans, poses: Array, views: Views | None = None) -> None:
        self.stored, self._all_poses, self.views = stored, poses, views or Views()
        order, suspect = np.argsort(stored.stamps, kind="stable"), stored.suspect
        sensor = np.bincount(stored.sensors, stored.counts * ~suspect).argmax()
        own = order[stored.sensors[order] == sensor]
        suspects_before = np.cumsum(suspect[own])
        (usable,) = np.nonzero(~suspect[own] & (stored.counts[own] > 0))
        moved = separation(poses[own[usable[:-1]]], poses[own[usable[1:]]], _TURN_LEVER)
        # A suspect stretch has a keyframe on either side, so that it alone takes up its error.
        is_gap = np.diff(suspects_before[usable]) > 0
        is_chosen = np.diff(np.cumsum(moved) // _SPACING, prepend=0) > 0
        is_chosen[:-1] |= is_gap[1:]
        chosen = usable[np.r_[True, is_chosen | is_gap][: len(usable)]]
        self.rows, self.is_gap = own[chosen], np.diff(suspects_before[chosen]) > 0
        self.ids, self.poses = stored.ids[self.rows], poses[self.rows]
        self.along = np.cumsum(metres_moved(self.poses[:, :3, 3]))
        self.places = self.along[:, None] * np.eye(3)[0]  # Near only if of one place and one pass.
        # The odometry's links: each has two nodes, a step, a length and `is_gap`.
        self.first, self.second = np.arange(len(self) - 1), np.arange(1, len(self))
        self.steps, self.lengths = invert(self.poses[:-1]) @ self.poses[1:], np.diff(self.along)
        self._stretch = np.cumsum(np.r_[0, self.is_gap])

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def directions(self) -> Array:
        """Of their descriptors: the nearer two are, the more the places look alike."""
        return directions(self.stored.descriptors(self.rows))

    def least_likeness(self, metres: float) -> float:
        """That which nine in ten keyframes' descriptors have with the one so far on."""
        along, directions = self.along, self.directions
        first = np.arange(0, len(along), 1 + len(along) // 200)
        second = np.minimum(np.searchsorted(along, along[first] + metres), len(along) - 1)
        return float(np.quantile(np.einsum("ij,ij->i", directions[first], directions[second]), 0.1))

    def view(self, node: int) -> View | None:
        """None if the scan is damaged."""
        row = self.rows[node]
        return self.views.get(self.stored.locations[row], lambda: self.stored.points(row))

    def sample(self, count: int) -> list[tuple[int, View]]:
        """Nodes from all over the run, with their views."""
        nodes = spread(np.arange(len(self)), count).tolist()
        return [(node, view) for node in nodes if (view := self.view(node))]

    def beside(self, node: int, metres: float) -> int:
        """The keyframe about so far on along the route, short of any suspect stretch."""
        first, end = np.searchsorted(self._stretch, self._stretch[node] + np.arange(2))
        wanted = self.along[node] + metres
        found = np.searchsorted(self.along, wanted) - (metres < 0) if metres else node
        return int(np.clip(found, first, end - 1))

    def nearest(self, node: int, view: View, pose: Array, last: int) -> int:
        """Of a node's pass up to the `last`, the keyframe nearest to a pose in its frame."""
        first, end = (self.beside(node, way * view.reach) for way in (-1, 1))
        offsets = self.poses[first : min(end, last) + 1] - self.poses[node] @ pose
        return first + int(np.linalg.norm(offsets[:, :3, 3], axis=1).argmin())

    def place(self, node: int, view: View, pose: Array, last: int) -> Place | None:
        """The keyframes round one, up to the `last`, when that one is at `pose`."""
        nodes = dict.fromkeys(min(self.beside(node, s * view.reach), last) for s in _IN_A_PLACE)
        placed = pose @ invert(self.poses[node])
        scans = [(seen, placed @ self.poses[n]) for n in nodes if (seen := self.view(n))]
        return Place(scans, view.tolerance) if scans else None

    def carried(self, poses: Array) -> Array:
        """Every stored scan's pose, when the keyframes have moved to these."""
        stamps, own = self.stored.stamps, self.stored.stamps[self.rows]
        before = np.maximum(np.searchsorted(own, stamps, "right") - 1, 0)
        after = np.minimum(before + 1, len(self) - 1)
        share = np.clip((stamps - own[before]) / np.maximum(own[after] - own[before], 1), 0, 1)
        corrections = poses @ invert(self.poses)
        return blend(
            corrections[before] @ self._all_poses, corrections[after] @ self._all_poses, share
        )
