"""The transforms of /tf and /tf_static, without tf2."""

import math
from collections import deque
from collections.abc import Iterable
from threading import RLock

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import invert
from optmap_ros.sources.messages import Transforms
from optmap_ros.sources.poses.history import PoseHistory

Edge = tuple[str, str]  # Parent and child.
_STAMP_OFFSET = 2_000  # Nanoseconds. GLIM stamps TF a microsecond late.


class TransformTree:
    """`limit` bounds the transforms kept of each pair of frames, as they arrive live."""

    def __init__(self, messages: Iterable[Transforms] = (), limit: int = 0) -> None:
        self._limit, self._lock = limit, RLock()
        self._histories: dict[Edge, PoseHistory] = {}
        self._timed: set[Edge] = set()  # Sent on /tf.
        self._varying: set[Edge] = set()  # And not always the same.
        for message in messages:
            self.add(message)

    def add(self, message: Transforms) -> None:
        with self._lock:
            for link in (link for link in message.links if link.is_valid):
                edge = (link.parent, link.child)
                known = self._histories.get(edge)
                if not message.is_static:
                    self._timed.add(edge)
                    if known and known.poses[-1].vector != link.vector:
                        self._varying.add(edge)
                if not known or message.is_static or self._limit and known.step_back_to(link.stamp):
                    self._histories[edge] = PoseHistory(self._limit)
                self._histories[edge].add(link)

    def routes_from(self, start: str) -> dict[str, list[Edge]]:
        """In either direction, as KISS-ICP makes its world the child of its sensor."""
        routes: dict[str, list[Edge]] = {start: []}
        frontier = deque([start])
        with self._lock:
            while frontier:
                frame = frontier.popleft()
                for edge in self._histories:
                    other = edge[edge[0] == frame]
                    if frame in edge and other not in routes:
                        routes[other] = [*routes[frame], edge]
                        frontier.append(other)
        return routes

    def has_parent(self, frame: str) -> bool:
        with self._lock:
            return any(child == frame for _, child in self._histories)

    def worlds_of(self, sensor: str) -> list[str]:
        """The frames that could be the world: the root if the sensor moves in it, else by name."""
        with self._lock:
            moving = [f for f, route in self.routes_from(sensor).items() if self._timed & {*route}]
            children = {child for _, child in self._histories}
        roots = [frame for frame in moving if frame not in children]
        return roots or [f for f in moving if any(w in f for w in ("odom", "map", "world"))]

    def rigid_with(self, sensor: str) -> list[str]:
        """The frames that /tf_static fixes to a sensor, itself first."""
        return [f for f, route in self.routes_from(sensor).items() if not self._timed & {*route}]

    def body_of(self, sensor: str) -> str:
        """The frame that a robot's poses describe: by its name, else the topmost fixed one."""
        with self._lock:
            routes = self.routes_from(sensor)
            for name in ("base_link", "base_footprint"):
                for frame, route in routes.items():
                    if frame.rpartition("/")[2] == name and not self._varying & {*route}:
                        return frame
            rigid = self.rigid_with(sensor)
            children = {
                child for parent, child in self._histories if parent in rigid and child in rigid
            }
        return next((frame for frame in rigid if frame not in children), sensor)

    def known_until(self, parent: str, child: str) -> float:
        """The stamp that every link between two frames has reached."""
        with self._lock:
            route = self.routes_from(parent).get(child)
            newest = [self._histories[e].poses[-1].stamp for e in route or () if e in self._timed]
        return -math.inf if route is None else min(newest, default=math.inf) + _STAMP_OFFSET

    def lookup(
        self, parent: str, child: str, stamps: Array, max_gap: float = math.inf
    ) -> tuple[Array, Array]:
        """The child's poses in the parent, the nearest in time if need be, and which are sound."""
        with self._lock:
            route = self.routes_from(parent).get(child)
            poses, frame = np.tile(np.eye(4), (len(stamps), 1, 1)), parent
            sound = np.full(len(stamps), route is not None)
            for edge in route or ():
                trajectory = self._histories[edge].trajectory(stamps)
                steps, found = trajectory.at(stamps, max_gap, _STAMP_OFFSET)
                sound &= found | (edge not in self._varying)
                poses = poses @ (steps if edge[0] == frame else invert(steps))
                frame = edge[edge[0] == frame]
        return poses, sound
