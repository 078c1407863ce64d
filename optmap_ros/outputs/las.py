"""Clouds as LAS or LAZ, in true coordinates to the millimetre."""

import io
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.point_fields import PointCloud, PointFields
from optmap_ros.outputs.projection import STEP, Projection

BYTES_PER_POINT = 20  # At the least.
_BATCH = 1_000_000
_OLD_TOP_CLASS, _TOP_CLASS = 31, 255  # Of LAS 1.2's point formats, and of those new in 1.4.


def _intensity_scale(intensities: Array) -> float:
    """LAS holds whole numbers to 65,535. Others, such as those from 0 to 1, are stretched to it."""
    brightest = float(intensities.max(initial=0))
    return 65535 / brightest if brightest > 65535 else 65535 if brightest <= 1 else 1


def _top_label(fields: PointFields) -> int:
    return int(fields["label"].max(initial=0)) if "label" in fields else 0


def _header(fields: PointFields, projection: Projection | None) -> Any:
    """LAS 1.2, which every reader opens, unless the content needs 1.4."""
    import laspy

    if projection or _top_label(fields) > _OLD_TOP_CLASS:
        header = laspy.LasHeader(version="1.4", point_format=7 if "rgb" in fields else 6)
        header.global_encoding.wkt = True  # These formats require it, even with no system.
    else:
        header = laspy.LasHeader(version="1.2", point_format=2 if "rgb" in fields else 0)
    if _top_label(fields) > _TOP_CLASS:
        header.add_extra_dim(laspy.ExtraBytesParams("label", "u4"))
    if projection:
        header.vlrs.append(laspy.vlrs.known.WktCoordinateSystemVlr(projection.wkt))
    header.generating_software = "OptMap"
    return header


def las_sizes(fields: PointFields, projection: Projection | None) -> tuple[int, int]:
    """The bytes of an uncompressed file's header, and of each point."""
    (header := _header(fields, projection)).write_to(stream := io.BytesIO())
    return stream.tell(), header.point_format.size


def las_notes(fields: PointFields, projection: Projection | None) -> Iterator[str]:
    if projection:
        yield projection.note
    if _top_label(fields) > _TOP_CLASS:
        yield (
            f"LAS's classification cannot hold labels above {_TOP_CLASS}, so those points have "
            "class 0, and every label is in the extra dimension `label`"
        )


def write_las(
    stream: BinaryIO,
    cloud: PointCloud,
    origin: Array,
    compressed: bool,
    projection: Projection | None = None,
) -> None:
    import laspy

    header, scale = _header(cloud.fields, projection), _intensity_scale(cloud.points[:, 3])
    header.scales, header.offsets = np.full(3, STEP), np.array(origin, np.float64)
    if projection:
        first = cloud.points[:1, :3].sum(axis=0) + origin
        header.scales, round_to = projection.scales, 1e6 * projection.scales
        header.offsets = np.round(projection.of(first)[0] / round_to) * round_to + 0.0
    # The compressor would turn a full disk into an error of its own, with no cause.
    target = io.BytesIO() if compressed else stream
    with laspy.open(target, "w", header=header, do_compress=compressed, closefd=False) as writer:
        for start in range(0, len(cloud), _BATCH):
            rows = slice(start, start + _BATCH)
            batch = cloud.points[rows].astype(np.float64)
            xyz = batch[:, :3]
            if projection:
                xyz = projection.of(xyz + origin) - header.offsets
            if not np.abs(steps := np.rint(xyz / header.scales)).max() < 2**31:
                raise OptMapError(
                    f"the map reaches over {2**31 * header.scales[0]:,.0f} units of its "
                    "coordinates from its origin, too far for LAS"
                )
            record = laspy.ScaleAwarePointRecord.zeros(len(batch), header=header)
            record.X, record.Y, record.Z = steps.astype(np.int32).T
            record.intensity = np.clip(np.rint(batch[:, 3] * scale), 0, 65535).astype(np.uint16)
            record.return_number[:] = record.number_of_returns[:] = 1
            _set_fields(record, {name: values[rows] for name, values in cloud.fields.items()})
            writer.write_points(record)
    if isinstance(target, io.BytesIO) and compressed:
        stream.write(target.getbuffer())


def _set_fields(record: Any, fields: PointFields) -> None:
    if "rgb" in fields:
        record.red, record.green, record.blue = fields["rgb"].T.astype(np.uint16) * 257
    if (labels := fields.get("label")) is not None:
        record.classification = np.where(labels > _TOP_CLASS, 0, labels).astype(np.uint8)
        if "label" in record.point_format.extra_dimension_names:
            record["label"] = labels
