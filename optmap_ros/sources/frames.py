"""How a cloud relates to its pose: in which frame its points are, and where the sensor sits."""

from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import parse_pose
from optmap_ros.core.settings import IngestSettings
from optmap_ros.sources.transform_tree import TransformTree


def configured_mount(settings: IngestSettings) -> Array | None:
    return parse_pose(settings.sensor_pose, "sensor_pose") if settings.sensor_pose else None


class Placement(NamedTuple):
    in_world: bool
    mount: Array  # The sensor in the pose's child frame.
    assumption: str = ""  # What had to be assumed, for the user.


class Frames:
    def __init__(self, settings: IngestSettings, transforms: TransformTree) -> None:
        self._cloud_frame, self._mount = settings.cloud_frame, configured_mount(settings)
        self._transforms = transforms

    def place(self, cloud: str, parent: str, child: str, stamp: int) -> Placement:
        """From the frame ids of a cloud and its pose."""
        in_world = self._cloud_frame == "world" or (
            self._cloud_frame == "auto" and bool(cloud) and cloud == parent
        )
        if self._mount is not None:
            return Placement(in_world, self._mount)
        if in_world or not cloud or not child or cloud in (child, parent):
            return Placement(in_world, np.eye(4))
        mount = self._transforms.lookup(child, cloud, stamp)
        if mount is not None:
            return Placement(False, mount)
        return Placement(
            False,
            np.eye(4),
            f"TF does not link the clouds' frame {cloud!r} to the poses' child frame {child!r}, "
            "so they are taken to be the same; if they are not, set sensor_pose",
        )
