"""Writing small bags of each kind with rosbags."""

from contextlib import contextmanager

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from optmap_ros.core.geometry import pose_to_vector

LIVOX_DEFINITIONS = {
    "CustomPoint": "uint32 offset_time\nfloat32 x\nfloat32 y\nfloat32 z\nuint8 reflectivity\n"
    "uint8 tag\nuint8 line",
    "CustomMsg": "std_msgs/Header header\nuint64 timebase\nuint32 point_num\nuint8 lidar_id\n"
    "uint8[3] rsvd\nCustomPoint[] points",
}


class BagWriter:
    def __init__(self, writer, is_ros1):
        self._writer, self._is_ros1, self._connections = writer, is_ros1, {}
        self.received = None  # If set, the receive time of what is written, in place of its stamp.
        self._types = get_typestore(Stores.ROS1_NOETIC if is_ros1 else Stores.ROS2_HUMBLE)
        if is_ros1:
            definition = "geometry_msgs/TransformStamped[] transforms"
            self._types.register(get_types_from_msg(definition, "tf2_msgs/msg/TFMessage"))

    def _new(self, name, *fields):
        return self._types.types[name.replace("/", "/msg/")](*fields)

    def _header(self, stamp, frame):
        time = self._new("builtin_interfaces/Time", *divmod(stamp, 10**9))
        return self._new("std_msgs/Header", *[0] * self._is_ros1, time, frame)

    def _rigid(self, pose, name="Pose", position="Point"):
        vector = pose_to_vector(pose).tolist()
        turn = self._new("geometry_msgs/Quaternion", *vector[3:])
        place = self._new(f"geometry_msgs/{position}", *vector[:3])
        return self._new(f"geometry_msgs/{name}", place, turn)

    def _write(self, topic, stamp, message):
        kind, types = message.__msgtype__, self._types
        if topic not in self._connections:
            self._connections[topic] = self._writer.add_connection(topic, kind, typestore=types)
        serialise = types.serialize_ros1 if self._is_ros1 else types.serialize_cdr
        received = stamp if self.received is None else self.received
        self._writer.write(self._connections[topic], received, serialise(message, kind))

    def serialised(self, topic, kind, stamp, cdr):
        self._write(topic, stamp, self._types.deserialize_cdr(cdr, kind))

    def cloud(self, topic, stamp, points, frame="lidar"):
        names = enumerate(("x", "y", "z", "intensity"))
        fields = [self._new("sensor_msgs/PointField", name, 4 * i, 7, 1) for i, name in names]
        data = points.astype("<f4").reshape(-1).view(np.uint8)
        content = (1, len(points), fields, False, 16, len(data), data, True)
        header = self._header(stamp, frame)
        self._write(topic, stamp, self._new("sensor_msgs/PointCloud2", header, *content))

    def laser_scan(self, topic, stamp, ranges, farthest, period=0.0, frame="lidar"):
        """Once round, from behind, in `period` seconds."""
        angles = (-np.pi, np.pi, 2 * np.pi / len(ranges))
        content = (*angles, period / len(ranges), period, 0.1, farthest)
        content += (ranges.astype("f4"), np.full(len(ranges), 47, "f4"))
        header = self._header(stamp, frame)
        self._write(topic, stamp, self._new("sensor_msgs/LaserScan", header, *content))

    def odometry(self, topic, stamp, pose, parent="odom", child="lidar"):
        zero, unknown = self._new("geometry_msgs/Vector3", 0.0, 0.0, 0.0), np.zeros(36)
        twist = self._new("geometry_msgs/Twist", zero, zero)
        content = (
            self._new("geometry_msgs/PoseWithCovariance", self._rigid(pose), unknown),
            self._new("geometry_msgs/TwistWithCovariance", twist, unknown),
        )
        header = self._header(stamp, parent)
        self._write(topic, stamp, self._new("nav_msgs/Odometry", header, child, *content))

    def pose_stamped(self, topic, stamp, pose, parent="map"):
        content = (self._header(stamp, parent), self._rigid(pose))
        self._write(topic, stamp, self._new("geometry_msgs/PoseStamped", *content))

    def livox(self, topic, stamp, points, offsets, frame="lidar", package="livox_ros_driver2"):
        """`offsets` are the points' nanoseconds from the stamp."""
        for name, text in LIVOX_DEFINITIONS.items():
            if f"{package}/msg/{name}" not in self._types.types:
                self._types.register(get_types_from_msg(text, f"{package}/msg/{name}"))
        each = [
            self._new(f"{package}/CustomPoint", int(offset), x, y, z, int(intensity), 16, 3)
            for offset, (x, y, z, intensity) in zip(offsets, points.tolist(), strict=True)
        ]
        content = (self._header(stamp, frame), stamp, len(each), 0, np.zeros(3, np.uint8), each)
        self._write(topic, stamp, self._new(f"{package}/CustomMsg", *content))

    def transform(self, topic, stamp, pose, parent, child):
        content = (self._header(stamp, parent), child, self._rigid(pose, "Transform", "Vector3"))
        transform = self._new("geometry_msgs/TransformStamped", *content)
        self._write(topic, stamp, self._new("tf2_msgs/TFMessage", [transform]))

    def fix(self, topic, fix, status=2, frame="gps"):
        covariance = np.eye(3).ravel() * np.nan_to_num(fix.sigma) ** 2
        content = (self._new("sensor_msgs/NavSatStatus", status, 1), *fix[1:4], covariance)
        content = (self._header(fix.stamp, frame), *content, 2 * bool(covariance[0]))
        self._write(topic, fix.stamp, self._new("sensor_msgs/NavSatFix", *content))

    def path(self, topic, scans, frame="odom"):
        poses = [
            self._new("geometry_msgs/PoseStamped", self._header(stamp, frame), self._rigid(pose))
            for stamp, _, pose in scans
        ]
        header = self._header(scans[-1][0], frame)
        self._write(topic, scans[-1][0], self._new("nav_msgs/Path", header, poses))


@contextmanager
def new_bag(path, storage="mcap"):
    """`storage` is mcap, sqlite3 or ros1."""
    if storage == "ros1":
        writer = rosbag1.Writer(path)
    else:
        plugin = rosbag2.StoragePlugin[storage.upper()]
        writer = rosbag2.Writer(path, version=9, storage_plugin=plugin)
    with writer:
        yield BagWriter(writer, storage == "ros1")
