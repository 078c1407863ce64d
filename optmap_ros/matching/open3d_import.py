"""Open3D, loaded on first use: it is slow to import and needs system libraries."""

from typing import Any

from optmap_ros.core.errors import OptMapError


def import_open3d() -> Any:
    try:
        import open3d
    except (ImportError, OSError) as error:
        raise OptMapError(
            f"Open3D cannot be loaded ({error}); on Debian and Ubuntu it needs "
            "`apt install libusb-1.0-0 libgl1 libegl1 libgomp1`"
        ) from error
    return open3d
