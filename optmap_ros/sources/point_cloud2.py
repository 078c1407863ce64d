"""Decoding a sensor_msgs/PointCloud2, from rclpy or from a bag."""

from typing import Any

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import RejectedScanError
from optmap_ros.core.limits import require_storable_count
from optmap_ros.core.stamps import stamp_of
from optmap_ros.sources.columns import INTENSITY_NAMES, require_xyz, xyzi
from optmap_ros.sources.field_columns import FIELD_NAMES, dropped_names, kept_fields
from optmap_ros.sources.messages import Sweep
from optmap_ros.sources.point_times import TIME_NAMES, sweep_times

CLOUD_TYPE = "sensor_msgs/msg/PointCloud2"
# The constants of sensor_msgs/PointField.
_DATATYPES = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8", "i8", "u8"), 1))
_WANTED = {"x", "y", "z", *INTENSITY_NAMES, *TIME_NAMES, *FIELD_NAMES}
_PACKED = np.dtype([(name, "=f4") for name in ("x", "y", "z", "intensity")])


def _record_type(cloud: Any) -> np.dtype:
    """The wanted fields only, so that the others may overlap or be of any type."""
    layout: dict[str, tuple[np.dtype, int]] = {}
    for field in cloud.fields:
        name = field.name.lower()
        if name not in _WANTED or name in layout:
            continue
        kind = np.dtype("<>"[bool(cloud.is_bigendian)] + _DATATYPES.get(field.datatype, "V0"))
        if kind.itemsize and field.offset + kind.itemsize <= cloud.point_step:
            layout[name] = (kind, field.offset)
        elif name in ("x", "y", "z"):
            raise RejectedScanError(
                "bad_cloud",
                f"the field {name} (datatype {field.datatype}, offset {field.offset}) does not "
                f"fit a point of {cloud.point_step} bytes",
            )
    require_xyz([field.name for field in cloud.fields])
    formats, offsets = zip(*layout.values(), strict=True)
    return np.dtype(
        {
            "names": list(layout),
            "formats": formats,
            "offsets": offsets,
            "itemsize": cloud.point_step,
        }
    )


def decode_cloud(cloud: Any) -> Array:
    """n x 4 x y z intensity, no-returns included. May share the message's memory."""
    return decode_sweep(cloud).points


def decode_sweep(cloud: Any) -> Sweep:
    height, width, data = int(cloud.height), int(cloud.width), np.frombuffer(cloud.data, np.uint8)
    if not height * width:
        raise RejectedScanError("empty_cloud", "the cloud has no points")
    row_bytes = width * int(cloud.point_step)
    if len(data) < height * row_bytes:
        raise RejectedScanError(
            "short_data",
            f"the cloud declares {width} x {height} points of {cloud.point_step} bytes, "
            f"but holds {len(data):,} bytes",
        )
    require_storable_count(height * width)
    record = _record_type(cloud)
    # Some publishers leave row_step at 0 or stale; rows that exactly fill the data have no padding.
    row_step = row_bytes if len(data) == height * row_bytes else max(cloud.row_step, row_bytes)
    if len(data) < (height - 1) * row_step + row_bytes:
        raise RejectedScanError(
            "short_data", f"{height} rows of {row_step} bytes do not fit in {len(data):,} bytes"
        )
    if record == _PACKED and row_step == row_bytes and len(cloud.fields) == 4:
        return Sweep(data[: height * row_bytes].view(np.float32).reshape(-1, 4))
    records: Array = np.ndarray((height, width), record, data, strides=(row_step, record.itemsize))
    fields = {name: records[name] for name in record.names or ()}
    clocks = [name for name in fields if name in TIME_NAMES]
    if len({record.fields[name][1] for name in clocks}) < len(clocks):  # type: ignore[index]
        clocks = []  # DLIO lays three kinds over each other, in clouds that it has deskewed.
    found = (sweep_times(fields[name], stamp_of(cloud.header.stamp)) for name in clocks)
    kept, used = kept_fields(fields)
    dropped = dropped_names((field.name for field in cloud.fields), used)
    return Sweep(xyzi(fields), next((t for t in found if t is not None), None), kept, dropped)
