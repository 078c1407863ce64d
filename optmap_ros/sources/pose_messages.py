"""Poses out of ROS messages, from rclpy or from a bag."""

import math
import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from optmap_ros.core.errors import RejectedScanError
from optmap_ros.core.geometry import MAX_COORDINATE, pose_from_vector
from optmap_ros.core.stamps import SECOND, stamp_of
from optmap_ros.core.trajectory import Trajectory

POSE_TYPES = (
    "nav_msgs/msg/Odometry",
    "geometry_msgs/msg/PoseStamped",
    "geometry_msgs/msg/PoseWithCovarianceStamped",
)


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


def frame_name(frame_id: str) -> str:
    return frame_id.lstrip("/")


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


def transform_of(message: Any) -> StampedPose:
    return _stamped(message, message.transform.translation, message.transform.rotation)


def trajectory_of(poses: Sequence[StampedPose]) -> Trajectory | None:
    """Of the valid poses; None if there are none."""
    valid = [pose for pose in poses if pose.is_valid]
    if not valid:
        return None
    matrices = pose_from_vector(np.array([pose.vector for pose in valid]))
    return Trajectory.of([pose.stamp for pose in valid], matrices)


def parse_path(serialised: bytes) -> tuple[str, Trajectory | None]:
    """The frame and poses of a nav_msgs/Path in CDR, many times faster than rclpy builds them."""
    order = "<" if serialised[1] & 1 else ">"
    body = memoryview(serialised)[4:]  # Alignment counts from after the encapsulation header.
    header, vector = struct.Struct(order + "iII"), struct.Struct(order + "7d")
    stamps, starts = [], []
    try:
        frame_end = header.size + header.unpack_from(body)[2]
        frame = bytes(body[header.size : frame_end - 1]).decode(errors="replace")
        at = -(-frame_end // 4) * 4 + 4
        for _ in range(struct.unpack_from(order + "I", body, at - 4)[0]):
            seconds, nanoseconds, frame_length = header.unpack_from(body, at)
            at = -(-(at + header.size + frame_length) // 8) * 8 + vector.size
            stamps.append(seconds * SECOND + nanoseconds)
            starts.append((at - vector.size) // 8)
        doubles = np.frombuffer(body, order + "f8", at // 8)
    except (struct.error, ValueError) as error:
        raise RejectedScanError("bad_path", f"the Path is malformed: {error}") from error
    vectors = doubles[np.array(starts, np.int64)[:, None] + np.arange(7)]
    valid = (np.abs(vectors) < MAX_COORDINATE).all(axis=1)
    valid[valid] = np.linalg.norm(vectors[valid, 3:], axis=1) >= 1e-3
    if not valid.any():
        return frame_name(frame), None
    return frame_name(frame), Trajectory.of(
        np.array(stamps)[valid], pose_from_vector(vectors[valid])
    )
