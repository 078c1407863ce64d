"""Turning what a source gives into the points that are stored."""

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.compiled import njit
from optmap_ros.core.errors import RejectedScanError
from optmap_ros.core.limits import MAX_RANGE, MIN_RANGE, require_storable_count

_MAX_INTENSITY = 1e30


@njit(cache=True, nogil=True)
def _clean(points: Array, times: Array, sensor_pose: Array) -> tuple[Array, Array]:
    kept, kept_times = np.empty((len(points), 4), np.float32), np.empty(len(times), np.float32)
    (r00, r01, r02, tx), (r10, r11, r12, ty), (r20, r21, r22, tz) = sensor_pose[:3]
    count = 0
    for i in range(len(points)):
        dx, dy, dz = points[i, 0] - tx, points[i, 1] - ty, points[i, 2] - tz
        # NaN fails the comparison. A world-frame cloud may hold no-returns at either origin.
        if MIN_RANGE**2 < dx * dx + dy * dy + dz * dz <= MAX_RANGE**2 and (
            points[i, 0] != 0 or points[i, 1] != 0 or points[i, 2] != 0
        ):
            kept[count, 0] = r00 * dx + r10 * dy + r20 * dz
            kept[count, 1] = r01 * dx + r11 * dy + r21 * dz
            kept[count, 2] = r02 * dx + r12 * dy + r22 * dz
            kept[count, 3] = points[i, 3] if abs(points[i, 3]) < _MAX_INTENSITY else 0
            if len(times):
                kept_times[count] = times[i]
            count += 1
    return kept[:count], kept_times[:count]


def measured_points(points: Array, sensor_pose: Array | None = None) -> Array:
    """Float32 sensor-frame x y z intensity, without non-finite, zero and out-of-range points.

    `sensor_pose` is the sensor's pose in the frame of `points`, where that is another frame.
    """
    return measured_sweep(points, None, sensor_pose)[0]


def measured_sweep(
    points: Array, times: Array | None, sensor_pose: Array | None = None
) -> tuple[Array, Array | None]:
    """`measured_points`, and the times of those that are kept."""
    if points.ndim != 2 or points.shape[1] not in (3, 4):
        raise RejectedScanError("bad_cloud", f"points must be n x 3 or n x 4, not {points.shape}")
    require_storable_count(len(points))
    if points.shape[1] == 3:
        points = np.column_stack([points, np.zeros(len(points), points.dtype)])
    precision = np.float32 if points.dtype == np.float32 else np.float64
    pose = np.eye(4) if sensor_pose is None else np.array(sensor_pose, np.float64, order="C")
    each = times if times is not None and len(times) == len(points) else np.empty(0)
    kept, each = _clean(np.require(points, precision, ["C", "A", "W"]), np.array(each, "f4"), pose)
    if not len(kept):
        raise RejectedScanError(
            "empty_cloud", f"none of the cloud's {len(points)} points is a finite return in range"
        )
    return kept, each if len(each) else None
