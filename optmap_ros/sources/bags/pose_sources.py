"""The poses that a bag holds: those of each pose topic, and of each world frame in TF."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.geometry import pose_from_vector, pose_to_vector, separation
from optmap_ros.sources.bags.clocks import Times, stamps_of, ticks
from optmap_ros.sources.bags.survey import MessageLog, Survey
from optmap_ros.sources.messages import POSE_TYPES, StampedPose, Transforms
from optmap_ros.sources.poses.transform_tree import Edge, TransformTree

_LEAST_SHIFT, _LEAST_TURN = 0.02, 0.002  # Metres and radians. Less is no motion.


@dataclass(frozen=True, eq=False)
class PoseSource:
    name: str
    flag: str
    frame: str  # The world.
    series: Sequence[Times]  # A cloud's stamp must lie within each.
    poses: Sequence[StampedPose] = ()  # With none, they come from TF.
    topic: str = ""
    notes: tuple[str, ...] = ()
    moves: bool = True
    is_flat: bool = False  # No height, roll or pitch, as from wheels.
    is_map: bool = False  # Its frame corrects another world frame, or is named as one that would.


def _vectors(poses: Sequence[StampedPose]) -> Array:
    return np.array([pose.vector for pose in poses])


def _moves(vectors: Array) -> bool:
    turns = vectors[:, 3:] / np.linalg.norm(vectors[:, 3:], axis=1, keepdims=True)
    has_turned = np.abs(turns @ turns[0]).min() < np.cos(_LEAST_TURN / 2)
    return bool(has_turned or np.ptp(vectors[:, :3], axis=0).max() > _LEAST_SHIFT)


def _is_flat(vectors: Array) -> bool:
    return bool(np.ptp(vectors[:, 2:5], axis=0).max() < 1e-6)


def is_named_map(frame: str) -> bool:
    return any(word in frame.lower() for word in ("map", "world"))


def topic_source(survey: Survey, topic: str) -> PoseSource:
    stream, notes = survey.stream([topic], POSE_TYPES), []
    is_valid = np.array([pose.is_valid for pose in stream.items], bool)
    poses = [pose for pose, valid in zip(stream.items, is_valid, strict=True) if valid]
    if not poses:
        raise OptMapError(f"no pose on {topic} is valid")
    if invalid := len(is_valid) - len(poses):
        notes.append(f"{invalid} poses on {topic} hold NaN or a zero quaternion and were skipped")
    if malformed := survey.malformed[topic]:
        notes.append(f"{malformed} messages on {topic} are malformed and were skipped")
    stamps, received = stamps_of(poses), stream.received[is_valid]
    if len(stamps) > 2 and not np.ptp(stamps) and ticks(received):
        stamps = received
        poses = [p._replace(stamp=stamp) for p, stamp in zip(poses, stamps.tolist(), strict=True)]
        notes.append(f"the stamps of {topic} stand still, so the bag's receive times were used")
    if len(parents := {pose.parent for pose in poses if pose.stamp} - {""}) > 1:
        raise OptMapError(f"{topic} mixes the parent frames {', '.join(sorted(parents))}")
    frame, vectors = next(iter(parents), ""), _vectors(poses)
    known = (stamps != 0) | ~stamps.any()  # Zero means 'not yet known'.
    return PoseSource(
        f"the poses on {topic}",
        f"--odometry-topic {topic}",
        frame,
        [Times(stamps[known], received[known])],
        poses,
        topic,
        tuple(notes),
        _moves(vectors),
        _is_flat(vectors),
        is_named_map(frame),
    )


class Frames:
    """A bag's TF, and which of its links move."""

    def __init__(self, transforms: MessageLog[Transforms]) -> None:
        self.tree = TransformTree(transforms.items)
        self._sent: dict[Edge, list[tuple[StampedPose, int]]] = defaultdict(list)
        for message, received in zip(transforms.items, transforms.received.tolist(), strict=True):
            for link in () if message.is_static else message.links:
                self._sent[link.parent, link.child].append((link, received))
        self._motion = cache(self._motion_of)

    def _motion_of(self, edge: Edge) -> tuple[Times, Array] | None:
        """None if the link never changes."""
        sent = [entry for entry in self._sent.get(edge, ()) if entry[0].is_valid]
        if all(link.vector == sent[0][0].vector for link, _ in sent):
            return None
        links, received = zip(*sent, strict=True)
        return Times(stamps_of(links), np.array(received)), _vectors(links)

    def _moves(self, edge: Edge) -> bool:
        motion = self._motion(edge)
        return motion is not None and _moves(motion[1])

    def links(self, first: str, second: str) -> bool:
        return second in self.tree.routes_from(first)

    def worlds_of(self, frame: str) -> list[str]:
        """The far end of each moving link between a frame and its root, the outermost first."""
        routes, worlds = self.tree.routes_from(frame), []
        for root in self.tree.worlds_of(frame):
            reached = [
                other for other, route in routes.items() if route == routes[root][: len(route)]
            ]
            worlds += [f for f in reversed(reached[1:]) if self._moves(routes[f][-1])]
        return list(dict.fromkeys(worlds))

    def maps_over(self, odometry: PoseSource, sensor: str) -> list[str]:
        """The frames in which a topic's world itself moves, as a SLAM corrects it."""
        routes, child = self.tree.routes_from(odometry.frame), odometry.poses[0].child
        # KISS-ICP hangs its world below the robot, which is no map.
        own = {edge for body in (sensor, child) for edge in routes.get(body, ())}
        return [
            frame
            for frame in self.worlds_of(odometry.frame)
            if not any(self._moves(edge) for edge in own.intersection(routes[frame]))
        ]

    def contradicts(self, odometry: PoseSource, sensor: str) -> bool:
        """Whether TF has another odometry in its frame, as when a filter fuses the wheels'."""
        sample = odometry.poses[:: 1 + len(odometry.poses) // 100]
        if not self.links(odometry.frame, sample[0].child):
            return self.links(odometry.frame, sensor)
        poses, found = self.tree.lookup(odometry.frame, sample[0].child, stamps_of(sample))
        return bool((separation(poses, pose_from_vector(_vectors(sample)))[found] > 0.05).any())

    def source(self, sensor: str, world: str) -> PoseSource:
        route = self.tree.routes_from(sensor)[world]
        motions = [motion for motion in map(self._motion, route) if motion]
        moving = [edge for edge in route if self._moves(edge)]
        return PoseSource(
            f"the poses from TF in the frame {world!r}",
            f"--world-frame {world}",
            world,
            [times for times, _ in motions],
            moves=bool(moving),
            is_flat=all(_is_flat(vectors) for _, vectors in motions[-1:]),
            is_map=is_named_map(world) or any("odom" in child for _, child in moving[1:]),
        )

    def corrected(self, odometry: PoseSource, world: str) -> PoseSource:
        """A topic's poses in a map frame, for a TF that has the correction but not the odometry."""
        stamps = stamps_of(odometry.poses)
        corrections, _ = self.tree.lookup(world, odometry.frame, stamps)
        vectors = pose_to_vector(corrections @ pose_from_vector(_vectors(odometry.poses)))
        poses = [
            pose._replace(vector=tuple(vector), parent=world)
            for pose, vector in zip(odometry.poses, vectors.tolist(), strict=True)
        ]
        name = f"{odometry.name}, moved by TF into the frame {world!r}"
        flag = f"--world-frame {world}"
        return replace(
            odometry, name=name, flag=flag, frame=world, poses=poses, topic="", is_map=True
        )
