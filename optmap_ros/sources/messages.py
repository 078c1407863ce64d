"""The messages that topics, bags and folders all yield, and making them from ROS's own."""

import math
import struct
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import RejectedScanError
from optmap_ros.core.geometry import MAX_COORDINATE, pose_from_vector, pose_to_vector
from optmap_ros.core.point_fields import PointFields
from optmap_ros.core.stamps import SECOND, stamp_of
from optmap_ros.core.trajectory import Trajectory
from optmap_ros.sources.point_times import TIME_NAMES

_POSE_BYTES = 7 * 8
POSE_TYPES = (
    "nav_msgs/msg/Odometry",
    "geometry_msgs/msg/PoseStamped",
    "geometry_msgs/msg/PoseWithCovarianceStamped",
)


class Sweep(NamedTuple):
    points: Array  # x y z intensity, no-returns included.
    times: Array | None = None  # Of each point, in seconds from the cloud's stamp.
    fields: PointFields = {}
    dropped: tuple[str, ...] = ()  # The names of other fields, which a user may miss.


class Cloud(NamedTuple):
    stamp: int
    read: Callable[[], Sweep]
    frame: str = ""
    topic: str = ""
    has_times: bool = False  # Its sweep may, so the poses round its stamp are needed too.


class StampedPose(NamedTuple):
    stamp: int
    vector: tuple[float, ...]  # x y z qx qy qz qw.
    parent: str = ""
    child: str = ""
    run: int = 0  # Goes up when the odometry restarts.

    @property
    def is_valid(self) -> bool:
        finite = all(abs(value) < MAX_COORDINATE for value in self.vector)
        return finite and math.hypot(*self.vector[3:]) >= 1e-3


class Transforms(NamedTuple):
    links: list[StampedPose]
    is_static: bool


class CorrectedPath(NamedTuple):
    """A loop-closed trajectory."""

    trajectory: Trajectory
    frame: str


def frame_name(frame_id: str) -> str:
    return frame_id.lstrip("/")


def cloud_of(message: Any, topic: str, read: Callable[[], Sweep]) -> Cloud:
    header, has_times = message.header, any(f.name.lower() in TIME_NAMES for f in message.fields)
    return Cloud(stamp_of(header.stamp), read, frame_name(header.frame_id), topic, has_times)


def _stamped(message: Any, position: Any, turn: Any) -> StampedPose:
    return StampedPose(
        stamp_of(message.header.stamp),
        (position.x, position.y, position.z, turn.x, turn.y, turn.z, turn.w),
        frame_name(message.header.frame_id),
        frame_name(getattr(message, "child_frame_id", "")),
    )


def pose_of(message: Any) -> StampedPose:
    """From any of POSE_TYPES."""
    pose = getattr(message.pose, "pose", message.pose)
    return _stamped(message, pose.position, pose.orientation)


def transforms_of(message: Any, topic: str) -> Transforms:
    links = [_stamped(t, t.transform.translation, t.transform.rotation) for t in message.transforms]
    return Transforms(links, topic.endswith("tf_static"))


def stamped_poses(stamps: Sequence[int], poses: Array) -> list[StampedPose]:
    return list(map(StampedPose, stamps, map(tuple, pose_to_vector(poses).tolist())))


def trajectory_of(poses: Sequence[StampedPose]) -> Trajectory:
    matrices = pose_from_vector(np.array([pose.vector for pose in poses]))
    return Trajectory.of([pose.stamp for pose in poses], matrices)


def parse_path(serialised: bytes, is_ros1: bool = False) -> CorrectedPath | None:
    """From a nav_msgs/Path's bytes, many times faster than rclpy or `Fields` would read them."""
    order = "<" if is_ros1 or serialised[1:2] == b"\1" else ">"
    # ROS 1 pads nothing. CDR aligns each number, counting from after its encapsulation header.
    body, word, double = (serialised, 1, 1) if is_ros1 else (serialised[4:], 4, 8)
    header, stamps, parts = struct.Struct(order + ("4xIII" if is_ros1 else "iII")), [], []
    try:
        frame_end = header.size + header.unpack_from(body)[2]
        frame = body[header.size : frame_end].decode(errors="replace").rstrip("\0")
        at = -(-frame_end // word) * word + 4
        for _ in range(struct.unpack_from(order + "I", body, at - 4)[0]):
            seconds, nanoseconds, frame_length = header.unpack_from(body, at)
            at = -(-(at + header.size + frame_length) // double) * double + _POSE_BYTES
            stamps.append(seconds * SECOND + nanoseconds)
            parts.append(body[at - _POSE_BYTES : at])
        vectors = np.frombuffer(b"".join(parts), order + "f8").reshape(len(stamps), 7)
    except (struct.error, ValueError) as error:
        raise RejectedScanError("bad_path", f"the Path is malformed: {error}") from error
    valid = (np.abs(vectors) < MAX_COORDINATE).all(axis=1)
    valid[valid] = np.linalg.norm(vectors[valid, 3:], axis=1) >= 1e-3
    if not valid.any():
        return None
    trajectory = Trajectory.of(np.array(stamps)[valid], pose_from_vector(vectors[valid]))
    return CorrectedPath(trajectory, frame_name(frame))
