"""KITTI-360, whose poses are the IMU's and skip the frames in which the car is slow."""

import os
from dataclasses import replace
from functools import partial
from pathlib import Path

from optmap_ros.core.errors import OptMapError
from optmap_ros.core.geometry import invert
from optmap_ros.sources.folders.layouts.plain import plain
from optmap_ros.sources.folders.saved_run import SavedRun, first_file
from optmap_ros.sources.poses.pose_interpretations import PoseInterpretation, read_matrix

_CALIBRATION = {"calib_cam_to_pose.txt": r"image_00\s*:", "calib_cam_to_velo.txt": r"(?=[-+.\d])"}


def _mounted(homes: list[Path], way: PoseInterpretation) -> list[PoseInterpretation]:
    table, places = way.table, [home / inner for home in homes for inner in ("calibration", "")]
    if not (table.is_kitti and table.frames):  # The user's own poses.
        return [way]
    camera_in_imu, camera_in_lidar = (
        read_matrix(file, label) if (file := first_file(places, name)) else None
        for name, label in _CALIBRATION.items()
    )
    if camera_in_imu is None or camera_in_lidar is None:
        raise OptMapError(
            f"KITTI-360's poses are the IMU's; put {' and '.join(_CALIBRATION)} in "
            f"{homes[-1] / 'calibration'}, or give --sensor-pose"
        )
    of_lidar = replace(table, poses=table.poses @ camera_in_imu @ invert(camera_in_lidar))
    note = "the poses were taken as the IMU's, and the LiDAR placed by KITTI-360's calibration"
    as_they_are = PoseInterpretation(
        table, "the poses as the LiDAR's", "--sensor-pose '0 0 0 0 0 0'"
    )
    steps = PoseInterpretation(of_lidar, "the poses as the IMU's", notes=(note,)), as_they_are
    return [way.then(step) for step in steps]


def kitti_360(folder: Path) -> SavedRun | None:
    options = folder, folder / "data", folder / "velodyne_points/data"
    scans = next((o for o in options if o.parts[-2:] == ("velodyne_points", "data")), None)
    if not scans or not os.path.isdir(scans) or not (run := plain(scans)):
        return None
    drive = scans.parents[1]
    homes = [drive, drive.parent, drive.parent.parent]
    places = [home / inner / drive.name for home in homes for inner in ("data_poses", "")]
    poses = run.poses or first_file([scans.parent, *places], "poses.txt")
    times = first_file([scans, scans.parent], "timestamps.txt", "times.txt")
    is_360 = drive.name.startswith("2013_") or homes[1].name == "data_3d_raw"
    return replace(
        run, poses=poses, times=times, is_numbered=is_360, mounted=partial(_mounted, homes)
    )
