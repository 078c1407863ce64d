"""The topics and conventions of unmodified odometry packages."""

from typing import NamedTuple


class Preset(NamedTuple):
    cloud_topic: str = "cloud"
    odometry_topic: str = "odometry"
    path_topic: str = "path"
    frame: str = "odom"  # The poses' parent, for RViz.


PRESETS = {
    "kiss_icp": Preset("/kiss/frame", "/kiss/odometry", frame="odom_lidar"),
    "dlio": Preset("/dlio/odom_node/pointcloud/deskewed", "/dlio/odom_node/odom"),
    "fast_lio": Preset("/cloud_registered_body", "/Odometry", frame="camera_init"),
    "lio_sam": Preset(
        "/lio_sam/mapping/cloud_registered_raw",
        "/lio_sam/mapping/odometry",
        "/lio_sam/mapping/path",
    ),
    "glim": Preset("/glim_ros/points", "/glim_ros/odom"),
}
