"""Topics whose content is costly, and so is made only once someone listens."""

import array
from collections import deque
from typing import Any

from nav_msgs.msg import OccupancyGrid
from rclpy.duration import Duration
from rclpy.qos import DurabilityPolicy, QoSProfile
from std_msgs.msg import Header

from optmap.msg import PackedMapPiece
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.stamps import stamp_of
from optmap_ros.distillation.distilled_map import DistilledMap
from optmap_ros.nodes import messages
from optmap_ros.nodes.jobs import JobQueue
from optmap_ros.nodes.runtime import OptMapNode
from optmap_ros.outputs.omap.pieces import Piece, pieces_of

PIECES_KEPT = 400  # For sending again. Fast DDS 2.14.6 and 3.2.4 keep no more, whatever the depth.
_POINTS_KEPT = 500_000
_PIECES_A_BURST, _BURST_PERIOD = 16, 0.02  # More at once would overflow a socket's buffer.


class _OnDemand:
    """Finishes and sends what it has begun, and then takes up the newest map."""

    def __init__(
        self, node: OptMapNode[Any], jobs: JobQueue, kind: type, topic: str, depth: int
    ) -> None:
        qos = QoSProfile(depth=depth, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self._node, self._jobs = node, jobs
        self._publisher: Any = node.create_publisher(kind, topic, qos)
        self._newest: tuple[DistilledMap, Header] | None = None
        self._listeners: set[bytes] = set()
        self._served: set[bytes] = set()
        self._unsent = deque[Piece]()
        node.every(0.25, self._serve)

    def offer(self, result: DistilledMap, header: Header) -> None:
        kept = result.without_points() if len(result.points) > _POINTS_KEPT else result
        self._newest, self._served = (kept, header), set()

    async def _serve(self) -> None:
        known, self._listeners = self._listeners, set()
        if self._publisher.get_subscription_count():
            found = self._node.get_subscriptions_info_by_topic(self._publisher.topic_name)
            self._listeners = {bytes(listener.endpoint_gid) for listener in found}
        # A listener is served a turn after it is found, when it has learnt of the match too.
        ready = known & self._listeners
        if self._newest and ready - self._served and not self._unsent:
            self._served = ready
            try:
                await self._publish(*self._newest)
            except (OptMapError, OSError) as error:
                self._node.warn(f"nothing is published on {self._publisher.topic_name}: {error}")

    async def _publish(self, result: DistilledMap, header: Header) -> None:
        raise NotImplementedError


class GridPublisher(_OnDemand):
    def __init__(self, node: OptMapNode[Any], jobs: JobQueue) -> None:
        super().__init__(node, jobs, OccupancyGrid, "occupancy_grid", 1)

    async def _publish(self, result: DistilledMap, header: Header) -> None:
        grid = await self._jobs.run("occupancy_grid", lambda: result.occupancy_grid)
        self._publisher.publish(messages.grid_message(grid, header))
        for warning in grid.warnings:
            self._node.warn(warning)


class PackedMapPublisher(_OnDemand):
    """Sends a map from its start, for each new map and each new listener."""

    def __init__(self, node: OptMapNode[Any], jobs: JobQueue) -> None:
        super().__init__(node, jobs, PackedMapPiece, "packed_map", PIECES_KEPT)
        self._unacknowledged = 0
        self._bursts = node.every(_BURST_PERIOD, self._send_some)

    async def _publish(self, result: DistilledMap, header: Header) -> None:
        packed = await self._jobs.run("packed_map", lambda: result.packed)
        self._unsent.extend(pieces_of(packed, stamp_of(header.stamp)))
        self._bursts.reset()

    def _send_some(self) -> None:
        """A piece that left the history before a listener had it would be lost for good."""
        if self._publisher.wait_for_all_acked(Duration()):
            self._unacknowledged = 0
        room = PIECES_KEPT - 1 - self._unacknowledged
        for _ in range(min(_PIECES_A_BURST, room, len(self._unsent))):
            self._publisher.publish(piece_message(self._unsent.popleft()))
            self._unacknowledged += 1
        if not self._unsent:
            self._bursts.cancel()


def piece_message(piece: Piece) -> PackedMapPiece:
    fields = {"stamp": messages.time_message(piece.stamp), "data": array.array("B", piece.data)}
    return PackedMapPiece(**piece._asdict() | fields)
