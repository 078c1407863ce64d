"""The node that localises the robot in a saved map."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import OccupancyGrid
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header

from optmap_ros.core.errors import OptMapError
from optmap_ros.core.files import user_path
from optmap_ros.core.geometry import invert, pose_from_vector
from optmap_ros.core.host import give_memory_back
from optmap_ros.core.progress import Item
from optmap_ros.core.stamps import SECOND
from optmap_ros.localization import products
from optmap_ros.localization.live import LiveTracker, Outcome
from optmap_ros.localization.reference import ReferenceMap, open_map
from optmap_ros.localization.settings import LocalizerSettings, localizer_fields
from optmap_ros.localization.tracker import State, Tracker
from optmap_ros.nodes import messages
from optmap_ros.nodes.inputs import Inputs
from optmap_ros.nodes.jobs import job_progress
from optmap_ros.nodes.local_frames import LocalFrames
from optmap_ros.nodes.map_transform import MapTransform
from optmap_ros.nodes.recorder import hasten_discovery
from optmap_ros.nodes.runtime import LATCHED, OptMapNode, run
from optmap_ros.recording.front_end import FrontEnd
from optmap_ros.recording.worker import Worker
from optmap_ros.sources.messages import pose_of

_AHEAD = SECOND  # Of the transform's stamp: the default of AMCL's transform_tolerance.
_TF_PERIOD = 0.1


class Localizer(OptMapNode[LocalizerSettings]):
    def __init__(self) -> None:
        super().__init__("localizer", LocalizerSettings, localizer_fields())
        self._frame = self.settings.map_frame.lstrip("/")
        if not self.settings.map or not self._frame:
            name = "map_frame" if self.settings.map else "map"
            raise OptMapError(f"{name} must be given")
        self._inputs = Inputs(self, self.settings, watches_tf=self.settings.publish_tf)
        self._reference: ReferenceMap | None = None
        self._live: LiveTracker | None = None
        self._initial: tuple[Any, bool] | None = None  # One that came while the map was read.
        self._outcomes, self._stage = deque[Outcome](), "starting"
        self._said = self._tf_trouble = ""
        self._transform: MapTransform | None = None
        self._pose = self.create_publisher(PoseWithCovarianceStamped, "pose", 10)
        self._frames, self._products = LocalFrames(self), self.new_queue()
        self._once_heard(PointCloud2, "map", self._map_message)
        self._once_heard(OccupancyGrid, "occupancy_grid", self._grid_message)
        self.create_subscription(PoseWithCovarianceStamped, "/initialpose", self._on_initial, 5)
        self._has_news = self.create_guard_condition(self._publish_outcomes)
        self.every(0.25, self._inputs.follow_publishers)
        self.every(_TF_PERIOD, self._publish_transform)
        self.every(1.0, self._report)
        self._worker = Worker(self._make_front_end)
        self._worker.daemon = True
        self._worker.start()

    def _make_front_end(self) -> FrontEnd:
        settings, intake = self.settings, self._inputs.intake
        reference = open_map(user_path(settings.map), settings.run, self._loading)
        give_memory_back()
        for text in reference.warnings:
            self.warn(text)
        live = LiveTracker(Tracker(reference), self._announce)
        front_end = FrontEnd(intake, live, settings)
        live.release = lambda: front_end.flush(is_final=False)
        self._reference, self._live = reference, live
        said = f"localising {self._inputs.topics} in {settings.map}"
        self.get_logger().info("; ".join([said, *reference.notes]))
        return front_end

    def _loading(self, items: Iterable[Item], total: int, label: str) -> Iterator[Item]:
        for done, item in enumerate(items):
            self._stage = f"starting: {label.lower()}, {done:,} of {total:,}"
            yield item

    def _announce(self, outcome: Outcome) -> None:
        self._inputs.intake.tally.note("stored")
        self._outcomes.append(outcome)
        if not self._inputs.intake.is_closed:
            self._has_news.trigger()

    def _on_initial(self, message: PoseWithCovarianceStamped) -> None:
        frame = message.header.frame_id.lstrip("/")
        if frame not in ("", self._frame):
            self.warn(f"the initial pose is ignored: it is in {frame!r}, not {self._frame!r}")
            return
        try:
            pose = pose_from_vector(pose_of(message).vector)
        except OptMapError as error:
            self.warn(f"the initial pose is ignored: {error}")
            return
        self.get_logger().info("taking an initial pose at {:.1f} {:.1f}".format(*pose[:2, 3]))
        self._initial = pose, bool(pose[2, 3])  # RViz always gives a height of zero.
        self._pass_on_initial()

    def _pass_on_initial(self) -> None:
        if self._live and self._initial:
            self._live.set_pose(*self._initial)
            self._initial = None

    def _publish_outcomes(self) -> None:
        while self._outcomes:
            estimate, scan, _ = self._outcomes.popleft()
            if estimate.state == State.TRACKING:
                assert estimate.pose is not None and estimate.covariance is not None
                header = Header(stamp=messages.time_message(scan.stamp), frame_id=self._frame)
                body = estimate.pose @ invert(scan.mount)
                lever = (body - estimate.pose)[:3, 3]
                self._pose.publish(_pose_message(body, estimate.covariance, lever, header))
            if estimate.state != self._said:
                self._report()

    def _publish_transform(self) -> None:
        self._pass_on_initial()
        outcome = self._live and self._live.current()
        if not outcome or outcome.estimate.correction is None or not self.settings.publish_tf:
            return
        # By now the robot's own TF topic has shown itself.
        self._transform = self._transform or MapTransform(self, self._inputs, self._frame, _AHEAD)
        if (child := outcome.scan.frame.lstrip("/") or "odom") == self._frame:
            cause = f"the odometry's frame is {child!r} too; set another map_frame"
        else:
            cause = self._transform.publish(child, outcome.estimate.correction)
        if cause and cause not in self._tf_trouble:
            self._tf_trouble = f"no transform is published, as {cause}"
            self.warn(self._tf_trouble)

    def _report(self) -> None:
        self.is_finished = self._worker.failure is not None
        tally, live = self._inputs.intake.tally, self._live
        values: dict[str, Any] = {"state": State.SEARCHING.value, "map": self.settings.map}
        values.update(received=tally.received, poses=tally.poses)
        if not live:
            self.publish_diagnostics("", self._stage, values)
            return
        values.update(tracked=live.tracked, skipped=live.skipped + sum(tally.dropped.values()))
        state, causes = State.SEARCHING, [self._inputs.trouble(), self._tf_trouble]
        if outcome := live.current():
            estimate, state = outcome.estimate, outcome.estimate.state
            causes.append(estimate.cause)
            values.update(overlap=f"{estimate.overlap:.2f}", conflict=f"{estimate.conflict:.3f}")
            if estimate.covariance is not None:
                deviation = np.linalg.eigvalsh(estimate.covariance[3:, 3:])[-1] ** 0.5
                values.update(deviation=f"{deviation:.2f}")
        cause = next(filter(None, causes), "")
        text = f"{state.value}: {cause}" if cause else state.value
        if state != self._said:
            self._said = state
            self.get_logger().info(text)
        is_well = state == State.TRACKING and not cause
        self.publish_diagnostics("" if is_well else text, text, values | {"state": state.value})

    def _once_heard(self, kind: type, topic: str, make: Callable[[ReferenceMap], Any]) -> None:
        """Latched, but made only once something subscribes: it holds the whole site."""
        publisher: Any = self.create_publisher(kind, topic, LATCHED)

        async def serve() -> None:
            if self._reference and publisher.get_subscription_count():
                timer.cancel()
                try:
                    publisher.publish(await make(self._reference))
                except (OptMapError, OSError) as error:
                    self.warn(f"nothing is published on {publisher.topic_name}: {error}")
                give_memory_back()

        timer = self.every(0.25, serve)

    async def _map_message(self, reference: ReferenceMap) -> PointCloud2:
        points, origin = await self._products.run("map", lambda: products.cloud_of(reference))
        return messages.cloud_message(points, self.header(self._frames.name(self._frame, origin)))

    async def _grid_message(self, reference: ReferenceMap) -> OccupancyGrid:
        grid = await self._products.run("grid", lambda: products.grid_of(reference, job_progress))
        for warning in grid.warnings:
            self.warn(warning)
        return messages.grid_message(grid, self.header(self._frame))

    def finish(self, spin_once: Callable[[float], None]) -> None:
        self._inputs.intake.close()
        super().finish(spin_once)
        if self._worker.failure:
            raise self._worker.failure

    @property
    def is_working(self) -> bool:
        return super().is_working or self._worker.is_alive()


def _pose_message(pose: Any, covariance: Any, lever: Any, header: Header) -> Any:
    """The covariance comes for a turn about the sensor and a shift, and goes in ROS's order."""
    to_ros = np.block([[np.cross(np.eye(3), lever).T, np.eye(3)], [np.eye(3), np.zeros((3, 3))]])
    message = PoseWithCovarianceStamped(header=header)
    (message.pose.pose,) = messages.pose_messages(pose[None])
    message.pose.covariance = (to_ros @ covariance @ to_ros.T).ravel().tolist()
    return message


def main() -> None:
    hasten_discovery()
    run(Localizer)
