"""Picking x, y, z and intensity out of a cloud's named fields."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import RejectedScanError

INTENSITY_NAMES = ("intensity", "scalar_intensity", "i", "reflectivity", "reflectance")


def require_xyz(names: Collection[str]) -> None:
    if not {"x", "y", "z"} <= {name.lower() for name in names}:
        found = " ".join(names)[:200] or "none"
        raise RejectedScanError("no_xyz", f"the cloud has no x, y and z; its fields are: {found}")


def _lie_side_by_side(columns: list[Any]) -> bool:
    """As in KITTI's files, which one copy then reads five times faster."""
    return all(
        isinstance(column, np.ndarray)
        and (column.dtype, column.strides) == (np.float32, (16,))
        and column.ctypes.data == columns[0].ctypes.data + 4 * place
        for place, column in enumerate(columns)
    )


def xyzi(fields: Mapping[str, Array]) -> Array:
    """n x 4, in float64 if the coordinates need it. Absent intensity is 0."""
    require_xyz(fields)
    named = {name.lower(): values for name, values in fields.items()}
    columns = [named["x"], named["y"], named["z"]]
    intensity = next((named[name] for name in INTENSITY_NAMES if name in named), 0)
    if _lie_side_by_side([*columns, intensity]):
        return as_strided(columns[0], (len(columns[0]), 4), (16, 4)).copy()
    points = np.empty((*columns[0].shape, 4), np.result_type(np.float32, *columns))
    with np.errstate(over="ignore", invalid="ignore"):
        for axis, column in enumerate([*columns, intensity]):
            points[..., axis] = column
    return points.reshape(-1, 4)
