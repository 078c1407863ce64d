"""The standard messages that OptMap reads, from their bytes. None has changed since ROS 1."""

from types import SimpleNamespace
from typing import Any

from optmap_ros.core.errors import RejectedScanError
from optmap_ros.core.stamps import SECOND
from optmap_ros.sources.bags.bag_file import content_of
from optmap_ros.sources.bags.storage import Message
from optmap_ros.sources.laser_scan import LASER_SCAN_TYPE, laser_cloud, laser_sweep
from optmap_ros.sources.livox import LIVOX_TYPES, livox_sweep
from optmap_ros.sources.messages import (
    Cloud,
    CorrectedPath,
    StampedPose,
    Sweep,
    Transforms,
    cloud_of,
    parse_path,
)
from optmap_ros.sources.point_cloud2 import decode_sweep
from optmap_ros.sources.serialised import Fields

_HEAD = 448  # Bytes, which hold nearly every cloud's header and fields.


def _fields(message: Message, *limit: int) -> Fields:
    return Fields(content_of(message, *limit), message.channel.is_ros1)


def _pose(fields: Fields, has_child: bool) -> StampedPose:
    stamp, parent = fields.header()
    child = fields.frame() if has_child else ""
    return StampedPose(stamp, fields.numbers("7d", 8), parent, child)


def pose_in(message: Message) -> StampedPose:
    return _pose(_fields(message), message.channel.type == "nav_msgs/msg/Odometry")


def transforms_in(message: Message) -> Transforms:
    fields = _fields(message)
    links = [_pose(fields, has_child=True) for _ in range(fields.count())]
    return Transforms(links, message.channel.topic.endswith("tf_static"))


def path_in(message: Message) -> CorrectedPath | None:
    return parse_path(content_of(message), message.channel.is_ros1)


def _layout(fields: Fields) -> Any:
    """A PointCloud2 as far as its data."""
    stamp, frame = fields.header()
    time = SimpleNamespace(sec=stamp // SECOND, nanosec=stamp % SECOND)
    cloud = SimpleNamespace(header=SimpleNamespace(stamp=time, frame_id=frame), fields=[])
    cloud.height, cloud.width, count = fields.numbers("3I")
    for _ in range(count):
        name, (offset, datatype), _ = fields.text(), fields.numbers("IB"), fields.count()
        cloud.fields.append(SimpleNamespace(name=name, offset=offset, datatype=datatype))
    (cloud.is_bigendian,) = fields.numbers("B", 1)
    cloud.point_step, cloud.row_step = fields.numbers("2I")
    return cloud


def _sweep(message: Message) -> Sweep:
    if message.channel.type in LIVOX_TYPES:
        return livox_sweep(content_of(message), message.channel.is_ros1)
    if message.channel.type == LASER_SCAN_TYPE:
        return laser_sweep(content_of(message), message.channel.is_ros1)
    fields = _fields(message)
    cloud = _layout(fields)
    cloud.data = fields.block(fields.count())
    return decode_sweep(cloud)


def cloud_in(message: Message) -> Cloud:
    """Only its header is read now."""

    def read() -> Sweep:
        return _sweep(message)

    if message.channel.type in LIVOX_TYPES:
        stamp, frame = _fields(message, _HEAD).header()
        return Cloud(stamp, read, frame, message.channel.topic, has_times=True)
    if message.channel.type == LASER_SCAN_TYPE:
        head = content_of(message, _HEAD)
        return laser_cloud(head, message.channel.topic, message.channel.is_ros1)._replace(read=read)
    try:
        layout = _layout(_fields(message, _HEAD))
    except RejectedScanError:
        layout = _layout(_fields(message))
    return cloud_of(layout, message.channel.topic, read)
