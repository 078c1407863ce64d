"""A node's subscriptions to clouds, poses and transforms, which feed an intake."""

import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib import import_module
from typing import Any

import psutil
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped
from nav_msgs.msg import Odometry, Path
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.serialization import serialize_message
from sensor_msgs.msg import LaserScan, NavSatFix, PointCloud2

from optmap_ros.core.errors import OptMapError, RejectedScanError
from optmap_ros.core.limits import MB
from optmap_ros.core.presets import PRESETS, Preset
from optmap_ros.core.settings import RecorderSettings
from optmap_ros.nodes.following import FollowingSubscription
from optmap_ros.nodes.runtime import OptMapNode
from optmap_ros.recording.intake import Intake
from optmap_ros.sources.gnss import FIX_TYPE, parse_fix
from optmap_ros.sources.laser_scan import LASER_SCAN_TYPE, laser_cloud
from optmap_ros.sources.livox import LIVOX_TYPES, livox_cloud
from optmap_ros.sources.messages import (
    POSE_TYPES,
    CorrectedPath,
    StampedPose,
    Transforms,
    cloud_of,
    parse_path,
    pose_of,
    transforms_of,
)
from optmap_ros.sources.point_cloud2 import CLOUD_TYPE, decode_sweep

_POSE_CLASSES = dict(
    zip(POSE_TYPES, (Odometry, PoseStamped, PoseWithCovarianceStamped), strict=True)
)
_TF_TYPE, _PATH_TYPE = "tf2_msgs/msg/TFMessage", "nav_msgs/msg/Path"
_MESSAGE_OVERHEAD = 4096  # Bytes, so that empty clouds fill the queue too.
_PATH_STAMP_END = 12  # A serialised Path's bytes up to the end of its header's stamp.
_LATCHED = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_ANY_OFFER = QoSProfile(depth=100, reliability=ReliabilityPolicy.BEST_EFFORT)


def _installed(*types: str) -> dict[str, type]:
    found = {}
    for name in types:
        package, _, message = name.split("/")
        with suppress(ImportError):
            found[name] = getattr(import_module(f"{package}.msg"), message)
    return found


class Inputs:
    """Call `follow_publishers` ten times a second or so."""

    def __init__(
        self, node: OptMapNode[Any], settings: RecorderSettings, watches_tf: bool = False
    ) -> None:
        self._node, self._settings, self._watches_tf = node, settings, watches_tf
        self._preset = preset = PRESETS.get(settings.preset, Preset())
        poses_topic = settings.odometry_topic or preset.odometry_topic
        by_tf, self._tf = poses_topic.rpartition("/")[2] == "tf", _installed(_TF_TYPE)
        if (by_tf or watches_tf) and not self._tf:
            need = f"poses from {poses_topic} need" if by_tf else "publishing on /tf needs"
            raise OptMapError(f"{need} the ROS package tf2_msgs")
        world, room = settings.world_frame if by_tf else None, settings.queue_mb * MB
        is_default = settings.queue_mb == RecorderSettings.queue_mb  # A user's own bound holds.
        lent = psutil.virtual_memory().available / 3 if is_default else 0
        self.poses = FollowingSubscription(
            node, poses_topic, self._tf if by_tf else _POSE_CLASSES, self._on_pose, 2000
        )
        self.intake = Intake(
            settings.max_pose_gap,
            world,
            settings.pose_timeout,
            room,
            lent,
            self.poses.publisher_ids,
        )
        self.intake.tally.warn = node.warn
        self._namespace, self._heard_tf, self._cloud_frames = "", set[str](), dict[str, str]()
        self._own_tf = deque[Transforms](maxlen=2000)  # Sent, and not yet heard back.
        self._last_pose: StampedPose | None = None
        self._paths, self._followed_path = deque[bytes](maxlen=1), b""  # Each is whole.
        self._path = FollowingSubscription(
            node,
            settings.path_topic or preset.path_topic,
            {_PATH_TYPE: Path},
            lambda path, topic: self._paths.append(path),
            depth=1,
            raw=[_PATH_TYPE],
            takes_latched=True,
        )
        types = {CLOUD_TYPE: PointCloud2, **_installed(*LIVOX_TYPES), LASER_SCAN_TYPE: LaserScan}
        topics = dict.fromkeys((settings.cloud_topic or preset.cloud_topic).split(","))
        self.clouds = [
            FollowingSubscription(node, topic.strip(), types, self._on_cloud, 100, LIVOX_TYPES)
            for topic in topics
        ]
        self.fixes = 0
        self._antenna: str | None = None  # Its frame, once the receiver has been heard.
        self._gnss = [
            FollowingSubscription(node, topic, {FIX_TYPE: NavSatFix}, self._on_fix, 500, [FIX_TYPE])
            for topic in filter(None, [settings.gnss_topic])
        ]
        self._hear_transforms()

    @property
    def topics(self) -> str:
        return f"{', '.join(clouds.name for clouds in self.clouds)} and {self.poses.name}"

    def _on_cloud(self, message: Any, topic: str) -> None:
        try:
            if isinstance(message, bytes):
                cloud, size = livox_cloud(message, topic), len(message)
            elif isinstance(message, LaserScan):
                cloud, size = (
                    laser_cloud(serialize_message(message), topic),
                    8 * len(message.ranges),
                )
            else:
                cloud = cloud_of(message, topic, partial(decode_sweep, message))
                size = len(message.data)
        except RejectedScanError as rejection:
            self.intake.tally.ignore(rejection)
            return
        self._cloud_frames[topic] = cloud.frame
        self.intake.add(cloud, size + _MESSAGE_OVERHEAD)

    def _on_pose(self, message: Any, topic: str) -> None:
        if self.intake.is_by_tf:
            self._on_tf(topic, message)
        else:
            self._last_pose = pose_of(message)
            self.intake.add(self._last_pose)

    def _on_fix(self, serialised: bytes, topic: str) -> None:
        with suppress(RejectedScanError):
            message = parse_fix(serialised)
            self._antenna = message.frame
            if message.fix and not self.intake.is_paused:
                self.fixes += 1
                self.intake.fixes.append(message)

    def why_no_fixes(self) -> str:
        """Empty once one has come."""
        if self.fixes or not self._gnss:
            return ""
        return self._gnss[0].why_silent() if self._antenna is None else "the receiver has none yet"

    def _on_tf(self, topic: str, message: Any) -> None:
        if (transforms := transforms_of(message, topic)) in self._own_tf:
            self._own_tf.remove(transforms)
        else:
            self.intake.add(transforms)

    def expect_own(self, message: Any) -> None:
        """Of a TFMessage that this node sends, so that the intake holds only the others'."""
        self._own_tf.append(transforms_of(message, self.tf_topic))

    def new_path(self) -> CorrectedPath | None:
        """The newest Path, unless it has been given before. For one other thread."""
        if not self._paths:
            return None
        path, followed = self._paths.pop(), self._followed_path
        self._followed_path = path[_PATH_STAMP_END:]
        return None if followed == self._followed_path else parse_path(path)

    def trouble(self) -> str:
        """Why scans are not getting through, or are suspect; empty if all is well."""
        tally, pairer = self.intake.tally, self.intake.pairer
        if self.intake.is_paused:
            return ""
        silent = [clouds for clouds in self.clouds if not tally.is_recent(clouds.name)]
        no_clouds, no_poses = (silent or self.clouds)[0].why_silent(), self.poses.why_silent()
        trouble = tally.trouble(no_clouds, no_poses, pairer.cloud_stamp, pairer.pose_stamp)
        return trouble or (
            f"one sensor is silent: {no_clouds}" if silent and tally.is_recent("cloud") else ""
        )

    def close(self, spin_once: Callable[[float], None]) -> None:
        """Take what DDS has already delivered, and then no more."""
        tally, deadline, heard = self.intake.tally, time.monotonic() + 1, -1
        while heard != tally.received + tally.poses and time.monotonic() < deadline:
            heard = tally.received + tally.poses
            for _ in range(5):
                spin_once(0.01)
        self.intake.close()

    def follow_publishers(self) -> None:
        if (
            self._settings.preset
            and not self._settings.cloud_topic
            and not self.intake.tally.received
        ):
            self._find_preset()
        for subscription in (self.poses, *self.clouds, self._path, *self._gnss):
            subscription.follow()
        self._hear_transforms()

    def _find_preset(self) -> None:
        """In the recorder's namespace or one above it. In the default one, wherever it alone is."""
        node, preset, own = self._node, self._preset, self._node.get_namespace().rstrip("/") + "/"
        found = [
            topic.removesuffix(preset.cloud_topic)
            for topic, _ in node.get_topic_names_and_types()
            if topic.endswith(preset.cloud_topic) and node.count_publishers(topic)
        ]
        above = [namespace for namespace in found if own.startswith(namespace + "/")]
        anywhere = found if len(found) == 1 and own in ("/", "/optmap/") else []
        namespace = max(above or anywhere, key=len, default=self._namespace)
        if namespace != self._namespace:
            self._namespace = namespace
            self.clouds[0].move_to(namespace + preset.cloud_topic)
            if not self._settings.odometry_topic:
                self.poses.move_to(namespace + preset.odometry_topic)
            if not self._settings.path_topic and preset.path_topic.startswith("/"):
                self._path.move_to(namespace + preset.path_topic)
            node.get_logger().info(f"found {self.clouds[0].name} and {self.poses.name}")

    def _needs_tf(self) -> bool:
        """Whether /tf_static and sensor_pose leave a sensor's mount unknown."""
        pose, frames, settings = self._last_pose, self._cloud_frames, self._settings
        if not pose or pose.child in ("", pose.parent) or settings.cloud_frame == "world":
            return False
        placed = {"", pose.parent, *self.intake.transforms.routes_from(pose.child)}
        return not {*frames.values()} <= placed and (len(frames) > 1 or not settings.sensor_pose)

    @property
    def tf_topic(self) -> str:
        """A robot's own, if it has one."""
        if self.intake.is_by_tf:
            return self.poses.name
        own = self._namespace or self._node.get_namespace().rstrip("/")
        has_own = any(self._node.count_publishers(f"{own}/{name}") for name in ("tf", "tf_static"))
        return f"{own * has_own}/tf"

    def _hear_transforms(self) -> None:
        """/tf is busy, so it waits until something needs it."""
        tf, is_needed = self.tf_topic, self._watches_tf or self._needs_tf()
        if self._antenna and self._last_pose:
            is_needed |= self._antenna not in self.intake.transforms.routes_from(self.intake.body)
        topics = [f"{tf}_static", *[tf] * (is_needed and not self.intake.is_by_tf)]
        for topic in {*topics} - self._heard_tf if self._tf else ():
            qos = _LATCHED if topic.endswith("_static") else _ANY_OFFER
            self._node.create_subscription(
                self._tf[_TF_TYPE], topic, partial(self._on_tf, topic), qos
            )
            self._heard_tf.add(topic)
