"""Turning what a source gives into the points that are stored."""

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.compiled import njit
from optmap_ros.core.errors import RejectedScanError
from optmap_ros.core.limits import MAX_RANGE, MIN_RANGE, require_storable_count
from optmap_ros.core.point_fields import PointCloud, PointFields, rows_of

_MAX_INTENSITY = np.float32(1e30)
_LEAST_SQUARE, _MOST_SQUARE = np.float32(MIN_RANGE**2), np.float32(MAX_RANGE**2)


@njit(cache=True, nogil=True)
def _seen_from(sensor_pose: Array, points: Array) -> Array:
    local = np.zeros((len(points), 4), np.float32)
    (r00, r01, r02, tx), (r10, r11, r12, ty), (r20, r21, r22, tz) = sensor_pose[:3]
    for i in range(len(points)):
        # A world-frame cloud may hold no-returns at either origin.
        if points[i, 0] != 0 or points[i, 1] != 0 or points[i, 2] != 0:
            dx, dy, dz = points[i, 0] - tx, points[i, 1] - ty, points[i, 2] - tz
            local[i, 0] = r00 * dx + r10 * dy + r20 * dz
            local[i, 1] = r01 * dx + r11 * dy + r21 * dz
            local[i, 2] = r02 * dx + r12 * dy + r22 * dz
            local[i, 3] = points[i, 3]
    return local


@njit(cache=True, nogil=True)
def _returns(points: Array, times: Array, rows: Array) -> tuple[Array, Array]:
    """`rows`, unless it is empty, is filled with where each came from."""
    kept, kept_times, count = np.empty_like(points), np.empty_like(times), np.uint64(0)
    for i in range(len(points)):
        x, y, z, intensity = points[i, 0], points[i, 1], points[i, 2], points[i, 3]
        if _LEAST_SQUARE < x * x + y * y + z * z <= _MOST_SQUARE:  # NaN fails.
            kept[count, 0], kept[count, 1], kept[count, 2] = x, y, z
            kept[count, 3] = intensity if abs(intensity) < _MAX_INTENSITY else np.float32(0)
            if len(times):
                kept_times[count] = times[i]
            if len(rows):
                rows[count] = i
            count += np.uint64(1)
    return kept[:count], kept_times[:count]


def measured_points(points: Array, sensor_pose: Array | None = None) -> Array:
    """Float32 sensor-frame x y z intensity, without non-finite, zero and out-of-range points.

    `sensor_pose` is the sensor's pose in the frame of `points`, where that is another frame.
    """
    return measured_sweep(points, None, {}, sensor_pose)[0].points


def measured_sweep(
    points: Array, times: Array | None, fields: PointFields, sensor_pose: Array | None = None
) -> tuple[PointCloud, Array | None]:
    """`measured_points`, with the fields and times of those that are kept."""
    if points.ndim != 2 or points.shape[1] not in (3, 4):
        raise RejectedScanError("bad_cloud", f"points must be n x 3 or n x 4, not {points.shape}")
    require_storable_count(len(points))
    if points.shape[1] == 3:
        points = np.column_stack([points, np.zeros(len(points), points.dtype)])
    is_single = points.dtype == np.float32
    points = np.require(points, np.float32 if is_single else np.float64, ["C", "A", "W"])
    if sensor_pose is not None or not is_single:
        pose = np.eye(4) if sensor_pose is None else np.array(sensor_pose, np.float64, order="C")
        points = _seen_from(pose, points)
    each = times if times is not None and len(times) == len(points) else np.empty(0)
    rows = np.empty(len(points) if fields else 0, np.int32)
    kept, each = _returns(points, np.array(each, "f4"), rows)
    if not len(kept):
        raise RejectedScanError(
            "empty_cloud", f"none of the cloud's {len(points)} points is a finite return in range"
        )
    return PointCloud(kept, rows_of(fields, rows[: len(kept)])), each if len(each) else None
