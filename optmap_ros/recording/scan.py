"""A scan on its way through the front end and its sink."""

from collections.abc import Mapping
from typing import NamedTuple

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import invert
from optmap_ros.core.point_fields import PointCloud, PointFields
from optmap_ros.core.trajectory import Trajectory
from optmap_ros.store.packing import PackedScan


class Motion(NamedTuple):
    """What deskewing needs."""

    times: Array  # Of each point, in seconds from the stamp.
    route: Trajectory  # The sensor's, round the stamp.


class Scan(NamedTuple):
    stamp: int
    points: Array  # Float32 x y z intensity in the sensor's frame, all of them returns.
    pose: Array  # The sensor in the world...
    mount: Array  # ...and on the body, whose poses the odometry gives.
    frame: str = ""  # The world's.
    run: tuple[int, int] = (0, 0)  # The restarts of the odometry's node, and requests for a run.
    sensor: str = ""
    motion: Motion | None = None
    packed: PackedScan | None = None  # These two are what has been made ahead.
    descriptors: Mapping[str, Array] = {}  # By the weights' identity.
    tf_mount: Array | None = None  # What TF adds to sensor_pose, where TF gives the poses.
    fields: PointFields = {}
    dropped_fields: tuple[str, ...] = ()

    @property
    def cloud(self) -> PointCloud:
        return PointCloud(self.points, self.fields)

    @property
    def body(self) -> Array:
        return self.pose @ invert(self.mount)
