"""Any folder of scans, with a pose file beside them or their poses in VIEWPOINT."""

from pathlib import Path

from optmap_ros.sources.folders.layouts.viewpoints import viewpoint_poses
from optmap_ros.sources.folders.saved_run import SavedRun, first_file
from optmap_ros.sources.folders.scan_files import SCAN_FOLDERS, SCAN_SUFFIXES, find_scans

POSE_FILES = ("poses.txt", "poses.csv", "poses.tum")
_OTHER_POSE_FILES = ("poses.npy", "pose.txt")


def homes(folder: Path, scans: Path) -> list[Path]:
    """Where the files that go with the scans may be, if the user named `folder`."""
    return (
        [scans, scans.parent] if scans != folder or scans.name.lower() in SCAN_FOLDERS else [scans]
    )


def _with_side_files(folder: Path, files: list[Path], strays: list[Path]) -> SavedRun:
    places = homes(folder, files[0].parent)
    poses = first_file(places, *POSE_FILES, *_OTHER_POSE_FILES)
    if not poses and places[-1].parent.name == "sequences":  # KITTI's odometry benchmark.
        poses = first_file([places[-1].parents[1] / "poses"], f"{places[-1].name}.txt")
    return SavedRun(
        files,
        tuple(strays),
        poses or viewpoint_poses(files),
        first_file(places, "times.txt", "timestamps.txt"),
        first_file(places, "calib.txt"),
        tuple(places),
    )


def plain(folder: Path) -> SavedRun | None:
    files, strays = find_scans(folder)
    return _with_side_files(folder, files, strays) if files else None


def one_scan(file: Path) -> SavedRun | None:
    is_scan = file.suffix.lower() in SCAN_SUFFIXES
    return _with_side_files(file.parent, [file], []) if is_scan else None
