"""Clouds as LAS or LAZ, in true coordinates to the millimetre."""

import io
from typing import BinaryIO

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError

BYTES_PER_POINT = 20
HEADER_BYTES = 227
_STEP = 0.001
_BATCH = 1_000_000


def _intensity_scale(intensities: Array) -> float:
    """LAS holds whole numbers to 65,535. Others, such as those from 0 to 1, are stretched to it."""
    brightest = float(intensities.max(initial=0))
    return 65535 / brightest if brightest > 65535 else 65535 if brightest <= 1 else 1


def write_las(stream: BinaryIO, points: Array, origin: Array, compressed: bool) -> None:
    if compressed:  # The compressor would turn a full disk into an error of its own, with no cause.
        _write(buffer := io.BytesIO(), points, origin, compressed)
        stream.write(buffer.getbuffer())
    else:
        _write(stream, points, origin, compressed)


def _write(stream: BinaryIO, points: Array, origin: Array, compressed: bool) -> None:
    import laspy

    if np.abs(points[:, :3]).max(initial=0) >= _STEP * (2**31 - 1):
        raise OptMapError("the map reaches over 2,147 km from its origin, too far for LAS")
    header = laspy.LasHeader(version="1.2", point_format=0)  # What every reader opens.
    header.scales, header.offsets = np.full(3, _STEP), np.array(origin, np.float64)
    header.generating_software = "OptMap"
    scale = _intensity_scale(points[:, 3])
    with laspy.open(stream, "w", header=header, do_compress=compressed, closefd=False) as writer:
        for start in range(0, len(points), _BATCH):
            batch = points[start : start + _BATCH].astype(np.float64)
            record = laspy.ScaleAwarePointRecord.zeros(len(batch), header=header)
            record.X, record.Y, record.Z = np.rint(batch[:, :3] / _STEP).astype(np.int32).T
            record.intensity = np.clip(np.rint(batch[:, 3] * scale), 0, 65535).astype(np.uint16)
            record.return_number[:] = record.number_of_returns[:] = 1
            writer.write_points(record)
