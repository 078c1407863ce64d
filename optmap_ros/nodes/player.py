"""The node that plays a run as an odometry node would publish it."""

from collections.abc import Callable, Iterator

from nav_msgs.msg import Odometry
from rclpy.duration import Duration
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.settings import PlayerSettings
from optmap_ros.lab.simulation import scenarios
from optmap_ros.lab.simulation.disturbances import drifting
from optmap_ros.nodes import messages
from optmap_ros.nodes.runtime import OptMapNode, run
from optmap_ros.recording.input_files import open_input
from optmap_ros.recording.placing import Placer

Scans = Iterator[tuple[int, Array, Array]]  # Stamp, sensor-frame points and pose.


def _recorded(source: str) -> Scans:
    with open_input(source) as opened:
        intake = opened.intake()
        placer = Placer(opened.settings, intake)
        for cloud in opened.chosen.clouds:
            intake.add(cloud)
            yield from (scan[:3] for scan in map(placer.place, intake.pair(0)))


class Player(OptMapNode[PlayerSettings]):
    """Publishes `cloud` and `odometry` once both have a subscriber, and ends with the run."""

    def __init__(self) -> None:
        super().__init__("player", PlayerSettings)
        source = self.settings.source
        self._scans = _recorded(source) if source else scenarios.drive(step=2.0).scans()
        if self.settings.drift:
            self._scans = drifting(self._scans)
        self._next = next(self._scans, None)  # A bad source is refused before anything waits.
        self._clouds = self.create_publisher(PointCloud2, "cloud", 100)
        self._poses = self.create_publisher(Odometry, "odometry", 100)
        self._played = 0
        self.every(1 / self.settings.rate, self._play_one)

    def _play_one(self) -> None:
        if self._next is None:
            self.is_finished = True
        elif self._clouds.get_subscription_count() and self._poses.get_subscription_count():
            stamp, points, pose = self._next
            odometry = Odometry(child_frame_id="lidar")
            odometry.header = Header(stamp=messages.time_message(stamp), frame_id="odom")
            (odometry.pose.pose,) = messages.pose_messages(pose[None])
            self._poses.publish(odometry)
            header = Header(stamp=odometry.header.stamp, frame_id="lidar")
            self._clouds.publish(messages.cloud_message(points, header))
            if not self._played:  # A subscriber may be counted before it is ready.
                self._wait_until_heard()
            self._played += 1
            try:
                self._next = next(self._scans, None)
            except OptMapError as error:
                self.get_logger().error(str(error))
                self._next = None

    def _wait_until_heard(self) -> None:
        for publisher in (self._poses, self._clouds):
            publisher.wait_for_all_acked(Duration(seconds=10))

    def finish(self, spin_once: Callable[[float], None]) -> None:
        self._wait_until_heard()
        self.get_logger().info(f"played {self._played} scans")


def main() -> None:
    run(Player)
