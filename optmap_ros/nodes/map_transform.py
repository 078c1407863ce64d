"""Publishing the optimiser's correction on /tf, unless that would fight another publisher."""

from typing import Any

from std_msgs.msg import Header
from tf2_msgs.msg import TFMessage

from optmap_ros.core.geometry import invert
from optmap_ros.core.stamps import SECOND
from optmap_ros.nodes import messages
from optmap_ros.nodes.inputs import Inputs
from optmap_ros.recording.optimizing import OptimizingSink

# Dated ahead, as AMCL's is, so that a lookup at the newest pose's stamp need not wait for it.
_AHEAD = SECOND // 2
_TICK = 1_000  # Nanoseconds that a repeat is later by, since tf2 complains of equal stamps.


class MapTransform:
    """Stamps follow the poses', so that a bag needs no simulated time."""

    def __init__(self, node: Any, inputs: Inputs, sink: OptimizingSink, frame: str) -> None:
        self._inputs, self._sink, self._frame = inputs, sink, frame
        self._publisher = node.create_publisher(TFMessage, inputs.tf_topic, 100)
        self._newest = self._stamp = 0

    def publish(self) -> None:
        tree, pairer = self._inputs.intake.transforms, self._inputs.intake.pairer
        if not (transform := self._sink.transform):
            return
        (child, pose), parent = transform, self._frame
        if parent in tree.routes_from(child) or tree.has_parent(child) and tree.has_parent(parent):
            self._sink.stand_down(f"another node places {child!r} and {parent!r} in TF")
            return
        if tree.has_parent(child):  # As KISS-ICP's has. A frame takes only one.
            parent, child, pose = child, parent, invert(pose)
        newest = pairer.pose_stamp or pairer.cloud_stamp or 0
        self._stamp = self._stamp + _TICK if newest == self._newest else newest + _AHEAD
        self._newest = newest
        header = Header(stamp=messages.time_message(self._stamp), frame_id=parent)
        message = TFMessage(transforms=[messages.transform_message(pose, header, child)])
        self._inputs.expect_own(message)
        self._publisher.publish(message)
