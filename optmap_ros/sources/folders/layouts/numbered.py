"""Tools that number their scans, and write line n of a pose file of their own for scan n."""

from dataclasses import replace
from pathlib import Path

from optmap_ros.sources.folders.layouts.plain import POSE_FILES, homes, plain
from optmap_ros.sources.folders.saved_run import SavedRun, first_file

_POSE_FILES = (
    "optimized_poses.txt",  # SC-PGO, FAST_LIO_SLAM, SC-LIO-SAM.
    "alidarPose.csv",  # BALM.
    "alidarState.txt",  # Voxel-SLAM.
    "pose.json",  # HBA.
    "transformations.pcd",  # Forks of LIO-SAM that save their keyframes.
)


def numbered(folder: Path) -> SavedRun | None:
    if not first_file([folder, folder.parent], *_POSE_FILES) or not (run := plain(folder)):
        return None
    poses = first_file(homes(folder, run.files[0].parent), *POSE_FILES, *_POSE_FILES)
    if not poses or poses.name.lower() in POSE_FILES:  # The user's own comes first.
        return None
    return replace(run, poses=poses, is_numbered=True)
