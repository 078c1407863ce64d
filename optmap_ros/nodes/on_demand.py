"""Topics whose content is costly, and so is made only once someone listens."""

import array
from collections.abc import Iterator
from itertools import islice
from typing import Any

from nav_msgs.msg import OccupancyGrid
from rclpy.clock import Clock, ClockType
from rclpy.qos import DurabilityPolicy, QoSProfile
from std_msgs.msg import Header

from optmap.msg import PackedMapPiece
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.stamps import stamp_of
from optmap_ros.distillation.distilled_map import DistilledMap
from optmap_ros.nodes import messages
from optmap_ros.nodes.runtime import OptMapNode
from optmap_ros.outputs.omap.pieces import PIECES_QUEUED, Piece, pieces_of

_POINTS_KEPT = 500_000
_PIECES_A_BURST, _BURST_PERIOD = 16, 0.02  # More at once would overflow a socket's buffer.


class _OnDemand:
    def __init__(self, node: OptMapNode[Any], kind: type, topic: str, depth: int) -> None:
        qos = QoSProfile(depth=depth, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self._node = node
        self._publisher: Any = node.create_publisher(kind, topic, qos)
        self._newest: tuple[DistilledMap, Header] | None = None
        self._listeners: set[bytes] = set()
        self._served: set[bytes] = set()
        node.every(0.25, self._serve)

    def offer(self, result: DistilledMap, header: Header) -> None:
        kept = result.without_points() if len(result.points) > _POINTS_KEPT else result
        self._newest, self._served = (kept, header), set()

    def _serve(self) -> None:
        known, self._listeners = self._listeners, set()
        if self._publisher.get_subscription_count():
            found = self._node.get_subscriptions_info_by_topic(self._publisher.topic_name)
            self._listeners = {bytes(listener.endpoint_gid) for listener in found}
        # A listener is served a turn after it is found, when it has learnt of the match too.
        if self._newest and (ready := known & self._listeners) - self._served:
            self._served = ready
            try:
                self._publish(*self._newest)
            except OptMapError as error:
                self._node.warn(f"nothing is published on {self._publisher.topic_name}: {error}")

    def _publish(self, result: DistilledMap, header: Header) -> None:
        raise NotImplementedError


class GridPublisher(_OnDemand):
    def __init__(self, node: OptMapNode[Any]) -> None:
        super().__init__(node, OccupancyGrid, "occupancy_grid", 1)

    def _publish(self, result: DistilledMap, header: Header) -> None:
        grid, message = result.occupancy_grid, OccupancyGrid(header=header)
        message.info.map_load_time, message.info.resolution = header.stamp, grid.resolution
        message.info.height, message.info.width = grid.cells.shape
        message.info.origin.position = messages.point_message(grid.corner)
        message.info.origin.orientation.w = 1.0
        message.data = array.array("b", grid.cells.tobytes())
        self._publisher.publish(message)
        for warning in grid.warnings:
            self._node.warn(warning)


class PackedMapPublisher(_OnDemand):
    """Sends the newest map from its start, for each new map and each new listener."""

    def __init__(self, node: OptMapNode[Any]) -> None:
        super().__init__(node, PackedMapPiece, "packed_map", PIECES_QUEUED)
        self._unsent: Iterator[Piece] = iter(())
        steady = Clock(clock_type=ClockType.STEADY_TIME)
        self._bursts = node.create_timer(_BURST_PERIOD, self._send_some, clock=steady)

    def _publish(self, result: DistilledMap, header: Header) -> None:
        self._unsent = pieces_of(result.packed, stamp_of(header.stamp))
        self._bursts.reset()

    def _send_some(self) -> None:
        burst = list(islice(self._unsent, _PIECES_A_BURST))
        for piece in burst:
            self._publisher.publish(piece_message(piece))
        if not burst:
            self._bursts.cancel()


def piece_message(piece: Piece) -> PackedMapPiece:
    fields = {"stamp": messages.time_message(piece.stamp), "data": array.array("B", piece.data)}
    return PackedMapPiece(**piece._asdict() | fields)
