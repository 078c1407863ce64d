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
from optmap_ros.recording.live_store import LiveStore
from optmap_ros.recording.tally import QUIET
from optmap_ros.recording.worker import Worker
from optmap_ros.sources.frames import Frames
from optmap_ros.sources.point_cloud2 import CLOUD_TYPE
from optmap_ros.sources.pose_messages import POSE_TYPES, pose_of, transform_of
from optmap_ros.sources.transform_tree import TransformTree
from optmap_ros.warm_up import warm_up_recording

try:
    from tf2_msgs.msg import TFMessage
except ImportError:
    TFMessage = None

_POSE_CLASSES = dict(
    zip(POSE_TYPES, (Odometry, PoseStamped, PoseWithCovarianceStamped), strict=True)
)
_WARNING_INTERVAL = 10.0  # Seconds.


class Recorder(OptMapNode[RecorderSettings]):
    def __init__(self) -> None:
        super().__init__("recorder", RecorderSettings)
        settings, preset = self.settings, PRESETS.get(self.settings.preset, Preset())
        self._transforms, self._wants_tf, self._hears_tf = TransformTree(history=100), False, False
        frames = Frames(settings, self._transforms)
        self._store = LiveStore(self.store_root(settings), settings)
        warm_up_recording()
        self._intake = intake = Intake(settings, lambda: self._poses.publisher_ids(), self.warn)
        self._poses: FollowingSubscription = FollowingSubscription(
            self,
            settings.odometry_topic or preset.odometry_topic,
            _POSE_CLASSES,
            lambda message: intake.add_pose(pose_of(message)),
            depth=2000,
        )
        self._path = FollowingSubscription(
            self,
            settings.path_topic or preset.path_topic,
            {"nav_msgs/msg/Path": Path},
            intake.add_path,
            depth=1,
            raw=True,
        )
        self._clouds = FollowingSubscription(
            self,
            settings.cloud_topic or preset.cloud_topic,
            {CLOUD_TYPE: PointCloud2},
            intake.add_cloud,
            depth=100,
        )
        self._worker = Worker(
            intake, self._store, frames, lambda: self.settings, self._ask_for_tf, self.warn
        )
        self._worker.start()
        self._started = time.monotonic()
        self._reported = (self._started, intake.tally.counts())
        self._warned: dict[str, float] = {}
        self.every(0.1, self._follow_publishers)
        self.every(1.0, self._report)
        topics = f"{self._clouds.name} and {self._poses.name}"
        self.get_logger().info(f"recording {topics} in {self._store.recording.folder}")

    def _ask_for_tf(self) -> bool:
        """/tf is busy, so it is heard only once a cloud needs it."""
        self._wants_tf = TFMessage is not None
        return self._wants_tf

    def _on_tf(self, is_static: bool, message: Any) -> None:
        self._transforms.add(map(transform_of, message.transforms), is_static)

    def _follow_publishers(self) -> None:
        for subscription in (self._poses, self._clouds, self._path):
            subscription.follow()
        if self._wants_tf and not self._hears_tf:
            self._hears_tf = True
            latched = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
            any_offer = QoSProfile(depth=100, reliability=ReliabilityPolicy.BEST_EFFORT)
            self.create_subscription(TFMessage, "/tf_static", partial(self._on_tf, True), latched)
            self.create_subscription(TFMessage, "/tf", partial(self._on_tf, False), any_offer)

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
        writer = self._store.recording.writer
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
        self._store.close()
        counts = ", ".join(f"{name} {count}" for name, count in tally.counts().items() if count)
        self.get_logger().info(
            f"closed {self._store.recording.folder}: {counts or 'no scans came'}"
        )


def main() -> None:
    run(Recorder)
