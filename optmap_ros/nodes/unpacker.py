"""The node at the far end of a thin link: pieces of a packed map in, an ever sharper map out."""

import time

import numpy as np
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header

from optmap.msg import PackedMapPiece
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.settings import Settings
from optmap_ros.core.stamps import stamp_of
from optmap_ros.nodes import messages
from optmap_ros.nodes.following import FollowingSubscription
from optmap_ros.nodes.local_frames import LocalFrames
from optmap_ros.nodes.runtime import LATCHED, OptMapNode, run
from optmap_ros.outputs.omap.container import TooShortError
from optmap_ros.outputs.omap.packing import pack
from optmap_ros.outputs.omap.pieces import PIECES_QUEUED, Arrivals, Piece
from optmap_ros.outputs.omap.unpacking import unpack_bytes

_REST = 2  # Each picture is unpacked afresh; then pieces get this many times as long to be read.


class Unpacker(OptMapNode[Settings]):
    def __init__(self) -> None:
        super().__init__("unpacker", Settings)
        unpack_bytes(pack(np.eye(3), 0.5, np.zeros(3), "").data)  # Compiles before pieces come.
        self._arrivals, self._shown, self._rests_until = Arrivals(), (-1, 0), 0.0
        self._jobs = self.new_queue()  # DDS drops the pieces that are not read in time.
        self._frames = LocalFrames(self)
        self._state, self._damage = "waiting for a map", ""
        self._map = self.create_publisher(PointCloud2, "map", LATCHED)
        kinds = {"optmap/msg/PackedMapPiece": PackedMapPiece}
        self._pieces = FollowingSubscription(self, "packed_map", kinds, self._take, PIECES_QUEUED)
        self.every(0.25, self._pieces.follow)
        self.every(0.25, self._sharpen)
        self.every(1.0, self._report)
        self.get_logger().info(f"unpacking {self._pieces.name}")

    def _take(self, piece: PackedMapPiece, topic: str) -> None:
        place = piece.map_id, piece.total_bytes, piece.offset
        self._arrivals.add(Piece(stamp_of(piece.stamp), *place, bytes(piece.data)))

    async def _sharpen(self) -> None:
        arrivals, started = self._arrivals, time.monotonic()
        at_hand = arrivals.map_id, len(arrivals.data)
        is_news = at_hand[0] != self._shown[0] or at_hand[1] > self._shown[1]
        if not is_news or (started < self._rests_until and not arrivals.is_whole):
            return
        data, stamp = bytes(arrivals.data), messages.time_message(arrivals.stamp)
        try:
            result = await self._jobs.run("unpacking", lambda: unpack_bytes(data))
        except TooShortError:
            return
        except OptMapError as error:
            self._damage = f"a packed map was dropped, as {error}"
            self.warn(self._damage)
            if arrivals.map_id == at_hand[0]:
                arrivals.forget()
            return
        header = Header(stamp=stamp, frame_id=self._frames.name(result.frame, result.origin))
        self._map.publish(messages.cloud_message(result.points, header))
        self._shown, self._state, self._damage = at_hand, result.message, ""
        self._rests_until = time.monotonic() + _REST * (time.monotonic() - started)
        if not result.cut_short:
            self.get_logger().info(result.message)

    def _report(self) -> None:
        arrivals, trouble = self._arrivals, self._damage
        if arrivals.has_gap and not arrivals.is_whole:
            trouble = f"the piece at byte {len(arrivals.data):,} is missing, so the map is coarser"
        values = {"bytes": len(arrivals.data), "total_bytes": arrivals.total_bytes}
        self.publish_diagnostics(trouble, self._state, values)


def main() -> None:
    run(Unpacker)
