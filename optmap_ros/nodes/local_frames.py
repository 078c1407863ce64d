"""Frames for clouds whose true coordinates are too large for float32."""

import numpy as np
from rclpy.node import Node
from rclpy.publisher import Publisher
from std_msgs.msg import Header
from tf2_msgs.msg import TFMessage

from optmap_ros.core.arrays import Array
from optmap_ros.nodes import messages
from optmap_ros.nodes.runtime import LATCHED


class LocalFrames:
    """Points that are relative to an origin go out in a frame of their own, placed on /tf_static.

    The origin is in the frame's name. So a name means the same from every node and at every time.
    """

    def __init__(self, node: Node) -> None:
        self._node, self._links = node, TFMessage()
        self._publisher: Publisher | None = None

    def name(self, frame: str, origin: Array) -> str:
        if not origin.any():
            return frame
        child = "{}_at_{:.12g}_{:.12g}_{:.12g}".format(frame, *origin)
        if all(link.child_frame_id != child for link in self._links.transforms):
            pose = np.eye(4)
            pose[:3, 3] = origin
            header = Header(stamp=self._node.get_clock().now().to_msg(), frame_id=frame)
            self._links.transforms.append(messages.transform_message(pose, header, child))
            self._publisher = self._publisher or self._node.create_publisher(
                TFMessage, "/tf_static", LATCHED
            )
            self._publisher.publish(self._links)
        return child
