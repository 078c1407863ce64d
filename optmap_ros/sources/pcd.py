"""Reading PCD files with pypcd4, and checking what it leaves unchecked."""

import io
import math
import re
import struct
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.geometry import pose_from_vector
from optmap_ros.sources.field_columns import PACKED_NAMES
from optmap_ros.sources.text_files import decode_text, numbered_lines, read_bytes

_DATA_LINE = re.compile(rb"(?<![^\r\n])DATA[ \t]+(\w+)[ \t]*(\r\n|\n|\r|$)")
_HEADER_ORDER = ("FIELDS", "SIZE", "TYPE", "COUNT", "WIDTH", "POINTS", "DATA")
_MAX_FIELD_COUNT = 10_000
_LONGEST_HEADER = 65_536
_BEST_LZF_RATIO = 90
_T = TypeVar("_T")


def _header(text: str) -> dict[str, list[str]]:
    header = {key: values for _, line in numbered_lines(text) for key, *values in [line.split()]}
    header.setdefault("COUNT", ["1"] * len(header["FIELDS"]))
    if "POINTS" not in header:
        header["POINTS"] = [str(int(header["WIDTH"][0]) * int(header.get("HEIGHT", "1")[0]))]
    if sum(map(int, header["COUNT"])) > _MAX_FIELD_COUNT:
        raise ValueError("its COUNT is too large")
    if min(int(value) for value in (*header["COUNT"], *header["POINTS"])) < 0:
        raise ValueError("its COUNT or POINTS is negative")
    return {**header, "WIDTH": header["POINTS"]}


def ascii_rows(body: bytes) -> Array:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About empty input, which the callers count.
        return np.loadtxt(decode_text(body).splitlines(), np.float64, ndmin=2)


def _with_colour_bits(fields: dict[str, Array], header: dict[str, list[str]]) -> dict[str, Array]:
    """As text, a packed colour is a whole number, or else the float that has its bits."""
    for name, kind in zip(header["FIELDS"], header.get("TYPE", ()), strict=False):
        if name.lower() in PACKED_NAMES and name in fields and kind == "F":
            values = fields.pop(name)
            if (np.isnan(values) & np.isfinite(fields.get("x", 0))).any():
                name += " (saved as nan)"
            is_opaque_number = ((values >= 0xFF000000) & (values < 2**32)).any()
            with np.errstate(over="ignore"):
                fields[name] = values if is_opaque_number else values.astype(np.float32)
    return fields


def _fields(header: dict[str, list[str]], body: bytes) -> dict[str, Array]:
    from pypcd4 import PointCloud

    count, counts = int(header["POINTS"][0]), list(map(int, header["COUNT"]))
    if not count:
        return {name: np.empty(0) for name in header["FIELDS"]}
    if header["DATA"] == ["ascii"]:  # pypcd4 takes single spaces only.
        rows = ascii_rows(body)
        if rows.shape != (count, sum(counts)):
            raise ValueError(
                f"it declares {count} points of {sum(counts)} values, "
                f"but holds {len(rows)} of {rows.shape[1]}"
            )
        fields = dict(zip(header["FIELDS"], rows.T[np.cumsum(counts) - counts], strict=True))
        for name, each in zip(header["FIELDS"], counts, strict=True):
            if each > 1 and name.lower() in PACKED_NAMES:  # Named as in a binary file.
                fields[f"{name}__0000"] = fields.pop(name)
        return _with_colour_bits(fields, header)
    needed = count * sum(int(size) * n for size, n in zip(header["SIZE"], counts, strict=True))
    held = len(body) if header["DATA"] == ["binary"] else struct.unpack_from("<II", body)[1]
    # Packed columns lie one after another, so a wrong count would mix them.
    if header["DATA"] != ["binary"] and (held != needed or held > _BEST_LZF_RATIO * len(body)):
        raise ValueError(f"its packed data is cut short, or is not of {count} points")
    if held < needed:
        raise ValueError(f"it is cut short: {count} points need {needed} bytes, not {held}")
    text = "".join(f"{key} {' '.join(header[key])}\n" for key in _HEADER_ORDER)
    records = PointCloud.from_fileobj(io.BytesIO(text.encode() + body)).pc_data  # type: ignore[arg-type]
    return {name: records[name] for name in records.dtype.names or ()}


def _parsed(path: Path, content: bytes, parse: Callable[[dict[str, list[str]], bytes], _T]) -> _T:
    if b"\0" in content[:4]:  # An ascii file saved as UTF-16.
        content = decode_text(content).encode()
    end = _DATA_LINE.search(content, 0, _LONGEST_HEADER)
    if end is None:
        raise OptMapError(f"{path} is not a PCD file: it has no DATA line")
    try:
        return parse(_header(decode_text(content[: end.end()])), content[end.end() :])
    except KeyError as error:
        raise OptMapError(f"cannot read {path}: its header lacks or misuses {error}") from error
    except (ValueError, TypeError, IndexError, RuntimeError, struct.error, OptMapError) as error:
        raise OptMapError(f"cannot read {path}: {str(error).splitlines()[0]}") from error


def read_pcd(path: Path) -> dict[str, Array]:
    return _parsed(path, read_bytes(path), _fields)


def read_viewpoint(path: Path) -> Array:
    def pose(header: dict[str, list[str]], _: bytes) -> Array:
        x, y, z, w, *axis = values = [float(value) for value in header["VIEWPOINT"]]
        if len(values) != 7 or not abs(math.hypot(w, *axis) - 1) < 0.05:
            raise ValueError("its VIEWPOINT is not x y z qw qx qy qz")
        return pose_from_vector([x, y, z, *axis, w])

    return _parsed(path, read_bytes(path, _LONGEST_HEADER), pose)
