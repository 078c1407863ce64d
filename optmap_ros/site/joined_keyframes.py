"""A site's scans and a visit's keyframes as the nodes of one pose graph, the site's first."""

from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from optmap_ros.core.arrays import Array
from optmap_ros.core.descriptors import directions
from optmap_ros.core.geometry import invert, pose_from_euler
from optmap_ros.matching.view import View
from optmap_ros.optimization.keyframes import UNPLACED, Keyframes
from optmap_ros.places.atlas import Atlas
from optmap_ros.places.verification import Place

_LINKED = 6  # Nearest scans of the site, which hold each in place.
_ALIGNED = 60.0  # Metres of the visit's odometry that are as uncertain as a rigid alignment.


def _site_links(positions: Array) -> Array:
    """Pairs of neighbours in space, and in order too, so that the graph is connected."""
    nodes = np.arange(len(positions))
    near = cKDTree(positions).query(positions, np.arange(min(_LINKED + 1, len(nodes))) + 1)[1]
    pairs = np.r_[np.c_[nodes.repeat(near.shape[1]), near.ravel()], np.c_[nodes[:-1], nodes[1:]]]
    return np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]], axis=1), axis=0)


class JoinedKeyframes(Keyframes):
    """`placement` takes the visit's frame to the site's. Without one, it may lie anywhere."""

    def __init__(self, site: Atlas, visit: Keyframes, placement: Array | None = None) -> None:
        self.site, self.visit, count = site, visit, len(site.rows)
        self.fixed, own = count, site.catalog.poses[site.rows]
        is_placed = placement is not None
        if placement is None:
            placement = (
                pose_from_euler([UNPLACED, 0, 0], [0, 0, 0]) @ own[0] @ invert(visit.poses[0])
            )
        self.ids = np.r_[-1 - np.arange(count), visit.ids]
        self.poses = np.concatenate([own, placement @ visit.poses])
        self.along = np.r_[np.full(count, -np.inf), visit.along]
        self.places = np.r_[own[:, :3, 3], own[0, :3, 3] + UNPLACED + visit.places]
        distances, nearest = cKDTree(own[:, :3, 3]).query(self.poses[count:, :3, 3])
        bridge = [nearest[distances.argmin()], count + distances.argmin()]
        links = np.r_[_site_links(own[:, :3, 3]), [bridge]]
        self.first, self.second = np.r_[links, count + np.c_[visit.first, visit.second]].T.copy()
        self.steps = invert(self.poses[self.first]) @ self.poses[self.second]
        self.lengths = np.linalg.norm(self.steps[:, :3, 3], axis=1)
        self.is_gap = np.r_[np.zeros(len(links) - 1, bool), not is_placed, visit.is_gap]
        self.lengths[len(links) - 1] = _ALIGNED if is_placed else UNPLACED
        self.likeness_across = np.inf  # Of the site's scans to the visit's, at the same place.

    @cached_property
    def directions(self) -> Array:
        site = directions(self.site.catalog.descriptors[self.site.rows])
        return np.concatenate([site, self.visit.directions])

    def least_likeness(self, metres: float) -> float:
        return min(self.visit.least_likeness(metres), self.likeness_across)

    def view(self, node: int) -> View | None:
        if node < self.fixed:
            return self.site.view(self.site.rows[node])
        return self.visit.view(node - self.fixed)

    def beside(self, node: int, metres: float) -> int:
        return self.fixed + self.visit.beside(node - self.fixed, metres)

    def nearest(self, node: int, view: View, pose: Array, last: int) -> int:
        if node >= self.fixed:
            return self.fixed + self.visit.nearest(node - self.fixed, view, pose, last - self.fixed)
        row = self.site.rows_around(view, self.poses[node] @ pose)[0]
        return int(np.searchsorted(self.site.rows, row))

    def place(self, node: int, view: View, pose: Array, last: int) -> Place | None:
        if node >= self.fixed:
            return self.visit.place(node - self.fixed, view, pose, last - self.fixed)
        if not (own := self.view(node)):
            return None
        around = self.site.rows_around(view if own.is_bare else own, self.poses[node])
        rows = dict.fromkeys([self.site.rows[node], *around])
        placed, poses = pose @ invert(self.poses[node]), self.site.catalog.poses
        scans = [(seen, placed @ poses[row]) for row in rows if (seen := self.site.view(row))]
        return Place(scans, view.tolerance)
