"""The recorder's subscriptions, each of which feeds the intake."""

from contextlib import suppress
from functools import partial
from importlib import import_module
from typing import Any

import psutil
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped
from nav_msgs.msg import Odometry, Path
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import PointCloud2

from optmap_ros.core.errors import OptMapError, RejectedScanError
from optmap_ros.core.limits import MB
from optmap_ros.core.presets import PRESETS, Preset
from optmap_ros.core.settings import RecorderSettings
from optmap_ros.nodes.following import FollowingSubscription
from optmap_ros.recording.intake import Intake
from optmap_ros.sources.livox import LIVOX_TYPES, livox_cloud
from optmap_ros.sources.messages import POSE_TYPES, cloud_of, pose_of, transforms_of
from optmap_ros.sources.point_cloud2 import CLOUD_TYPE, decode_sweep

_POSE_CLASSES = dict(
    zip(POSE_TYPES, (Odometry, PoseStamped, PoseWithCovarianceStamped), strict=True)
)
_TF_TYPE, _PATH_TYPE = "tf2_msgs/msg/TFMessage", "nav_msgs/msg/Path"
_MESSAGE_OVERHEAD = 4096  # Bytes, so that empty clouds fill the queue too.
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
    def __init__(self, node: Node, settings: RecorderSettings) -> None:
        self._node, self._settings = node, settings
        self._preset = preset = PRESETS.get(settings.preset, Preset())
        poses_topic = settings.odometry_topic or preset.odometry_topic
        by_tf, self._tf = poses_topic.rpartition("/")[2] == "tf", _installed(_TF_TYPE)
        if by_tf and not self._tf:
            raise OptMapError(f"poses from {poses_topic} need the ROS package tf2_msgs")
        world, room = settings.world_frame if by_tf else None, settings.queue_mb * MB
        self.intake = Intake(settings.max_pose_gap, world, settings.pose_timeout, room)
        if settings.queue_mb == RecorderSettings.queue_mb:  # A user's own bound always holds.
            self.intake.room = max(room, psutil.virtual_memory().available / 3)
        self._namespace, self._heard_tf = "", set[str]()

    def subscribe(self) -> None:
        node, settings, preset, intake = self._node, self._settings, self._preset, self.intake
        topic = settings.odometry_topic or preset.odometry_topic
        self.poses = FollowingSubscription(
            node, topic, self._tf if intake.is_by_tf else _POSE_CLASSES, self._on_pose, 2000
        )
        intake.publishers = self.poses.publisher_ids
        self._path = FollowingSubscription(
            node,
            settings.path_topic or preset.path_topic,
            {_PATH_TYPE: Path},
            lambda path, topic: intake.add(path),
            depth=1,
            raw=[_PATH_TYPE],
            takes_latched=True,
        )
        types = {CLOUD_TYPE: PointCloud2, **_installed(*LIVOX_TYPES)}
        topics = dict.fromkeys((settings.cloud_topic or preset.cloud_topic).split(","))
        self.clouds = [
            FollowingSubscription(node, topic.strip(), types, self._on_cloud, 100, LIVOX_TYPES)
            for topic in topics
        ]
        self._hear_transforms()

    def _on_cloud(self, message: Any, topic: str) -> None:
        if not isinstance(message, bytes):
            cloud = cloud_of(message, topic, partial(decode_sweep, message))
            self.intake.add(cloud, len(message.data) + _MESSAGE_OVERHEAD)
            return
        try:
            self.intake.add(livox_cloud(message, topic), len(message) + _MESSAGE_OVERHEAD)
        except RejectedScanError as rejection:
            self.intake.tally.ignore(rejection)

    def _on_pose(self, message: Any, topic: str) -> None:
        self.intake.add(transforms_of(message, topic) if self.intake.is_by_tf else pose_of(message))

    def _on_tf(self, topic: str, message: Any) -> None:
        self.intake.add(transforms_of(message, topic))

    def follow_publishers(self) -> None:
        if (
            self._settings.preset
            and not self._settings.cloud_topic
            and not self.intake.tally.received
        ):
            self._find_preset()
        for subscription in (self.poses, *self.clouds, self._path):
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

    def _hear_transforms(self) -> None:
        """A robot's own TF if it has one. /tf is busy, so it waits until a cloud needs it."""
        if self.intake.is_by_tf:
            topics = [f"{self.poses.name}_static"]
        else:
            own = self._namespace or self._node.get_namespace().rstrip("/")
            names = ["tf_static", "tf"][: 1 + self.intake.needs_tf]
            has_own = any(self._node.count_publishers(f"{own}/{name}") for name in names)
            topics = [f"{own * has_own}/{name}" for name in names]
        for topic in {*topics} - self._heard_tf if self._tf else ():
            qos = _LATCHED if topic.endswith("_static") else _ANY_OFFER
            self._node.create_subscription(
                self._tf[_TF_TYPE], topic, partial(self._on_tf, topic), qos
            )
            self._heard_tf.add(topic)
