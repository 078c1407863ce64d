"""Results as ROS messages."""

import array

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Point, Pose, Quaternion, Transform, TransformStamped, Vector3
from nav_msgs.msg import OccupancyGrid
from sensor_msgs.msg import PointCloud2, PointField
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import pose_to_vector
from optmap_ros.core.point_fields import PointCloud, PointFields
from optmap_ros.core.stamps import SECOND
from optmap_ros.distillation.query import Region
from optmap_ros.outputs import nav2


def time_message(stamp: int) -> Time:
    seconds, nanoseconds = divmod(int(stamp), SECOND)
    return Time(sec=seconds, nanosec=nanoseconds)


def point_message(xyz: Array | list[float]) -> Point:
    return Point(x=float(xyz[0]), y=float(xyz[1]), z=float(xyz[2]))


def pose_messages(poses: Array) -> list[Pose]:
    return [
        Pose(position=point_message(xyz), orientation=Quaternion(x=x, y=y, z=z, w=w))
        for *xyz, x, y, z, w in pose_to_vector(poses).tolist()
    ]


def transform_message(pose: Array, header: Header, child: str) -> TransformStamped:
    (placed,) = pose_messages(pose[None])
    shift = Vector3(x=placed.position.x, y=placed.position.y, z=placed.position.z)
    link = Transform(translation=shift, rotation=placed.orientation)
    return TransformStamped(header=header, child_frame_id=child, transform=link)


def grid_message(grid: nav2.OccupancyGrid, header: Header) -> OccupancyGrid:
    message = OccupancyGrid(header=header)
    message.info.map_load_time, message.info.resolution = header.stamp, grid.resolution
    message.info.height, message.info.width = grid.cells.shape
    message.info.origin.position = point_message(grid.corner)
    message.info.origin.orientation.w = 1.0
    message.data = array.array("b", grid.cells.tobytes())
    return message


def cloud_message(
    points: Array, header: Header, fourth: str = "intensity", fields: PointFields | None = None
) -> PointCloud2:
    names, words = PointCloud(points, fields or {}).packed()
    names[3], types = fourth, {"label": PointField.UINT32}
    data = array.array("B")  # Any other type is checked byte by byte.
    data.frombytes(words.reshape(-1).view(np.uint8).data)
    layout = [
        PointField(
            name=name, offset=4 * place, datatype=types.get(name, PointField.FLOAT32), count=1
        )
        for place, name in enumerate(names)
    ]
    cloud = PointCloud2(header=header, height=1, width=len(points), fields=layout, is_dense=True)
    cloud.point_step, cloud.row_step, cloud.data = 4 * len(names), len(data), data
    return cloud


def region_markers(region: Region, header: Header, origin: Array, height: float) -> MarkerArray:
    """The balls, and the polygon at `height`, in place of the last request's."""
    markers = [Marker(header=header, action=Marker.DELETEALL)]

    def add(name: str, kind: int, size: float, opacity: float) -> Marker:
        marker = Marker(header=header, ns=name, id=len(markers), type=kind)
        marker.scale = Vector3(x=size, y=size, z=size)
        marker.color = ColorRGBA(r=0.2, g=0.7, b=1.0, a=opacity)
        markers.append(marker)
        return marker

    for *centre, radius in region.balls:
        add("balls", Marker.SPHERE, 2.0 * radius, 0.2).pose.position = point_message(
            centre - origin
        )
    if len(region.polygon):
        ring = [*region.polygon, region.polygon[0]]
        outline = add("polygon", Marker.LINE_STRIP, 0.3, 1.0)
        outline.points = [point_message([x, y, height] - origin) for x, y in ring]
    return MarkerArray(markers=markers)
