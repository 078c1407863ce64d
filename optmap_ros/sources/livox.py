"""Decoding the CustomMsg of Livox's drivers from its bytes."""

from functools import partial

import numpy as np

from optmap_ros.core.errors import RejectedScanError
from optmap_ros.core.limits import require_storable_count
from optmap_ros.core.stamps import SECOND
from optmap_ros.sources.columns import xyzi
from optmap_ros.sources.messages import Cloud, Sweep
from optmap_ros.sources.point_times import LONGEST_SWEEP
from optmap_ros.sources.serialised import Fields

LIVOX_TYPES = (
    "livox_ros_driver2/msg/CustomMsg",
    "livox_ros_driver/msg/CustomMsg",
    "livox_interfaces/msg/CustomMsg",  # Of livox_ros2_driver.
)
# The time is declared unsigned, but is a difference, which wraps if a packet is out of order.
_POINT = np.dtype(
    [("offset_time", "i4"), *((axis, "f4") for axis in "xyz")]
    + [(name, "u1") for name in ("reflectivity", "tag", "line")]
)


def livox_cloud(serialised: bytes, topic: str) -> Cloud:
    """From CDR. Raises RejectedScanError if the header is malformed; the points are read later."""
    stamp, frame = Fields(serialised).header()
    return Cloud(stamp, partial(livox_sweep, serialised), frame, topic, has_times=True)


def livox_sweep(serialised: bytes, is_ros1: bool = False) -> Sweep:
    fields = Fields(serialised, is_ros1)
    stamp, _ = fields.header()
    timebase, count = fields.numbers("Q8xI", 8)  # Between them: point_num, lidar_id and rsvd.
    if not count:
        raise RejectedScanError("empty_cloud", "the cloud has no points")
    step = _POINT.itemsize + (not is_ros1)  # CDR aligns each point's start.
    data = fields.block((count - 1) * step + _POINT.itemsize)
    require_storable_count(count)
    points = np.ndarray(count, _POINT.newbyteorder(fields.order), data, strides=(step,))
    times = points["offset_time"].astype(np.float32) / np.float32(SECOND)
    is_stray = np.abs(times) > 2 * LONGEST_SWEEP
    has_times = times.any() and is_stray.mean() < 0.1
    times[is_stray] = 0
    if abs(timebase - stamp) < LONGEST_SWEEP * SECOND:  # Else the two are on different clocks.
        times += np.float32((timebase - stamp) / SECOND)
    columns = {name: points[name] for name in ("x", "y", "z", "reflectivity")}
    return Sweep(xyzi(columns), times if has_times else None)
