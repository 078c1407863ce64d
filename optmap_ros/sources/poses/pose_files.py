"""Reading trajectories: TUM, KITTI, CSV, g2o and LIO-SAM's transformations.pcd."""

import re
from dataclasses import dataclass, replace
from datetime import datetime, timezone
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.geometry import MAX_COORDINATE, compose, invert, pose_from_euler
from optmap_ros.core.stamps import SECOND, parse_stamps
from optmap_ros.sources.pcd import read_pcd
from optmap_ros.sources.poses.pose_columns import (
    ANGLES,
    MATRIX,
    POSITION,
    QUATERNION,
    Columns,
    columns_of,
)
from optmap_ros.sources.source import SourceOptions
from optmap_ros.sources.text_files import (
    TextTable,
    cells_of,
    decode_text,
    numbered_lines,
    parse_table,
    read_bytes,
)

_TIME_UNITS = {"ns": 1, "us": 10**3, "ms": 10**6}
_DATE = re.compile(r"(\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d)(\.\d+)?Z?")


@dataclass(frozen=True)
class PoseTable:
    poses: Array
    stamps: list[int] | None  # None if the file has no usable times.
    is_kitti: bool = False


def _lines(path: Path) -> list[tuple[int, str]]:
    return numbered_lines(decode_text(read_bytes(path)))


def _require(table: TextTable, valid: Array | np.bool_, fault: str) -> None:
    if not valid.all():
        raise OptMapError(f"{table.path} line {table.line_numbers[int(valid.argmin())]}: {fault}")


def _stamps(path: Path, texts: list[str], unit: int | None = None) -> list[int]:
    try:
        return parse_stamps(texts, unit)
    except (ValueError, ArithmeticError) as error:
        raise OptMapError(f"cannot read the times in {path}: {error}") from error


def _table_stamps(table: TextTable, columns: Columns) -> list[int] | None:
    if "time" not in columns.places:
        return None
    texts = table.column(columns.places["time"])
    if "nanoseconds" not in columns.places:
        units = [_TIME_UNITS[word] for word in columns.words.get("time", ()) if word in _TIME_UNITS]
        return _stamps(table.path, texts, units[0] if units else None)
    fractions = table.column(columns.places["nanoseconds"])
    if not columns.words:
        whole = np.array([text.isdigit() for text in texts]) & [t.isdigit() for t in fractions]
        _require(table, whole, "nine values must be sec nsec x y z qx qy qz qw, or have a header")
    parts = zip(_stamps(table.path, texts, SECOND), _stamps(table.path, fractions, 1), strict=True)
    return [seconds + nanoseconds for seconds, nanoseconds in parts]


def _table_poses(table: TextTable, columns: Columns) -> Array:
    def numbers(names: tuple[str, ...]) -> Array:
        values = np.array([table.column(columns.places[name]) for name in names], np.float64).T
        _require(table, (np.abs(values) < MAX_COORDINATE).all(axis=1), "NaN or a huge number")
        return values

    if MATRIX[0] in columns.places:
        matrices = numbers(MATRIX).reshape(-1, 3, 4)
        turns = matrices[:, :, :3]
        skew = np.abs(turns @ turns.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2))
        _require(table, (skew < 0.05) & (np.linalg.det(turns) > 0), "not a rigid 3 x 4 KITTI pose")
        return compose(matrices[:, :, 3], Rotation.from_matrix(turns))
    if set(QUATERNION) <= columns.places.keys():
        quaternions = numbers(QUATERNION)
        is_unit = np.abs(np.linalg.norm(quaternions, axis=1) - 1) < 0.05
        _require(table, is_unit, "the quaternion's length is not 1; name the columns in a header")
        return compose(numbers(POSITION), Rotation.from_quat(quaternions))
    angles, units = numbers(ANGLES), columns.words["yaw"]
    if units & {"deg", "degrees"}:
        angles = np.radians(angles)
    elif "rad" not in units:
        within = (np.abs(angles) < 6.3).all(axis=1)
        _require(table, within, "an angle is above 2 pi; head the column yaw[deg] or yaw[rad]")
    return pose_from_euler(numbers(POSITION), angles)


def _from_g2o(path: Path, vertices: list[tuple[int, str]]) -> PoseTable:
    table = parse_table(
        path, [(number, line.partition("QUAT")[2].lstrip(",;")) for number, line in vertices]
    )
    if table.width != 8:
        raise OptMapError(f"{path}: a VERTEX_SE3:QUAT must have an id and seven numbers")
    order = np.argsort(np.array(table.column(0), np.float64), kind="stable")
    return PoseTable(_table_poses(table, columns_of(table, "xyzw"))[order], None)


def _from_pcd(path: Path) -> PoseTable:
    fields = read_pcd(path)
    if not {*POSITION, *ANGLES} <= fields.keys():
        raise OptMapError(
            f"{path} has the fields {' '.join(fields)}; poses need x y z roll pitch yaw, as in "
            "LIO-SAM's transformations.pcd"
        )
    values = np.column_stack([fields[name] for name in (*POSITION, *ANGLES)]).astype(np.float64)
    if not len(values) or not (np.abs(values) < MAX_COORDINATE).all():
        raise OptMapError(f"{path} holds no poses, or one with NaN or a huge number")
    times = fields.get("time", np.empty(0))
    # PCL's ascii writer keeps eight digits, which rounds today's times to 100 s.
    usable = len(np.unique(times)) == len(values)
    stamps = _stamps(path, [repr(time) for time in times.tolist()]) if usable else None
    return PoseTable(pose_from_euler(values[:, :3], values[:, 3:]), stamps)


def read_poses(path: Path, quaternion_order: str | None = None) -> PoseTable:
    """The format is told from the content."""
    lines = _lines(path)
    if any(line.startswith("FIELDS") for _, line in lines[:20]):
        return _from_pcd(path)
    if vertices := [entry for entry in lines if entry[1].startswith("VERTEX_SE3:QUAT")]:
        return _from_g2o(path, vertices)
    if any(line.startswith("VERTEX_") for _, line in lines):
        raise OptMapError(f"{path} has no VERTEX_SE3:QUAT lines; only 3-D g2o graphs are read")
    table = parse_table(path, lines)
    columns = columns_of(table, quaternion_order)
    poses = _table_poses(table, columns)
    return PoseTable(poses, _table_stamps(table, columns), MATRIX[0] in columns.places)


def read_times(path: Path) -> list[int]:
    """One time a line: a number, an index and a number, the first of a pose's, or a UTC date."""
    lines = _lines(path)
    dates = [match for _, line in lines if (match := _DATE.fullmatch(line))]
    if dates:
        try:
            days = [datetime.fromisoformat(d[1]).replace(tzinfo=timezone.utc) for d in dates]
        except ValueError as error:
            raise OptMapError(f"cannot read the times in {path}: {error}") from error
        texts = [f"{day.timestamp():.0f}{d[2] or ''}" for day, d in zip(days, dates, strict=True)]
        return _stamps(path, texts, SECOND)
    if all(re.fullmatch(r"\d+,\d+", line) for _, line in lines if line[0].isdigit()):
        firsts = [int(line.partition(",")[0]) for _, line in lines if line[0].isdigit()]
        if not _counts_up(firsts):  # Then the comma is a decimal one.
            lines = [(number, line.replace(",", ".")) for number, line in lines]
    table = parse_table(path, lines)
    indexed = table.width == 2 and _counts_up([float(text) for text in table.column(0)])
    return _stamps(path, table.column(1 if indexed else 0))


def _counts_up(values: list[int] | list[float]) -> bool:
    return len(values) > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def read_calibration(path: Path) -> Array | None:
    """KITTI's `Tr`, the LiDAR in the camera's frame; None if the file has none."""
    for number, line in _lines(path):
        if match := re.match(r"(Tr|Tr_velo_to_cam)\s*:(.*)", line):
            table = TextTable(path, [], False, [number], [cells_of(match[2].strip(" \t,;"))])
            if table.width != 12:
                raise OptMapError(f"{path} line {number}: Tr must have 12 numbers")
            return _table_poses(table, columns_of(table, None))[0]
    return None


def in_lidar_frame(camera_poses: Array, calibration: Array) -> Array:
    """The LiDAR's poses, in a world whose axes are the LiDAR's, so that z is up."""
    return invert(calibration) @ camera_poses @ calibration


def load_poses(
    path: Path, options: SourceOptions, notes: list[str], found_calib: Path | None = None
) -> PoseTable:
    table = read_poses(path, options.quaternion_order)
    calib = options.calib or (found_calib if table.is_kitti else None)
    calibration = read_calibration(calib) if calib else None
    if calibration is None:
        if options.calib:
            raise OptMapError(f"{options.calib} has no `Tr:` line, the LiDAR in the camera's frame")
        return table
    notes.append(f"the poses were taken as KITTI camera poses, and converted with {calib}")
    return replace(table, poses=in_lidar_frame(table.poses, calibration))
