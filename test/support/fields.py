"""Colours and labels that follow from where a point is, so that any map of them can be checked."""

import numpy as np

from optmap_ros import Recording
from optmap_ros.core.geometry import transform

STRIPE = 4.0  # Metres.


def painted(xyz):
    stripes = np.floor(xyz[:, :3] / STRIPE + 0.37).astype(np.int64)
    return {"rgb": (stripes * 37 % 256).astype(np.uint8), "label": 1 + 3 * (stripes[:, 0] % 7)}


def record_painted(store, scans, truth=None):
    """`truth` has the poses to paint by, if the scans' own are in another frame."""
    with Recording(store) as recording:
        for (stamp, points, pose), (*_, true) in zip(scans, truth or scans, strict=True):
            recording.add(stamp, points, pose, fields=painted(transform(true, points)))
    return store


def share_right(xyz, fields):
    """Of the field that is least often right. Rounding moves a few points into the next stripe."""
    return min(
        (np.reshape(fields[name] == right, (len(xyz), -1))).all(axis=1).mean()
        for name, right in painted(xyz).items()
    )
