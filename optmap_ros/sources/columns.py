"""Picking x, y, z and intensity out of a cloud's named fields."""

from collections.abc import Collection, Mapping

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import RejectedScanError

INTENSITY_NAMES = ("intensity", "scalar_intensity", "i", "reflectivity", "reflectance")


def require_xyz(names: Collection[str]) -> None:
    if not {"x", "y", "z"} <= {name.lower() for name in names}:
        found = " ".join(names)[:200] or "none"
        raise RejectedScanError("no_xyz", f"the cloud has no x, y and z; its fields are: {found}")


def xyzi(fields: Mapping[str, Array]) -> Array:
    """n x 4, in float64 if the coordinates need it. Absent intensity is 0."""
    require_xyz(fields)
    named = {name.lower(): values for name, values in fields.items()}
    columns = [named["x"], named["y"], named["z"]]
    points = np.empty((*columns[0].shape, 4), np.result_type(np.float32, *columns))
    intensity = next((named[name] for name in INTENSITY_NAMES if name in named), 0)
    with np.errstate(over="ignore", invalid="ignore"):
        for axis, column in enumerate([*columns, intensity]):
            points[..., axis] = column
    return points.reshape(-1, 4)
