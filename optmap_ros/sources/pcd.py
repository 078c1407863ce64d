"""Reading PCD files with pypcd4, and checking what it leaves unchecked."""

import io
import re
import struct
import warnings
from pathlib import Path

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.sources.text_files import decode_text, numbered_lines, read_bytes

_DATA_LINE = re.compile(rb"(?<![^\r\n])DATA[ \t]+(\w+)[ \t]*(\r\n|\n|\r|$)")
_HEADER_ORDER = ("FIELDS", "SIZE", "TYPE", "COUNT", "WIDTH", "POINTS", "DATA")
_MAX_FIELD_COUNT = 10_000


def _header(text: str) -> dict[str, list[str]]:
    header = {key: values for _, line in numbered_lines(text) for key, *values in [line.split()]}
    header.setdefault("COUNT", ["1"] * len(header["FIELDS"]))
    if "POINTS" not in header:
        header["POINTS"] = [str(int(header["WIDTH"][0]) * int(header.get("HEIGHT", "1")[0]))]
    if sum(map(int, header["COUNT"])) > _MAX_FIELD_COUNT:
        raise ValueError("its COUNT is too large")
    return {**header, "WIDTH": header["POINTS"]}


def ascii_rows(body: bytes) -> Array:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About empty input, which the callers count.
        return np.loadtxt(decode_text(body).splitlines(), np.float64, ndmin=2)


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
        return dict(zip(header["FIELDS"], rows.T[np.cumsum(counts) - counts], strict=True))
    needed = count * sum(int(size) * n for size, n in zip(header["SIZE"], counts, strict=True))
    held = len(body) if header["DATA"] == ["binary"] else struct.unpack_from("<II", body)[1]
    if held < needed:
        raise ValueError(f"it is cut short: {count} points need {needed} bytes, not {held}")
    text = "".join(f"{key} {' '.join(header[key])}\n" for key in _HEADER_ORDER)
    records = PointCloud.from_fileobj(io.BytesIO(text.encode() + body)).pc_data  # type: ignore[arg-type]
    return {name: records[name] for name in records.dtype.names or ()}


def read_pcd(path: Path) -> dict[str, Array]:
    content = read_bytes(path)
    if b"\0" in content[:4]:  # An ascii file saved as UTF-16.
        content = decode_text(content).encode()
    end = _DATA_LINE.search(content, 0, 65_536)
    if end is None:
        raise OptMapError(f"{path} is not a PCD file: it has no DATA line")
    try:
        return _fields(_header(decode_text(content[: end.end()])), content[end.end() :])
    except KeyError as error:
        raise OptMapError(f"cannot read {path}: its header lacks or misuses {error}") from error
    except (ValueError, TypeError, IndexError, RuntimeError, struct.error) as error:
        raise OptMapError(f"cannot read {path}: {str(error).splitlines()[0]}") from error
