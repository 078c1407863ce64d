"""Reading LAS and LAZ files with laspy, in float64."""

import io
import struct
from pathlib import Path

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.sources.text_files import read_bytes

_COLOUR = ("red", "green", "blue")
_NAMES = ("x", "y", "z", "intensity", "gps_time", "classification", *_COLOUR)
_CHUNK = 50_000  # Points, so that a header's count alone takes no memory.


def _require_sane_counts(content: bytes) -> None:
    """laspy would go on reading records, and lazrs would abort for want of memory."""
    points_at, records, point_format = struct.unpack_from("<IIB", content, 96)
    if points_at > len(content) or 54 * records > points_at:
        raise ValueError("its header is damaged, or it is cut short")
    if point_format & 0x80:
        (table_at,) = struct.unpack_from("<q", content, points_at)
        if table_at <= points_at:  # A writer that could not seek puts it last.
            (table_at,) = struct.unpack("<q", content[-8:])
        is_there = points_at < table_at <= len(content) - 8
        if not is_there or struct.unpack_from("<I", content, table_at + 4)[0] > len(content):
            raise ValueError("its table of chunks is damaged, or it is cut short")


def _fields(content: bytes) -> dict[str, Array]:
    import laspy

    _require_sane_counts(content)
    with laspy.open(
        io.BytesIO(content), laz_backend=laspy.LazBackend.Lazrs, read_evlrs=False
    ) as las:
        held = {"x", "y", "z", *las.header.point_format.dimension_names}
        names = [*(n for n in _NAMES if n in held), *las.header.point_format.extra_dimension_names]
        parts: dict[str, list[Array]] = {name: [np.empty(0)] for name in names}
        for chunk in las.chunk_iterator(_CHUNK):
            if not len(chunk):
                break
            for name, values in parts.items():
                values.append(np.array(chunk[name], np.float64).reshape(len(chunk), -1)[:, 0])
        if sum(map(len, parts["x"])) != las.header.point_count:
            raise ValueError(f"it is cut short of its {las.header.point_count} points")
    fields = {name.replace("gps_", ""): np.concatenate(values) for name, values in parts.items()}
    # A point format has these whether or not they are used, and only we write `label` beside one.
    for group in (_COLOUR, ("classification",)):
        is_used = any(fields[name].any() for name in group if name in fields)
        if not is_used or ("label" in fields and group is not _COLOUR):
            fields = {name: values for name, values in fields.items() if name not in group}
    return fields


def read_las(path: Path) -> dict[str, Array]:
    content = read_bytes(path)
    try:
        return _fields(content)
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in lazrs is no Exception.
        raise OptMapError(f"cannot read {path}: {error}") from error
