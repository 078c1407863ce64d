"""Colours and labels from a topic to the map, and the coordinate system of a saved file."""

from contextlib import closing

import laspy
import numpy as np
from sensor_msgs.msg import PointCloud2, PointField

from optmap_ros.core.geometry import transform
from optmap_ros.core.georeference import Georeference
from optmap_ros.nodes.messages import cloud_message
from optmap_ros.sources.point_cloud2 import decode_sweep
from optmap_ros.store.writer import StoreWriter
from support.fields import painted, share_right
from support.ros import header, odometry


def test_they_go_from_the_cloud_topic_to_the_map_topic_and_a_laz(ros, tmp_path, scans):
    recorder = ros.start("recorder", store=tmp_path / "store")
    server = ros.start("server", store=tmp_path / "store", output_folder=tmp_path / "maps")
    source = ros.odometry_node()
    for stamp, points, pose in scans[:8]:
        fields = painted(transform(pose, points))
        fields = {**fields, "label": fields["label"].astype(np.uint32)}
        message = cloud_message(points, header(stamp, "lidar"), fields=fields)
        message.fields.append(PointField(name="heat", datatype=PointField.FLOAT32, count=1))
        source.poses.publish(odometry(stamp, pose))
        source.clouds.publish(message)
    recorder.wait_for_counts(stored=8)
    recorder.stop()
    assert recorder.log.count("not kept: 'heat'") == 1
    assert server.set("crs", "EPSG:25832").successful and ros.distill(k=4).success
    published = ros.latched(PointCloud2, "/optmap/map")
    layout = {field.name: field.datatype for field in published.fields}
    assert (layout["rgb"], layout["label"]) == (PointField.FLOAT32, PointField.UINT32)
    sweep = decode_sweep(published)
    assert share_right(sweep.points, sweep.fields) > 0.98
    assert "needs a georeferenced map" in ros.distill(k=4, save_as="map.laz").message
    with closing(StoreWriter(tmp_path / "store")) as writer:
        writer.meta["georeference"] = Georeference(48.15, 11.57, 560.0).to_json()
        writer.commit()
    reply = ros.distill(k=4, save_as="map.laz")
    assert laspy.read(reply.saved_path).header.parse_crs().to_2d().to_epsg() == 25832
    assert "EPSG:25832" in reply.message
