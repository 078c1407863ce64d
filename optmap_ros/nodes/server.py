"""The node that answers queries on a store, live or finished."""

import os
import time
import traceback
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from geometry_msgs.msg import PoseArray, Vector3
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.qos import QoSProfile
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header
from std_srvs.srv import Trigger
from visualization_msgs.msg import MarkerArray

from optmap.msg import ChangedObject
from optmap.srv import DetectChanges, Distill, Locate
from optmap_ros.changes.detection import compare
from optmap_ros.changes.report import Changes
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.files import confined_path, user_path
from optmap_ros.core.host import give_memory_back, lower_priority
from optmap_ros.core.settings import ServerSettings
from optmap_ros.distillation.assembly import shifted
from optmap_ros.distillation.distilled_map import DistilledMap
from optmap_ros.distillation.query import Query
from optmap_ros.nodes import messages
from optmap_ros.nodes.jobs import CancelledError, job_progress, refuse_cancelling
from optmap_ros.nodes.local_frames import LocalFrames
from optmap_ros.nodes.on_demand import GridPublisher, PackedMapPublisher
from optmap_ros.nodes.requests import change_query_of, query_of
from optmap_ros.nodes.runtime import LATCHED, OptMapNode, optmap_home, run
from optmap_ros.nodes.served_run import ServedRun
from optmap_ros.outputs.formats import MAP_FORMATS, format_of
from optmap_ros.sources.point_cloud2 import decode_sweep
from optmap_ros.warm_up import warm_up_queries

_LARGE_MAP = 30_000_000  # Bytes.
_QUEUED_CALLS = QoSProfile(depth=1000)  # The default keeps only 10.


class _Made(NamedTuple):
    response: Any
    result: DistilledMap
    query: Query
    cloud: PointCloud2


class Server(OptMapNode[ServerSettings]):
    """The `async` methods run on the executor and publish. The jobs that they await do not."""

    def __init__(self) -> None:
        super().__init__("server", ServerSettings)
        self._root = self.store_root(self.settings)
        self._output = user_path(self.settings.output_folder or optmap_home() / "maps")
        self._served = ServedRun(self._root)
        self._requests, self._locating = self.new_queue(), self.new_queue()
        self._upkeep = self.new_queue(after=self._requests)
        self._unasked = self.new_queue(after=self._requests)
        self._is_warm = False
        self._store_trouble, self._store_values = "", dict[str, Any](store=self._root)
        self._auto_state: object = None  # Of the store, at the last map that nobody asked for.
        self._auto_due = 0.0
        self._calls = Counter(requests=0, failures=0)
        self._frames = LocalFrames(self)
        self._map = self.create_publisher(PointCloud2, "map", LATCHED)
        self._map_bytes = 0
        self._poses = self.create_publisher(PoseArray, "poses", LATCHED)
        self._markers = self.create_publisher(MarkerArray, "markers", LATCHED)
        self._changes = self.create_publisher(PointCloud2, "changes", LATCHED)
        self._on_demand = [
            kind(self, self.new_queue(after=self._requests))
            for kind in (PackedMapPublisher, GridPublisher)
        ]
        self.create_service(Trigger, "cancel", self._cancel)
        self._start = self.every(0.01, self._warm_up)
        self.every(1.0, self._report)

    async def _warm_up(self) -> None:
        self._start.cancel()
        try:
            await self._upkeep.run("warming up", warm_up_queries)
        except (OptMapError, OSError) as error:
            self.warn(f"the first call will be slow, as warming up failed: {error}")
        await self._keep_up()
        self._serve(Distill, "distill", self._distill)
        self._serve(DetectChanges, "detect_changes", self._detect_changes)
        self._serve(Locate, "locate", self._locate)
        self._serve(Trigger, "save_map", self._save_map)
        self.every(1.0, self._keep_up)
        self.every(0.1, self._publish_if_grown)
        self._is_warm = True
        self._report()
        self.get_logger().info(f"serving {self._root}")

    def _serve(self, kind: Any, name: str, handler: Callable[[Any], Awaitable[Any]]) -> None:
        async def answer(request: Any, response: Any) -> Any:
            self._calls["requests"] += 1
            try:
                response = await handler(request)
            except Exception as error:
                self._calls["failures"] += 1
                expected = isinstance(error, OptMapError | OSError | CancelledError)
                self.warn(f"refused: {error}" if expected else traceback.format_exc())
                cause = str(error) if expected else f"internal error: {error!r}"
                return kind.Response(success=False, message=cause)
            response.success = True
            self.get_logger().info(response.message)
            return response

        group = ReentrantCallbackGroup()  # Calls wait in the queue, where they can be counted.
        self.create_service(kind, name, answer, qos_profile=_QUEUED_CALLS, callback_group=group)

    def _cancel(self, request: Any, response: Any) -> Any:
        queue = self._requests if self._requests.running else self._unasked
        if not (job := queue.running):
            return Trigger.Response(success=False, message="no request is running")
        if queue.cancel(job, "the request was cancelled"):
            return Trigger.Response(success=True, message=f"cancelled {job}")
        return Trigger.Response(success=False, message=f"{job.name} is already saving its result")

    def _report(self) -> None:
        busy = [queue for queue in self.queues if queue is not self._upkeep]
        jobs = [queue.running for queue in busy if queue.running]
        values = {
            **self._calls,
            **self._store_values,
            "running": "; ".join(map(str, jobs)),
            "progress": f"{jobs[0].done / max(jobs[0].total, 1):.0%}" if jobs else "",
            "waiting": sum(queue.waiting for queue in busy),
        }
        state = f"running {jobs[0]}" if jobs else "serving" if self._is_warm else "starting"
        self.publish_diagnostics(self._store_trouble, state, values)

    async def _keep_up(self) -> None:
        """Reads new scans as they are stored, so that a query finds few left to read."""
        try:
            self._store_values = await self._upkeep.run("reading the store", self._read_store)
            self._store_trouble = ""
        except (OptMapError, OSError) as error:
            self._store_trouble, self._store_values = str(error), {"store": self._root}

    def _read_store(self) -> dict[str, Any]:
        catalog = self._served.distiller(self.settings).catalog.refreshed(reload=False)
        if not self._requests.running:
            give_memory_back()
        folder = catalog.sources[0].folder
        return {"store": folder, "scans": len(catalog), "damaged": len(catalog.damaged)}

    async def _publish_if_grown(self) -> None:
        settings, started = self.settings, time.monotonic()
        if not settings.auto_k or started < self._auto_due or self._requests.running:
            return
        with suppress(OptMapError, OSError):  # The diagnostics name a store that cannot be read.
            now = await self._upkeep.run("reading", partial(self._served.state, settings))
            state, self._auto_state = self._auto_state, now
            if self._auto_state and self._auto_state != state:
                await self._distill_unasked()
        # A slow map leaves the machine as much time again.
        self._auto_due = started + max(settings.auto_period, 2 * (time.monotonic() - started))

    async def _distill_unasked(self) -> None:
        make = partial(
            self._make_map, Distill.Request(k=max(self.settings.auto_k, 0)), self.settings
        )
        try:
            self._publish(await self._unasked.run("auto_k", make))
        except (OptMapError, CancelledError) as error:
            self.get_logger().warning(f"no map for auto_k: {error}", throttle_duration_sec=30)

    async def _save_map(self, request: Any) -> Any:
        settings = self.settings

        def make() -> _Made:
            stem = time.strftime("map_%Y-%m-%d_%H-%M-%S")
            names = (f"{stem}{f'_{number}' * (number > 1)}.pcd" for number in count(1))
            name = next(name for name in names if not os.path.lexists(self._output / name))
            whole = Distill.Request(k=max(settings.auto_k, 0), save_as=name)
            return self._make_map(whole, settings)

        whole = self._publish(await self._requests.run("save_map", make))
        return Trigger.Response(message=f"saved {whole.saved_path}: {whole.message}")

    def _cloud_path(self, name: str, formats: tuple[str, ...] = MAP_FORMATS) -> Path | None:
        if not name:
            return None
        path = confined_path(self._output, name)
        format_of(path, formats)
        return path

    async def _distill(self, request: Any) -> Any:
        make = partial(self._make_map, request, self.settings)
        return self._publish(await self._requests.run("distill", make), request.return_cloud)

    def _make_map(self, request: Any, settings: ServerSettings) -> _Made:
        path = self._cloud_path(request.save_as)
        query = query_of(request, settings, format_of(path) if path else "pcd")
        export = confined_path(self._output, request.export_as) if request.export_as else None
        distiller = self._served.distiller(settings)
        result = distiller.distill(query, settings.max_map_points, job_progress)
        response = Distill.Response(points=len(result.points), frame_id=result.frame)
        for name in ("message", "method", "value", "coverage", "select_ms", "load_ms"):
            setattr(response, name, getattr(result, name))
        if query.format == "yaml":
            grid = result.occupancy_grid
            response.message = "; ".join([response.message, grid.message, *grid.warnings])
        elif query.format == "omap":
            _ = result.packed  # While it can still be cancelled.
        response.stamps = [messages.time_message(stamp) for stamp in result.stamps_ns]
        response.poses = messages.pose_messages(result.poses)
        response.origin = messages.point_message(result.origin)
        refuse_cancelling()
        if path:
            result.save(path, overwrite=False)
            response.saved_path = str(path)
        if export:
            result.export(export)
            response.exported_path = str(export)
        cloud = messages.cloud_message(result.points, Header(), fields=result.fields)
        return _Made(response, result, query, cloud)

    def _publish(self, made: _Made, returns_cloud: bool = False) -> Any:
        response, result, query, cloud = made
        cloud.header = header = self.header(self._frames.name(result.frame, result.origin))
        self._publish_map(cloud)
        for topic in self._on_demand:
            topic.offer(result, Header(stamp=header.stamp, frame_id=result.frame))
        local_poses = messages.pose_messages(shifted(result.poses, result.origin))
        self._poses.publish(PoseArray(header=header, poses=local_poses))
        height = float(result.poses[:, 2, 3].mean())
        self._markers.publish(messages.region_markers(query, header, result.origin, height))
        if returns_cloud:
            response.cloud = cloud
        return response

    def _publish_map(self, cloud: PointCloud2) -> None:
        """DDS keeps a publisher's largest buffer, so one that nobody hears is made anew."""
        if self._map_bytes > _LARGE_MAP and not self._map.get_subscription_count():
            self.destroy_publisher(self._map)
            self._map, self._map_bytes = self.create_publisher(PointCloud2, "map", LATCHED), 0
        self._map_bytes = max(self._map_bytes, len(cloud.data))
        self._map.publish(cloud)

    async def _detect_changes(self, request: Any) -> Any:
        query, path = change_query_of(request), self._cloud_path(request.save_as, ("pcd", "ply"))
        settings = self.settings

        def detect() -> Changes:
            distiller = self._served.distiller(settings)
            changes = compare(distiller, distiller, query, job_progress)
            refuse_cancelling()
            if path:
                changes.save(path, overwrite=False)
            return changes

        changes = await self._requests.run("detect_changes", detect)
        response = DetectChanges.Response(saved_path=str(path or ""))
        header = self.header(self._frames.name(changes.frame, changes.origin))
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
        return response

    async def _locate(self, request: Any) -> Any:
        return await self._locating.run("locate", partial(self._find, request.cloud, self.settings))

    def _find(self, cloud: PointCloud2, settings: ServerSettings) -> Any:
        from optmap_ros.places.locating import locate_in

        points, atlas = decode_sweep(cloud).points, self._served.atlas(settings)
        found = locate_in(atlas, [points], self._served.distiller(settings).run_notes)
        (pose,), (line,) = found.poses, found.lines()
        if pose is None:
            raise OptMapError("; ".join([f"the place is {line}", *found.warnings]))
        return Locate.Response(
            message=f"{line}: {found.message}",
            pose=messages.pose_messages(pose[None])[0],
            frame_id=found.frame,
            overlap=found.overlaps[0],
            locate_ms=found.locate_ms,
        )


def main() -> None:
    lower_priority(10)  # A query uses every core, but must not take one from the odometry.
    run(Server)
