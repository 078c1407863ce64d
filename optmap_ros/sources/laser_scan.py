"""Decoding a 2D scanner's sensor_msgs/LaserScan from its bytes, as a flat cloud."""

from functools import partial

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import RejectedScanError
from optmap_ros.core.limits import require_storable_count
from optmap_ros.sources.messages import Cloud, Sweep
from optmap_ros.sources.point_times import LONGEST_SWEEP
from optmap_ros.sources.serialised import Fields

LASER_SCAN_TYPE = "sensor_msgs/msg/LaserScan"


def laser_cloud(serialised: bytes, topic: str, is_ros1: bool = False) -> Cloud:
    """Raises RejectedScanError if the header is malformed; the ranges are read later."""
    fields = Fields(serialised, is_ros1)
    (stamp, frame), (time_increment,) = fields.header(), fields.numbers("12xf")
    read = partial(laser_sweep, serialised, is_ros1)
    return Cloud(stamp, read, frame, topic, has_times=abs(time_increment) > 0)


def _floats(fields: Fields) -> Array:
    require_storable_count(count := fields.count())
    return np.frombuffer(fields.block(4 * count), fields.order + "f4")


def laser_sweep(serialised: bytes, is_ros1: bool = False) -> Sweep:
    fields = Fields(serialised, is_ros1)
    fields.header()
    angle_min, _, angle_increment, time_increment, _, nearest, farthest = fields.numbers("7f")
    ranges, intensities = _floats(fields), _floats(fields)
    if not len(ranges):
        raise RejectedScanError("empty_cloud", "the scan has no ranges")
    if not (abs(angle_min) < np.inf and 0 < abs(angle_increment) < np.inf):
        raise RejectedScanError(
            "bad_cloud", f"the scan's angles start at {angle_min} and step by {angle_increment}"
        )
    # Drivers give a ray that met nothing range_max itself, or more. Some leave the limits at 0.
    is_return = (ranges > max(0, nearest)) & (ranges < (farthest if farthest > 0 else np.inf))
    rays = np.flatnonzero(is_return)
    angles, points = angle_min + angle_increment * rays, np.zeros((len(rays), 4), np.float32)
    points[:, 0], points[:, 1] = ranges[rays] * np.cos(angles), ranges[rays] * np.sin(angles)
    if len(intensities) == len(ranges):
        points[:, 3] = intensities[rays]
    has_times = 0 < abs(time_increment) * len(ranges) < LONGEST_SWEEP
    return Sweep(points, (time_increment * rays).astype(np.float32) if has_times else None)
