"""The transforms of /tf and /tf_static, without tf2."""

import math
from collections import deque
from collections.abc import Iterable
from threading import Lock

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import invert
from optmap_ros.core.trajectory import Trajectory
from optmap_ros.sources.pose_messages import StampedPose, trajectory_of

Edge = tuple[str, str]  # Parent and child.
_STAMP_OFFSET = 2_000  # Nanoseconds. GLIM stamps TF a microsecond late.


class TransformTree:
    """`history` bounds the transforms kept of each pair of frames."""

    def __init__(self, history: int | None = None) -> None:
        self._history, self._lock = history, Lock()
        self._transforms: dict[Edge, deque[StampedPose]] = {}
        self._trajectories: dict[Edge, Trajectory | None] = {}
        self._moving: set[Edge] = set()

    def add(self, transforms: Iterable[StampedPose], is_static: bool) -> None:
        with self._lock:
            for transform in (transform for transform in transforms if transform.is_valid):
                edge = (transform.parent, transform.child)
                kept = deque[StampedPose](maxlen=1 if is_static else self._history)
                self._transforms.setdefault(edge, kept).append(transform)
                self._trajectories.pop(edge, None)
                if not is_static:
                    self._moving.add(edge)

    def _routes_from(self, start: str) -> dict[str, list[Edge]]:
        """In either direction, as KISS-ICP makes its world the child of its sensor."""
        routes: dict[str, list[Edge]] = {start: []}
        frontier = deque([start])
        while frontier:
            frame = frontier.popleft()
            for edge in self._transforms:
                other = edge[edge[0] == frame]
                if frame in edge and other not in routes:
                    routes[other] = [*routes[frame], edge]
                    frontier.append(other)
        return routes

    def worlds_of(self, sensor: str) -> list[str]:
        """The frames that could be the world: the root if the sensor moves in it, else by name."""
        routes = self._routes_from(sensor)
        moving = [frame for frame, route in routes.items() if self._moving & set(route)]
        children = {child for _, child in self._transforms}
        roots = [frame for frame in moving if frame not in children]
        return roots or [f for f in moving if any(w in f for w in ("odom", "map", "world"))]

    def lookup(
        self, parent: str, child: str, stamp: int, max_gap: float | None = None
    ) -> Array | None:
        """The child's pose in the parent. With no `max_gap`, the nearest in time will do."""
        with self._lock:
            route = self._routes_from(parent).get(child)
            if route is None:
                return None
            pose, frame = np.eye(4), parent
            for edge in route:
                if edge not in self._trajectories:
                    self._trajectories[edge] = trajectory_of(self._transforms[edge])
                trajectory = self._trajectories[edge]
                assert trajectory is not None
                gap = math.inf if max_gap is None else max_gap
                (step,), (found,) = trajectory.at(np.array([stamp]), gap, _STAMP_OFFSET)
                is_fixed = edge not in self._moving or (trajectory.poses == step).all()
                if not found and max_gap is not None and not is_fixed:
                    return None
                pose = pose @ (step if edge[0] == frame else invert(step))
                frame = edge[edge[0] == frame]
            return pose
