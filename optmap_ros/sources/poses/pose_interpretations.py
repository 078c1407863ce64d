"""The ways to read one pose file, for the scans to choose between."""

import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.geometry import invert
from optmap_ros.sources.poses.pose_columns import columns_of
from optmap_ros.sources.poses.pose_files import read_each_order
from optmap_ros.sources.poses.pose_table import PoseTable, pose_table
from optmap_ros.sources.source import SourceOptions
from optmap_ros.sources.text_files import TextTable, cells_of, read_lines

_HBA_POSES = "pose.json"
# A camera looks along z with y down, and a LiDAR along x with z up.
_LIDAR_IN_CAMERA = np.array([[0, -1, 0, 0], [0, 0, -1, 0], [1, 0, 0, 0], [0, 0, 0, 1.0]])


class PoseInterpretation(NamedTuple):
    """But for the table, its fields are those of a `Interpretation`."""

    table: PoseTable
    name: str = ""
    flag: str = ""
    notes: tuple[str, ...] = ()
    is_allowed: bool = True
    is_guess: bool = False

    def then(self, step: "PoseInterpretation") -> "PoseInterpretation":
        """This choice and a further one, which was made on its table."""
        return PoseInterpretation(
            step.table,
            " and ".join(filter(None, (self.name, step.name))),
            " ".join(filter(None, (self.flag, step.flag))),
            self.notes + step.notes,
            self.is_allowed and step.is_allowed,
            self.is_guess or step.is_guess,
        )


def read_matrix(path: Path, label: str) -> Array | None:
    """The 3 x 4 pose on the first line that starts with the pattern `label`, if any does."""
    for number, line in read_lines(path):
        if match := re.match(label, line):
            cells = cells_of(line[match.end() :].strip(" \t,;"))
            if len(cells) != 12:
                raise OptMapError(f"{path} line {number} must have 12 numbers, not {len(cells)}")
            table = TextTable(path, [], False, [number], [cells])
            return pose_table(table, columns_of(table, None)).poses[0]
    return None


def _orders(path: Path, stated: str | None) -> list[PoseInterpretation]:
    tables, is_settled = read_each_order(path, stated)
    orders = list(tables)
    if not is_settled and path.name.lower() == _HBA_POSES:
        orders, is_settled = ["wxyz", "xyzw"], True
    elif not is_settled:  # Most sensors stay upright, and the wrong order turns yaw into roll.
        orders.sort(key=lambda order: -tables[order].poses[:, 2, 2].mean())
    return [
        PoseInterpretation(
            tables[order],
            order and f"the quaternions as {' '.join(order)}",
            order and f"--quaternion-order {order}",
            tables[order].notes,
            is_allowed=not stated or order in ("", stated),
            is_guess=not is_settled,
        )
        for order in orders
    ]


def of_lidar(camera_poses: Array, lidar_in_camera: Array = _LIDAR_IN_CAMERA) -> Array:
    """KITTI's world is the first camera's, so it is turned too. One whose z is up stays."""
    poses = camera_poses @ lidar_in_camera
    up = poses[:, :3, 2].sum(axis=0)
    return poses if up[2] > up @ lidar_in_camera[:3, 2] else invert(lidar_in_camera) @ poses


def _seem_of_camera(table: PoseTable, lidar_in_camera: Array) -> bool:
    """A vehicle goes along its LiDAR's x. Where the motion is unclear, the format decides."""
    steps = np.einsum(
        "nij,ni->nj", table.poses[:-1, :3, :3], np.diff(table.poses[:, :3, 3], axis=0)
    )
    clear = 0.8 * np.linalg.norm(steps, axis=1).sum()
    as_camera, as_lidar = (steps @ lidar_in_camera[:3, 0]).sum() > clear, steps[:, 0].sum() > clear
    return bool(as_camera) if as_camera != as_lidar else table.is_kitti


def _frames(
    table: PoseTable, calib: Path, lidar: Array, is_stated: bool
) -> list[PoseInterpretation]:
    converted = PoseInterpretation(
        replace(table, poses=of_lidar(table.poses, lidar)),
        f"the poses as a camera's, converted with {calib.name}",
        f"--calib {calib}",
        (f"the poses were taken as KITTI camera poses, and converted with {calib}",),
    )
    plain = PoseInterpretation(
        table,
        f"the poses as the LiDAR's, without {calib.name}",
        "--calib none",
        (f"the poses were taken as the LiDAR's, without {calib}",),
        is_allowed=not is_stated,
    )
    return [converted, plain] if is_stated or _seem_of_camera(table, lidar) else [plain, converted]


def pose_interpretations(
    path: Path, options: SourceOptions, found_calib: Path | None = None
) -> list[PoseInterpretation]:
    """The likeliest first. `found_calib` is a calib.txt that lies beside the scans."""
    ways, calib = _orders(path, options.quaternion_order), options.calib or found_calib
    if calib is None or (calib.name == "none" and not calib.exists()):
        return ways
    lidar = read_matrix(calib, r"(Tr|Tr_velo_to_cam)\s*:")
    if lidar is None:
        if options.calib:
            raise OptMapError(f"{calib} has no `Tr:` line, the LiDAR in the camera's frame")
        return ways
    return [
        way.then(frame)
        for way in ways
        for frame in _frames(way.table, calib, lidar, bool(options.calib))
    ]
