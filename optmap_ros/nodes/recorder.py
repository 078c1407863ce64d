"""The node that stores each cloud with its pose."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped
from nav_msgs.msg import Odometry, Path
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import PointCloud2

from optmap_ros.core.presets import PRESETS, Preset
from optmap_ros.core.settings import RecorderSettings
from optmap_ros.nodes.following import FollowingSubscription
from optmap_ros.nodes.runtime import OptMapNode, run
from optmap_ros.recording.intake import Intake
from optmap_ros.recording.pipeline import Pipeline
from optmap_ros.recording.runs import MB, LiveRuns
from optmap_ros.recording.tally import QUIET
from optmap_ros.recording.worker import Worker
from optmap_ros.sources.messages import POSE_TYPES, Sweep, cloud_of, pose_of, transforms_of
from optmap_ros.sources.point_cloud2 import CLOUD_TYPE, decode_cloud
from optmap_ros.warm_up import warm_up_recording

try:
    from tf2_msgs.msg import TFMessage
except ImportError:
    TFMessage = None

_POSE_CLASSES = dict(
    zip(POSE_TYPES, (Odometry, PoseStamped, PoseWithCovarianceStamped), strict=True)
)
_WARNING_INTERVAL = 10.0  # Seconds.
_MESSAGE_OVERHEAD = 4096  # Bytes, so that empty clouds fill the queue too.
_LATCHED = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_ANY_OFFER = QoSProfile(depth=100, reliability=ReliabilityPolicy.BEST_EFFORT)


class Recorder(OptMapNode[RecorderSettings]):
    def __init__(self) -> None:
        super().__init__("recorder", RecorderSettings)
        settings, preset = self.settings, PRESETS.get(self.settings.preset, Preset())
        poses_topic = settings.odometry_topic or preset.odometry_topic
        by_tf = poses_topic.rpartition("/")[2] == "tf"
        self._tf_topic, self._hears_tf = poses_topic if by_tf else "/tf", False
        world, room = settings.world_frame if by_tf else None, settings.queue_mb * MB
        self._intake = intake = Intake(settings.max_pose_gap, world, settings.pose_timeout, room)
        self._runs = LiveRuns(self.store_root(settings), lambda: self.settings)
        self._worker = Worker(Pipeline(intake, self._runs, settings))
        warm_up_recording()
        self._poses = FollowingSubscription(
            self,
            poses_topic,
            {"tf2_msgs/msg/TFMessage": TFMessage} if by_tf else _POSE_CLASSES,
            partial(self._on_tf, poses_topic) if by_tf else lambda m: intake.add(pose_of(m)),
            depth=2000,
        )
        intake.publishers, intake.tally.warn = self._poses.publisher_ids, self.warn
        self._path = FollowingSubscription(
            self,
            settings.path_topic or preset.path_topic,
            {"nav_msgs/msg/Path": Path},
            intake.add,
            depth=1,
            raw=True,
        )
        self._clouds = FollowingSubscription(
            self,
            settings.cloud_topic or preset.cloud_topic,
            {CLOUD_TYPE: PointCloud2},
            self._on_cloud,
            depth=100,
        )
        self._worker.start()
        self._started = time.monotonic()
        self._reported = (self._started, intake.tally.counts())
        self._warned: dict[str, float] = {}
        self.every(0.1, self._follow_publishers)
        self.every(1.0, self._report)
        topics = f"{self._clouds.name} and {self._poses.name}"
        self.get_logger().info(f"recording {topics} in {self._runs.recording.folder}")

    def _on_cloud(self, message: Any) -> None:
        cloud = cloud_of(message, self._clouds.name, lambda: Sweep(decode_cloud(message)))
        self._intake.add(cloud, len(message.data) + _MESSAGE_OVERHEAD)

    def _on_tf(self, topic: str, message: Any) -> None:
        self._intake.add(transforms_of(message, topic))

    def _follow_publishers(self) -> None:
        for subscription in (self._poses, self._clouds, self._path):
            subscription.follow()
        # /tf is busy, so it is heard only once a cloud needs it.
        if self._intake.needs_tf and not self._hears_tf and TFMessage is not None:
            self._hears_tf = True
            for topic, qos in (
                (f"{self._tf_topic}_static", _LATCHED),
                (self._tf_topic, _ANY_OFFER),
            ):
                if self.resolve_topic_name(topic) != self._poses.name:
                    self.create_subscription(TFMessage, topic, partial(self._on_tf, topic), qos)

    def _report(self) -> None:
        now, tally, pairer = time.monotonic(), self._intake.tally, self._intake.pairer
        (then, before), counts = self._reported, tally.counts()
        self._reported = (now, counts)
        silences = self._clouds.why_silent(), self._poses.why_silent()
        trouble = tally.trouble(*silences, pairer.cloud_stamp, pairer.pose_stamp)
        kind = trouble.partition(":")[0][:30] if "stamps" not in trouble else "stamps"
        if trouble and now - self._started > QUIET and now >= self._warned.get(kind, 0):
            self._warned[kind] = now + _WARNING_INTERVAL
            self.warn(trouble)
        rates = {
            f"{name}_hz": f"{(counts[name] - before[name]) / max(now - then, 1e-3):.1f}"
            for name in ("received", "stored", "poses")
        }
        writer = self._runs.recording.writer
        values = {**counts, **rates, "store": writer.folder, "store_bytes": writer.bytes}
        self.publish_diagnostics(trouble, "recording", values)

    def finish(self, spin_once: Callable[[float], None]) -> None:
        tally, deadline, heard = self._intake.tally, time.monotonic() + 1, -1
        while heard != tally.received + tally.poses and time.monotonic() < deadline:
            heard = tally.received + tally.poses
            for _ in range(5):  # For what DDS has already delivered.
                spin_once(0.01)
        self._intake.close()
        self._worker.join()
        self._report()
        self._runs.close()
        counts = ", ".join(f"{name} {count}" for name, count in tally.counts().items() if count)
        self.get_logger().info(f"closed {self._runs.recording.folder}: {counts or 'no scans came'}")


def main() -> None:
    run(Recorder)
