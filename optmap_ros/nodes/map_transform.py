"""Publishing the odometry's frame in the map's on /tf, unless that would fight another node."""

from typing import Any

from std_msgs.msg import Header
from tf2_msgs.msg import TFMessage

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import invert
from optmap_ros.core.stamps import SECOND
from optmap_ros.nodes import messages
from optmap_ros.nodes.inputs import Inputs

_TICK = 1_000  # Nanoseconds that a repeat is later by, since tf2 complains of equal stamps.


class MapTransform:
    """Stamps follow the poses', so that a bag needs no simulated time.

    They are dated `ahead`, as AMCL's are, so that a lookup at the newest pose need not wait.
    """

    def __init__(self, node: Any, inputs: Inputs, frame: str, ahead: int = SECOND // 2) -> None:
        self._inputs, self._frame, self._ahead = inputs, frame, ahead
        self._publisher = node.create_publisher(TFMessage, inputs.tf_topic, 100)
        self._newest = self._stamp = 0

    def publish(self, child: str, pose: Array) -> str:
        """Returns why it cannot, or nothing."""
        tree, pairer = self._inputs.intake.transforms, self._inputs.intake.pairer
        parent = self._frame
        if parent in tree.routes_from(child) or tree.has_parent(child) and tree.has_parent(parent):
            return f"another node places {child!r} and {parent!r} in TF"
        if tree.has_parent(child):  # As KISS-ICP's has. A frame takes only one.
            parent, child, pose = child, parent, invert(pose)
        newest = pairer.pose_stamp or pairer.cloud_stamp or 0
        self._stamp = self._stamp + _TICK if newest == self._newest else newest + self._ahead
        self._newest = newest
        header = Header(stamp=messages.time_message(self._stamp), frame_id=parent)
        message = TFMessage(transforms=[messages.transform_message(pose, header, child)])
        self._inputs.expect_own(message)
        self._publisher.publish(message)
        return ""
