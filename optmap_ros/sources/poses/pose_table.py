"""The poses of one file, with whatever ties each to a scan."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.geometry import MAX_COORDINATE, compose, pose_from_euler
from optmap_ros.core.stamps import SECOND, parse_stamps
from optmap_ros.sources.poses.pose_columns import (
    ANGLES,
    MATRIX,
    NAME_THE_COLUMNS,
    POSITION,
    QUATERNION,
    Columns,
)
from optmap_ros.sources.text_files import TextTable, is_number

_TIME_UNITS = {"ns": 1, "us": 10**3, "ms": 10**6}
_MOST_FRAMES = 10**7


@dataclass(frozen=True)
class PoseTable:
    poses: Array
    stamps: list[int] | None  # None if the file has no usable times.
    is_kitti: bool = False
    frames: list[int] | None = None  # The scans' numbers, or times that could be those.
    files: list[str] | None = None  # The scans' names.
    notes: tuple[str, ...] = ()


def stamps_from(path: Path, texts: list[str], unit: int | None = None) -> list[int]:
    try:
        return parse_stamps(texts, unit)
    except (ValueError, ArithmeticError) as error:
        raise OptMapError(f"cannot read the times in {path}: {error}") from error


def is_rigid(matrices: Array) -> Array:
    """For each 3 x 4 or 4 x 4 matrix, whether its first three rows are a pose."""
    finite = (np.abs(matrices[:, :3]) < MAX_COORDINATE).all(axis=(1, 2), keepdims=True)
    turns = np.where(finite, matrices[:, :3, :3], 0)
    skew = np.abs(turns @ turns.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2))
    return (skew < 0.05) & (np.linalg.det(turns) > 0)


def nearest_poses(matrices: Array) -> Array:
    return compose(matrices[:, :3, 3], Rotation.from_matrix(matrices[:, :3, :3]))


def _require(table: TextTable, columns: Columns, valid: Any, fault: str) -> None:
    """One bad line is a slip. More are columns that were guessed wrongly."""
    is_misread = not columns.words and (~valid).sum() >= min(2, len(valid))
    remedy = f", so its {table.width} columns cannot be told; {NAME_THE_COLUMNS}"
    table.require(valid, fault + remedy * bool(is_misread))


def _stamps(table: TextTable, columns: Columns) -> list[int] | None:
    if "time" not in columns.places:
        return None
    texts = table.column(columns.places["time"])
    table.require(np.isfinite(np.array(texts, np.float64)), "the time is NaN or infinite")
    if "nanoseconds" not in columns.places:
        units = [_TIME_UNITS[word] for word in columns.words.get("time", ()) if word in _TIME_UNITS]
        return stamps_from(table.path, texts, units[0] if units else None)
    fractions = table.column(columns.places["nanoseconds"])
    if not columns.words:
        whole = np.array([text.isdigit() for text in texts]) & [t.isdigit() for t in fractions]
        _require(table, columns, whole, "nine values must be sec nsec x y z qx qy qz qw")
    seconds, rest = stamps_from(table.path, texts, SECOND), stamps_from(table.path, fractions, 1)
    stamps = [whole + part for whole, part in zip(seconds, rest, strict=True)]
    table.require(np.array([abs(stamp) < 2**63 for stamp in stamps]), "the time is too large")
    return stamps


def _poses(table: TextTable, columns: Columns) -> Array:
    def numbers(names: tuple[str, ...]) -> Array:
        values = np.array([table.column(columns.places[name]) for name in names], np.float64).T
        table.require(np.isfinite(values).all(axis=1), "NaN or a huge number")
        is_small = (np.abs(values) < MAX_COORDINATE).all(axis=1)
        _require(table, columns, is_small, "a huge number stands where a pose's should")
        return values

    if MATRIX[0] in columns.places:
        matrices = numbers(MATRIX).reshape(-1, 3, 4)
        _require(table, columns, is_rigid(matrices), "not a rigid 3 x 4 KITTI pose")
        return nearest_poses(matrices)
    if columns.has_quaternion:
        quaternions = numbers(QUATERNION)
        is_unit = np.abs(np.linalg.norm(quaternions, axis=1) - 1) < 0.05
        _require(table, columns, is_unit, "the quaternion's length is not 1")
        return compose(numbers(POSITION), Rotation.from_quat(quaternions))
    angles, units = numbers(ANGLES), columns.words.get("yaw", set())
    if units & {"deg", "degrees"}:
        angles = np.radians(angles)
    elif "rad" not in units:
        within = (np.abs(angles) < 6.3).all(axis=1)
        _require(
            table, columns, within, "an angle is above 2 pi; head the column yaw[deg] or yaw[rad]"
        )
    return pose_from_euler(numbers(POSITION), angles)


def _frames(table: TextTable, columns: Columns) -> list[int] | None:
    place = columns.places.get("frame", columns.places.get("time"))
    if place is None or "nanoseconds" in columns.places:
        return None
    if not all(is_number(row[place]) for row in table.rows):
        return None
    values = np.array(table.column(place), np.float64)
    counts = (values == values.round()) & (values >= 0) & (values < _MOST_FRAMES)
    return values.astype(int).tolist() if counts.all() and (np.diff(values) > 0).all() else None


def pose_table(table: TextTable, columns: Columns) -> PoseTable:
    poses = _poses(table, columns)
    if columns.is_transposed:
        poses[:, :3, :3] = poses[:, :3, :3].transpose(0, 2, 1).copy()
    place = columns.places.get("file")
    files = None if place is None else [row[place] for row in table.rows]
    is_matrix = MATRIX[0] in columns.places
    return PoseTable(poses, _stamps(table, columns), is_matrix, _frames(table, columns), files)
