"""The packed map and the occupancy grid over DDS."""

import signal
import time
from contextlib import closing
from itertools import cycle, pairwise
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
from optmap_ros.nodes.on_demand import PIECES_KEPT, piece_message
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

    def test_a_long_dropout_leaves_no_gap(self, link):
        unpacker = link.start("unpacker", "/far", remap={"packed_map": "/scout/packed_map"})
        link.distill("/scout", k=1, voxel_size=1.0)
        unpacker.wait_for_message("points")
        pieces, subscription = listen(link, PackedMapPiece, "/scout/packed_map", 1000)
        wait_for(lambda: pieces)
        unpacker.process.send_signal(signal.SIGSTOP)
        saved = Path(link.distill("/scout", k=120, voxel_size=0.01, save_as="b.omap").saved_path)
        size = saved.stat().st_size
        wait_for(lambda: pieces[-1].total_bytes == size)
        time.sleep(2)
        sent = sum(piece.total_bytes == size for piece in pieces)
        unpacker.process.send_signal(signal.SIGCONT)
        assert sent < PIECES_KEPT < size / 1024
        unpacker.wait_for_counts(bytes=size, total_bytes=size).stop()
        link.node.destroy_subscription(subscription)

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


def test_whole_maps_are_sent_however_often_new_ones_come(ros, store):
    server = ros.start("server", store=store, auto_k=30, auto_period=0.1)
    pieces, _ = listen(ros, PackedMapPiece, "/optmap/packed_map", 1000)
    grids, _ = listen(ros, OccupancyGrid, "/optmap/occupancy_grid")
    sizes = cycle([0.1, 0.11])

    def ends():
        assert server.set("voxel_size", next(sizes)).successful  # Each change makes a new map.
        time.sleep(0.1)
        return sum(piece.offset + len(piece.data) == piece.total_bytes for piece in pieces)

    wait_for(lambda: ends() >= 2 and grids)
    assert ros.distill(k=2).success
    for before, piece in pairwise(list(pieces)):
        assert piece.offset == (before.offset + len(before.data)) % before.total_bytes
