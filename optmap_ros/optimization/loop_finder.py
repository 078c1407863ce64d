"""Finding where a run came back to a place, and never a place that only looks the same.

A revisit begins with a match that place recognition finds, that the odometry allows, and that the
neighbouring keyframes bear out. It is then followed both ways, each match predicted by the last.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import invert, rigid, separation, step_of
from optmap_ros.core.progress import Progress, silently
from optmap_ros.core.sampling import spread
from optmap_ros.graph.chains import Prediction, predict
from optmap_ros.graph.solver import Factors
from optmap_ros.matching.view import View
from optmap_ros.optimization.keyframes import UNPLACED, Keyframes
from optmap_ros.optimization.odometry_model import OdometryModel
from optmap_ros.places.atlas import apart
from optmap_ros.places.recognition import LEAST_OVERLAP, Candidate, recognise_among
from optmap_ros.places.verification import Hypothesis, Place

# Two scans make a loop within half a typical range, but within these limits, in metres.
_RADIUS = (2.0, 8.0)
AWAY = 4.0  # Radii of route between the two, short of which they are one pass.
_CANDIDATES, _CANDIDATES_ANYWHERE = 3, 8  # By their looks.
_LEAST_OVERLAP = 0.5  # Below a lone scan's, as its neighbours must bear it out.
_MOST_CONFLICT = 0.25  # Of a match that is predicted: anything but a place that was rebuilt.
_CHANGED = (0.4, 0.5)  # The same two on another day. A car park with other cars gave 0.48 and 0.4.
# The share of two scans that the other saw through, above which they lie wrongly. The real runs'
# revisits give up to 0.04, and 0.08 among passers-by and moved cars.
_REFUTED = 0.12
_SLACK = np.array([np.radians(2), 0.5])  # By which a match may miss its prediction, besides drift.
_LOOP_ERROR = np.array([np.radians(0.3), 0.1])  # The most that a match is off.
_NEIGHBOURS = (-0.3, 0.3, -0.6, 0.6, -0.9)  # Radii along the route, of which two must agree.
_TURN_SEARCHED = np.radians(15)  # Either way, beyond what the odometry allows.
_RECHECKED = 20  # Of the places where no loop was found.
_STOREY = 2.2  # Metres: the lowest that a floor can be above another.


class Loop(NamedTuple):
    earlier: int  # The two scans' ids in the store.
    later: int
    measured: Array  # The later one's pose in the earlier one's frame.
    information: Array
    revisit: int  # A number that the loops of one revisit share.
    conflict: float


class _Query(NamedTuple):
    """A keyframe, and the earlier passes as seen from it."""

    node: int
    view: View
    radius: float
    last: int  # The last keyframe of an earlier pass.
    predicted: Prediction
    distances: Array  # Of the keyframes up to that.


def radius_of(view: View) -> float:
    return float(np.clip(view.reach / 2, *_RADIUS))


class LoopFinder:
    """`keyframes` and `model` may be replaced as the run grows; the loops stay."""

    def __init__(
        self, keyframes: Keyframes, model: OdometryModel, expects_changes: bool = False
    ) -> None:
        self.keyframes, self.model, self.loops = keyframes, model, list[Loop]()
        self.storeys: list[float] = []  # The heights of the matches taken for other floors.
        self._unmatched: list[int] = []  # The ids of keyframes that came near an earlier pass.
        self._searched_to = self._next = 0.0  # Metres along the route; and where to look next.
        self.expects_changes = expects_changes  # A place may differ much where it is sure to be.

    def search(self, progress: Progress = silently) -> None:
        """Along the part of the route that is new."""
        along = self.keyframes.along
        nodes = range(np.searchsorted(along, self._next), len(along))
        for node in progress(nodes, len(nodes), "Finding loops"):
            if along[node] >= self._next:
                self._next = along[node] + self.visit(node)
        if self._next > along[-1] > self._searched_to:  # A run often ends just as it comes home.
            self.visit(len(along) - 1)
        self._searched_to = along[-1]

    @property
    def unresolved(self) -> list[int]:
        """The keyframes that still lie wrongly on an earlier pass, with all the loops found."""
        nodes = np.flatnonzero(np.isin(self.keyframes.ids, self._unmatched)).tolist()
        queries = filter(None, map(self._query, spread(np.array(nodes, int), _RECHECKED).tolist()))
        return [q.node for q in queries if self._is_refuted(q, int(q.distances.argmin()))]

    def factors(self) -> tuple[Factors, Array]:
        """The loops between scans that are still keyframes, and the revisit of each."""
        node_of = dict(zip(self.keyframes.ids.tolist(), range(len(self.keyframes)), strict=True))
        loops = [loop for loop in self.loops if loop.earlier in node_of and loop.later in node_of]
        first, second = (np.array([node_of[loop[end]] for loop in loops], int) for end in (0, 1))
        measured = np.reshape([loop.measured for loop in loops], (-1, 4, 4))
        information = np.reshape([loop.information for loop in loops], (-1, 6, 6))
        revisits = np.array([loop.revisit for loop in loops], int)
        return Factors(first, second, measured, information), revisits

    def _query(self, node: int) -> _Query | None:
        keyframes, view = self.keyframes, self.keyframes.view(node)
        if not view or view.is_bare:
            return None
        radius, loops = radius_of(view), self.factors()[0]
        last = int(np.searchsorted(keyframes.along, keyframes.along[node] - AWAY * radius)) - 1
        if last < 0 or node in loops.second:
            return None
        errors = np.tile(_LOOP_ERROR, (len(loops.first), 1))
        odometry = (
            keyframes.first,
            keyframes.second,
            keyframes.steps,
            self.model.bounds(keyframes),
        )
        predicted = predict(
            node, *map(np.concatenate, zip(odometry, (*loops[:3], errors), strict=True))
        )
        distances = np.linalg.norm(predicted.poses[: last + 1, :3, 3], axis=1)
        return _Query(node, view, radius, last, predicted, distances)

    def visit(self, node: int, follows: bool = True) -> float:
        """Look for a loop at a keyframe. Returns the metres after which to look again."""
        if not (query := self._query(node)):
            return _RADIUS[0]
        if self._follow(query):
            return query.radius
        if not self._begin(query):
            is_near = query.distances.min() < query.radius / 2
            self._unmatched += [int(self.keyframes.ids[node])] * int(is_near)
        elif follows:
            while (earlier := self.keyframes.beside(node, -query.radius)) < node:
                node, before = earlier, self._query(earlier)
                if not before or not self._follow(before):
                    break
        return query.radius

    def is_closed(self, node: int, metres: float) -> bool:
        """Whether a keyframe lies on an earlier pass as it is, to within so much."""
        if not (query := self._query(node)) or query.distances.min() > query.radius:
            return False
        place = self._place(query, int(query.distances.argmin()))
        found = place and place.verify(query.view, np.eye(4))
        return bool(found and self._fits(found) and np.linalg.norm(found.fit.pose[:3, 3]) < metres)

    def _fits(self, found: Hypothesis) -> bool:
        least, most = _CHANGED if self.expects_changes else (_LEAST_OVERLAP, _MOST_CONFLICT)
        return found.overlap > least and found.conflict < most and not found.fit.is_degenerate

    def _place(self, query: _Query, node: int) -> Place | None:
        return self.keyframes.place(node, query.view, query.predicted.poses[node], query.last)

    def _add(self, earlier: int, later: int, found: Hypothesis, revisit: int) -> None:
        ids = self.keyframes.ids
        measured = rigid(invert(found.place.submap.origin) @ found.fit.pose)
        self.loops.append(
            Loop(
                int(ids[earlier]),
                int(ids[later]),
                measured,
                found.fit.information,
                revisit,
                found.conflict,
            )
        )

    def _follow(self, query: _Query) -> bool:
        """Match a keyframe where the last loop, of a few metres back or ahead, predicts."""
        keyframes, reach = self.keyframes, query.predicted.reach[: query.last + 1]
        near = keyframes.ids[
            np.abs(keyframes.along - keyframes.along[query.node]) < 3 * query.radius
        ]
        revisits = [loop.revisit for loop in self.loops if near.min() <= loop.later <= near.max()]
        # Only so near that no look-alike can be nearer.
        sure = np.where(reach < query.view.cell + _SLACK[1], query.distances, np.inf)
        gaze = query.view.gaze  # A sensor that looks one way must have looked the same way.
        turned = query.predicted.poses[: len(sure), :3, :3] @ gaze - gaze
        earlier = int(np.argmin(sure + query.radius / 2 * np.linalg.norm(turned, axis=1)))
        if (
            not revisits
            or sure[earlier] > query.radius
            or not (place := self._place(query, earlier))
        ):
            return False
        found = place.verify(query.view, np.eye(4))
        if not (self._fits(found) and _is_allowed(query.predicted, earlier, found.fit.pose)):
            return False
        self._add(earlier, query.node, found, revisits[-1])
        return True

    def _begin(self, query: _Query) -> bool:
        predicted, nearest = query.predicted, int(query.distances.argmin())
        nodes = self._proposals(query)
        candidates = [
            Candidate(
                view,
                predicted.poses[node],
                partial(self._around, query, node),
                _TURN_SEARCHED + predicted.turn[node],
            )
            for node in nodes
            if (view := self.keyframes.view(node))
        ]
        reach = max((predicted.reach[node] for node in nodes), default=0.0)
        least_overlap = LEAST_OVERLAP if reach > UNPLACED else _LEAST_OVERLAP
        limits = least_overlap, self.model.usual_conflict, _SLACK[1] + reach
        found = recognise_among(query.view, candidates, *limits)
        is_sure_anyway = self.expects_changes and reach < query.radius
        pose = found.look_alike if found.pose is None and is_sure_anyway else found.pose
        if pose is None:
            return False
        proposed = min(nodes, key=lambda node: separation(predicted.poses[node], pose, 0.0))
        earlier, up = self._nearest(query, proposed, pose), query.view.to_level[2, :3]
        is_a_storey_off = abs(up @ pose[:3, 3]) > _STOREY and query.view.is_indoors
        is_a_storey_off &= predicted.reach[earlier] < UNPLACED
        is_allowed = _is_allowed(predicted, earlier, pose)
        if (is_a_storey_off or not is_allowed) and not self._is_refuted(query, nearest):
            self.storeys += [float(abs(up @ pose[:3, 3]))] * is_allowed
            return False
        return self._confirm(query, earlier, pose)

    def _proposals(self, query: _Query) -> list[int]:
        """The keyframe that is predicted to be here, and those in reach that look like this one."""
        keyframes, distances = self.keyframes, query.distances
        (nodes,) = np.nonzero(distances < query.radius + query.predicted.reach[: len(distances)])
        likeness = np.einsum(
            "ij,j->i", keyframes.directions[nodes], keyframes.directions[query.node]
        )
        is_unplaced = query.predicted.reach[0] > UNPLACED
        least = -np.inf if is_unplaced else keyframes.least_likeness(query.radius)
        nodes = nodes[np.argsort(-likeness)[: (likeness > least).sum()]]
        if distances.min() < query.radius:
            nodes = np.r_[distances.argmin(), nodes]
        count = _CANDIDATES_ANYWHERE if is_unplaced else _CANDIDATES
        return nodes[apart(keyframes.places[nodes], query.radius, count)].tolist()

    def _nearest(self, query: _Query, node: int, pose: Array) -> int:
        from_node = invert(query.predicted.poses[node]) @ pose
        return self.keyframes.nearest(node, query.view, from_node, query.last)

    def _around(self, query: _Query, node: int, pose: Array) -> Place | None:
        return self._place(query, self._nearest(query, node, pose))

    def _is_refuted(self, query: _Query, node: int) -> bool:
        """Whether two passes see through each other's walls, so the odometry has slipped."""
        place = self._place(query, node) if query.distances[node] < query.radius else None
        if not place or place.seen_through(query.view, np.eye(4)) < _REFUTED:
            return False
        return place.overlap(query.view, np.eye(4)) < _LEAST_OVERLAP  # Else much has changed.

    def _confirm(self, query: _Query, earlier: int, pose: Array) -> bool:
        """Keep a match, and its neighbours', if two of those lie where it and the odometry say."""
        keyframes, agreeing = self.keyframes, dict[int, Hypothesis]()
        if not (place := self._place(query, earlier)):
            return False
        neighbours = (keyframes.beside(query.node, way * query.radius) for way in _NEIGHBOURS)
        taken = self.factors()[0].second
        for node in dict.fromkeys([query.node, *neighbours]):
            if node not in taken and (view := keyframes.view(node)) and not view.is_bare:
                expected = pose @ query.predicted.poses[node]
                found = place.verify(view, expected)
                if self._fits(found) and _is_allowed(
                    query.predicted, node, invert(expected) @ found.fit.pose
                ):
                    agreeing[node] = found
            if len(agreeing) == 3:
                revisit = len(self.loops)
                for later, found in agreeing.items():
                    self._add(earlier, later, found, revisit)
                return True
        return False


def _is_allowed(predicted: Prediction, node: int, correction: Array) -> bool:
    """Whether the odometry can have drifted so far since a keyframe."""
    turn, shift = np.linalg.norm(step_of(correction).reshape(2, 3), axis=1) - _SLACK
    return bool(turn < predicted.turn[node] and shift < predicted.reach[node])
