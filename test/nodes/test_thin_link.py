"""The packed map and the occupancy grid over DDS."""

from contextlib import closing
from pathlib import Path

import laspy
import numpy as np
import pytest
from geometry_msgs.msg import Point
from nav_msgs.msg import OccupancyGrid
from rclpy.serialization import serialize_message
from sensor_msgs.msg import PointCloud2

from optmap.msg import Ball, PackedMapPiece
from optmap_ros import distill, unpack
from optmap_ros.nodes.on_demand import piece_message
from optmap_ros.outputs.omap.pieces import pieces_of
from support.ros import BEST_EFFORT, LATCHED, Ros, wait_for

pytestmark = pytest.mark.slow


@pytest.fixture(scope="class")
def link(tmp_path_factory, store):
    with closing(Ros(tmp_path_factory.mktemp("link"))) as ros:
        ros.server = ros.start("server", "/scout", store=store)
        yield ros


def listen(ros, kind, topic, qos=LATCHED):
    heard = []
    return heard, ros.node.create_subscription(kind, topic, heard.append, qos)


def wait_for_map(maps, packed):
    expected = unpack(packed).points.tobytes()
    wait_for(lambda: maps and bytes(maps[-1].data) == expected, lambda: [m.width for m in maps])


class TestAThinLink:
    def test_a_listener_that_comes_late_gets_the_saved_file_in_small_pieces(self, link):
        saved = Path(
            link.distill("/scout", max_bytes=20_000, save_as="a.omap").saved_path
        ).read_bytes()
        pieces, subscription = listen(link, PackedMapPiece, "/scout/packed_map", 100)
        wait_for(lambda: b"".join(piece.data for piece in pieces) == saved)
        link.node.destroy_subscription(subscription)
        assert 18_000 < len(saved) <= 20_000
        assert max(len(serialize_message(piece)) for piece in pieces) < 1100

    def test_a_grid_is_published_and_saved(self, link, store):
        ball = Ball(center=Point(x=50.0), radius=20.0)
        reply = link.distill("/scout", k=2, balls=[ball], save_as="grid.yaml")
        assert "occupancy grid" in reply.message
        assert Path(reply.saved_path).with_suffix(".pgm").exists()
        grids, subscription = listen(link, OccupancyGrid, "/scout/occupancy_grid")
        message = wait_for(lambda: grids)[0]
        link.node.destroy_subscription(subscription)
        grid, info = distill(store, 2, balls=[(50, 0, 0, 20)]).occupancy_grid, message.info
        assert np.array_equal(np.reshape(message.data, (info.height, info.width)), grid.cells)
        assert [info.origin.position.x, info.origin.position.y] == grid.corner[:2].tolist()
        assert message.header.frame_id == reply.frame_id

    def test_laz_is_saved(self, link):
        reply = link.distill("/scout", k=2, save_as="a.laz")
        assert len(laspy.read(reply.saved_path)) == reply.points

    def test_the_unpacker_sharpens_its_map_and_outlives_lost_and_damaged_pieces(self, link, store):
        unpacker = link.start("unpacker", "/base").wait_for_log("unpacking")
        maps, _ = listen(link, PointCloud2, "/base/map")
        radio = link.publisher(PackedMapPiece, "/base/packed_map", BEST_EFFORT)
        packed = distill(store, max_bytes=12_000, format="omap").packed
        pieces = list(pieces_of(packed, 10**9))

        def send(pieces):
            for piece in pieces:
                radio.publish(piece_message(piece))

        send(pieces[:3] + pieces[4:])
        wait_for_map(maps, packed[: pieces[3].offset])
        unpacker.wait_for_message("is missing")
        shown = len(maps)
        send([pieces[3]._replace(data=bytes(1024))])
        unpacker.wait_for_log("damaged")
        assert len(maps) == shown
        send(pieces[::-1])
        wait_for_map(maps, packed)
        assert maps[-1].header.frame_id == unpack(packed).frame

        # From the server, for a request that saves nothing: the budget is spent on the packed map.
        link.node.destroy_publisher(radio)
        relay = link.publisher(PackedMapPiece, "/base/packed_map")
        assert link.distill("/scout", max_bytes=30_000).points < 2000
        link.node.create_subscription(PackedMapPiece, "/scout/packed_map", relay.publish, 100)
        wait_for_map(maps, distill(store, max_bytes=30_000, format="omap").packed)
        assert unpacker.stop() == 0
