"""Reading the vertices of a PLY file.

Open3D's reader drops 16- and 32-bit unsigned intensity, and pads a file that is cut short.
"""

import re
from pathlib import Path

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.sources.pcd import ascii_rows
from optmap_ros.sources.text_files import decode_text, numbered_lines, read_bytes

_END_OF_HEADER = re.compile(rb"end_header[ \t]*(\r\n|\n|\r)")
_BYTE_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}
_TYPES = {
    **dict(zip(("char", "uchar", "short", "ushort"), ("i1", "u1", "i2", "u2"), strict=True)),
    **dict(zip(("int", "uint", "float", "double"), ("i4", "u4", "f4", "f8"), strict=True)),
}


def _vertices(header: str, body: bytes) -> dict[str, Array]:
    encoding = ""
    elements: list[tuple[str, int, list[list[str]]]] = []
    for keyword, *words in (line.split() for _, line in numbered_lines(header)):
        if keyword == "format":
            encoding = words[0]
        elif keyword == "element":
            elements.append((words[0], int(words[1]), []))
        elif keyword == "property":
            elements[-1][2].append(words)
    rows_before = bytes_before = 0
    for name, count, properties in elements:
        if count < 0:
            raise ValueError(f"its {name} element has a negative count")
        if any(words[0] == "list" for words in properties):
            raise ValueError(f"its {name} element has a list before the vertices end")
        record = np.dtype([(field, _TYPES.get(kind, kind)) for kind, field in properties])
        record = record.newbyteorder(_BYTE_ORDERS[encoding])  # type: ignore[arg-type]
        if name == "vertex":
            break
        rows_before, bytes_before = rows_before + count, bytes_before + count * record.itemsize
    else:
        raise ValueError("it has no vertex element")
    names = record.names or ()
    if encoding == "ascii":
        lines = [line for line in body.splitlines() if line.strip()]
        rows = ascii_rows(b"\n".join(lines[rows_before : rows_before + count]))
        if count and rows.shape != (count, len(names)):
            raise ValueError(
                f"it declares {count} vertices of {len(names)} values, "
                f"but holds {len(rows)} of {rows.shape[1]}"
            )
        return dict(zip(names, rows.reshape(count, len(names)).T, strict=True))
    if len(body) < bytes_before + count * record.itemsize:
        raise ValueError(f"it is cut short of its {count} vertices")
    records = np.frombuffer(body, record, count, bytes_before)
    return {field: records[field] for field in names}


def read_ply(path: Path) -> dict[str, Array]:
    content = read_bytes(path)
    end = _END_OF_HEADER.search(content, 0, 65_536)
    if end is None:
        raise OptMapError(f"{path} is not a PLY file: it has no end_header line")
    try:
        return _vertices(decode_text(content[: end.start()]), content[end.end() :])
    except (ValueError, TypeError, IndexError, KeyError) as error:
        raise OptMapError(f"cannot read {path}: {error}") from error
