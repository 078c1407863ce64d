"""The node that answers queries on a store, live or finished."""

import os
import time
import traceback
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

from geometry_msgs.msg import PoseArray, Vector3
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header
from std_srvs.srv import Trigger
from visualization_msgs.msg import MarkerArray

from optmap.msg import ChangedObject
from optmap.srv import DetectChanges, Distill, Locate
from optmap_ros.changes.detection import compare
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.files import confined_path, user_path
from optmap_ros.core.host import give_memory_back
from optmap_ros.core.limits import DEFAULT_K
from optmap_ros.core.settings import ServerSettings
from optmap_ros.distillation.assembly import shifted
from optmap_ros.distillation.distiller import Distiller
from optmap_ros.nodes import messages
from optmap_ros.nodes.on_demand import GridPublisher, PackedMapPublisher
from optmap_ros.nodes.requests import change_query_of, query_of
from optmap_ros.nodes.runtime import OptMapNode, optmap_home, run
from optmap_ros.nodes.served_run import ServedRun
from optmap_ros.outputs.formats import MAP_FORMATS, format_of
from optmap_ros.sources.point_cloud2 import decode_sweep
from optmap_ros.warm_up import warm_up_queries

_LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_LARGE_MAP = 30_000_000  # Bytes.
_QUEUED_CALLS = QoSProfile(depth=1000)  # Calls are answered in turn; the default keeps only 10.


class Server(OptMapNode[ServerSettings]):
    def __init__(self) -> None:
        super().__init__("server", ServerSettings)
        self._root = self.store_root(self.settings)
        self._output = user_path(self.settings.output_folder or optmap_home() / "maps")
        self._served = ServedRun(self._root)
        self._auto_state: object = None  # Of the store, at the last map that nobody asked for.
        self._auto_due = 0.0
        self._calls = Counter(requests=0, failures=0)
        self._map = self.create_publisher(PointCloud2, "map", _LATCHED)
        self._map_bytes = 0
        self._poses = self.create_publisher(PoseArray, "poses", _LATCHED)
        self._markers = self.create_publisher(MarkerArray, "markers", _LATCHED)
        self._changes = self.create_publisher(PointCloud2, "changes", _LATCHED)
        self._on_demand = PackedMapPublisher(self), GridPublisher(self)
        try:
            warm_up_queries()
        except (OptMapError, OSError) as error:
            self.warn(f"the first call will be slow, as warming up failed: {error}")
        self._keep_up()
        for kind, name, handler in (
            (Distill, "distill", self._distill),
            (DetectChanges, "detect_changes", self._detect_changes),
            (Locate, "locate", self._locate),
        ):
            self.create_service(
                kind, name, partial(self._answer, handler), qos_profile=_QUEUED_CALLS
            )
        self.create_service(Trigger, "save_map", partial(self._answer, self._save_map))
        self.every(1.0, self._keep_up)
        self.every(0.1, self._publish_if_grown)
        self.get_logger().info(f"serving {self._root}")

    def _current(self) -> Distiller:
        return self._served.distiller(self.settings)

    def _keep_up(self) -> None:
        """Reads new scans as they are stored, so that a query finds few left to read."""
        trouble, values = "", dict[str, Any](self._calls, store=self._root)
        try:
            catalog = self._current().catalog
            catalog.refresh(reload=False)
            values.update(
                store=catalog.sources[0].folder, scans=len(catalog), damaged=len(catalog.damaged)
            )
        except (OptMapError, OSError) as error:
            trouble = str(error)
        self.publish_diagnostics(trouble, "serving", values)
        give_memory_back()

    def _publish_if_grown(self) -> None:
        if not self.settings.auto_k or time.monotonic() < self._auto_due:
            return
        started = time.monotonic()
        with suppress(OptMapError, OSError):  # The diagnostics name a store that cannot be read.
            state, self._auto_state = self._auto_state, self._served.state(self.settings)
            if self._auto_state and self._auto_state != state:
                self._distill_unasked()
        # A slow map leaves the machine as much time again.
        self._auto_due = started + max(self.settings.auto_period, 2 * (time.monotonic() - started))

    def _distill_unasked(self) -> None:
        try:
            self._distill(Distill.Request(k=self.settings.auto_k), Distill.Response())
        except OptMapError as error:
            self.get_logger().warning(f"no map for auto_k: {error}", throttle_duration_sec=30)

    def _save_map(self, request: Any, response: Any) -> None:
        stem = time.strftime("map_%Y-%m-%d_%H-%M-%S")
        names = (f"{stem}{f'_{number}' * (number > 1)}.pcd" for number in count(1))
        name = next(name for name in names if not os.path.lexists(self._output / name))
        whole = Distill.Response()
        self._distill(Distill.Request(k=self.settings.auto_k or DEFAULT_K, save_as=name), whole)
        response.message = f"saved {whole.saved_path}: {whole.message}"

    def _answer(self, handler: Callable[[Any, Any], None], request: Any, response: Any) -> Any:
        self._calls["requests"] += 1
        try:
            handler(request, response)
        except Exception as error:
            self._calls["failures"] += 1
            expected = isinstance(error, OptMapError | OSError)
            self.warn(f"refused: {error}" if expected else traceback.format_exc())
            cause = str(error) if expected else f"internal error: {error!r}"
            return type(response)(success=False, message=cause)
        response.success = True
        if handler != self._locate:  # It takes little, and the next call wants it again.
            give_memory_back()
        self.get_logger().info(response.message)
        return response

    def _header(self, frame: str) -> Header:
        return Header(stamp=self.get_clock().now().to_msg(), frame_id=frame)

    def _cloud_path(self, name: str, formats: tuple[str, ...] = MAP_FORMATS) -> Path | None:
        if not name:
            return None
        path = confined_path(self._output, name)
        format_of(path, formats)
        return path

    def _distill(self, request: Any, response: Any) -> None:
        path = self._cloud_path(request.save_as)
        query = query_of(request, self.settings, format_of(path) if path else "pcd")
        export = confined_path(self._output, request.export_as) if request.export_as else None
        result = self._current().distill(query, self.settings.max_map_points)
        if path:
            result.save(path, overwrite=False)
            response.saved_path = str(path)
        if export:
            result.export(export)
            response.exported_path = str(export)
        header, local_poses = self._header(result.frame), shifted(result.poses, result.origin)
        cloud = messages.cloud_message(result.points, header)
        self._publish_map(cloud)
        for topic in self._on_demand:
            topic.offer(result, header)
        self._poses.publish(PoseArray(header=header, poses=messages.pose_messages(local_poses)))
        height = float(result.poses[:, 2, 3].mean())
        self._markers.publish(messages.region_markers(query, header, result.origin, height))
        for name in ("message", "method", "value", "coverage", "select_ms", "load_ms"):
            setattr(response, name, getattr(result, name))
        if query.format == "yaml":
            grid = result.occupancy_grid
            response.message = "; ".join([response.message, grid.message, *grid.warnings])
        response.stamps = [messages.time_message(stamp) for stamp in result.stamps_ns]
        response.poses, response.points = messages.pose_messages(result.poses), len(result.points)
        response.frame_id, response.origin = result.frame, messages.point_message(result.origin)
        if request.return_cloud:
            response.cloud = cloud

    def _publish_map(self, cloud: PointCloud2) -> None:
        """DDS keeps a publisher's largest buffer, so one that nobody hears is made anew."""
        if self._map_bytes > _LARGE_MAP and not self._map.get_subscription_count():
            self.destroy_publisher(self._map)
            self._map, self._map_bytes = self.create_publisher(PointCloud2, "map", _LATCHED), 0
        self._map_bytes = max(self._map_bytes, len(cloud.data))
        self._map.publish(cloud)

    def _detect_changes(self, request: Any, response: Any) -> None:
        query, path = change_query_of(request), self._cloud_path(request.save_as, ("pcd", "ply"))
        distiller = self._current()
        changes = compare(distiller, distiller, query)
        if path:
            changes.save(path, overwrite=False)
            response.saved_path = str(path)
        header = self._header(changes.frame)
        cloud = messages.cloud_message(changes.cloud, header, "rgb")
        self._changes.publish(cloud)
        self._markers.publish(messages.region_markers(query.before, header, changes.origin, 0.0))
        response.appeared, response.disappeared = (
            [
                ChangedObject(
                    center=messages.point_message(changed.center),
                    size=Vector3(**dict(zip("xyz", changed.size, strict=True))),
                    points=changed.points,
                )
                for changed in objects
            ]
            for objects in (changes.appeared, changes.disappeared)
        )
        response.message, response.compare_ms = changes.message, changes.compare_ms
        response.frame_id, response.origin = changes.frame, messages.point_message(changes.origin)
        if request.return_cloud:
            response.cloud = cloud

    def _locate(self, request: Any, response: Any) -> None:
        from optmap_ros.places.locating import locate_in

        points, atlas = decode_sweep(request.cloud).points, self._served.atlas(self.settings)
        found = locate_in(atlas, [points], self._current().run_notes)
        (pose,), (line,) = found.poses, found.lines()
        if pose is None:
            raise OptMapError(f"the place is {line}")
        response.pose, response.frame_id = messages.pose_messages(pose[None])[0], found.frame
        response.overlap, response.locate_ms = found.overlaps[0], found.locate_ms
        response.message = f"{line}: {found.message}"


def main() -> None:
    os.nice(10)  # A query uses every core, but must not take one from the odometry or from DDS.
    run(Server)
