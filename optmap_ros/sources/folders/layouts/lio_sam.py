"""LIO-SAM's save_map, which writes poses and merged maps but no scans."""

from pathlib import Path

from optmap_ros.core.errors import OptMapError
from optmap_ros.sources.folders.saved_run import first_file
from optmap_ros.sources.folders.scan_files import find_scans, is_series


def lio_sam(folder: Path) -> None:
    poses = first_file([folder], "transformations.pcd")
    if poses and not is_series(find_scans(folder)[0]):
        raise OptMapError(
            f"{folder} holds LIO-SAM's poses and merged maps, but it saves no scans; ingest the "
            f"bag that it ran on with --poses {poses}, or record it with the preset lio_sam"
        )
