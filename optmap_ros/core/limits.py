"""Fixed sizes, and limits set above real use."""

from optmap_ros.core.errors import RejectedScanError

MB = 10**6
DESCRIPTOR_SIZE = 256
MAX_RANGE = 2000.0  # Metres. A point farther from the sensor is no measurement.
MIN_RANGE = 1e-3  # Metres. Drivers put no-returns at the origin.
MAX_POINTS_PER_SCAN = 4_000_000
MAX_CONSTRAINTS = 10_000  # Balls, windows and polygon vertices in one request.
MIN_VOXEL_SIZE = 0.001
MAX_MAP_POINTS = 200_000_000  # 3.2 GB. A PointCloud2 cannot hold more than 4 GB.
MAX_POINTS_READ = 2_000_000_000  # For one map, before it is cropped or voxelised.
SUBMAP_SCANS = 60  # In each pass of a change detection, as in the paper.


def require_storable_count(count: int) -> None:
    if count > MAX_POINTS_PER_SCAN:
        raise RejectedScanError(
            "too_many_points",
            f"a scan of {count:,} points is above the limit of {MAX_POINTS_PER_SCAN:,}; "
            "thin it with a voxel filter, or check that it is a scan and not a map",
        )
