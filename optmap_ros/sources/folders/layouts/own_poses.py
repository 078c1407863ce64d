"""For layouts that keep each scan's pose with that scan."""

import os
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.sources.folders.scan_files import visible_entries
from optmap_ros.sources.poses.pose_table import PoseTable, is_rigid, nearest_poses


def in_numbered_folders(folder: Path, scan: str, record: str) -> list[Path]:
    """The file `scan` of each, if any holds both files. One of those folders may be named."""
    numbered = visible_entries(folder, str.isdigit) or [folder]
    holds_both = (os.path.isfile(e / scan) and os.path.isfile(e / record) for e in numbered)
    return [entry / scan for entry in numbered] if any(holds_both) else []


def matrix_after(label: str, text: str, path: Path) -> Array:
    match = re.search(rf"^{label}((?:\s+[-+.\de]+){{16}})(?!\S)", text, re.M | re.A)
    try:
        matrices = np.array(match[1].split() if match else [], np.float64).reshape(1, 4, 4)
        if is_rigid(matrices)[0] and np.allclose(matrices[0, 3], [0, 0, 0, 1]):
            return nearest_poses(matrices)[0]
    except ValueError:
        pass
    raise OptMapError(f"{path} has no rigid 4 x 4 pose after `{label}`")


def own_poses(
    files: list[Path], read: Callable[[Path], tuple[Array, int | None]], warnings: list[str]
) -> PoseTable:
    """`read` gives a scan's pose and stamp."""
    found, errors = {}, []
    for file in files:
        try:
            found[str(file)] = read(file)
        except OptMapError as error:
            errors.append(error)
    if not found:
        raise errors[0]
    if errors:
        warnings.append(
            f"{len(errors):,} scans have no readable pose and were left out: {errors[0]}"
        )
    stamps = [stamp for _, stamp in found.values() if stamp is not None]
    poses = np.array([pose for pose, _ in found.values()])
    return PoseTable(poses, stamps or None, files=list(found))
