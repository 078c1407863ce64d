"""Arrays in one file, mapped rather than read. It is derived, so a damaged one is ignored."""

import json
import mmap
import os
import struct
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from optmap_ros.core.arrays import Array

_END = struct.Struct("<QQ")  # The length of the contents' list, and the checksum of all before.
_ALIGNMENT = 64


def write_arrays(path: Path, arrays: Mapping[str, Iterable[Array]], label: dict[str, Any]) -> None:
    """Each array comes in parts. The caller holds a lock, so a kill's leftover is written over."""
    unfinished, checksum, places = path.with_name(f".{path.name}.tmp"), xxhash.xxh3_64(), {}
    written = int(time.time()) // 2 * 2 - 4  # FAT keeps even seconds. Any later change is later.
    try:
        with open(unfinished, "wb") as stream:

            def put(content: bytes | Array) -> None:
                checksum.update(content)  # type: ignore[arg-type]
                stream.write(content)  # type: ignore[arg-type]

            for name, parts in arrays.items():
                put(bytes(-stream.tell() % _ALIGNMENT))
                start = stream.tell()
                for part in parts:
                    put(np.ascontiguousarray(part).reshape(-1).view(np.uint8))
                    places[name] = (start, stream.tell(), part.dtype.str, part.shape[1:])
            put(contents := json.dumps([label, places, written]).encode())
            stream.write(_END.pack(len(contents), checksum.intdigest()))
            stream.flush()
            os.utime(unfinished, (written, written))
            os.fsync(stream.fileno())
        os.replace(unfinished, path)
    finally:
        unfinished.unlink(missing_ok=True)


def _checksum(file: int, size: int) -> int:
    checksum = xxhash.xxh3_64()
    for start in range(0, size, 1 << 20):
        checksum.update(os.pread(file, min(1 << 20, size - start), start))
    return checksum.intdigest()


def map_arrays(path: Path) -> tuple[dict[str, Array], dict[str, Any]] | None:
    """The arrays and their label. Only a file that has been touched or copied is read through."""
    try:
        with open(path, "rb") as stream:
            # Private pages are writable, so the compiled loops need no read-only twins.
            content = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_COPY)
            size = len(content) - _END.size
            length, checksum = _END.unpack(content[size:])
            label, places, written = json.loads(content[size - min(length, 1 << 20) : size])
            is_untouched = os.fstat(stream.fileno()).st_mtime == written
            if not is_untouched and _checksum(stream.fileno(), size) != checksum:
                return None
        whole = np.frombuffer(content, np.uint8)
        return {
            name: whole[start:end].view(dtype).reshape(-1, *shape)
            for name, (start, end, dtype, shape) in places.items()
        }, label
    except (OSError, ValueError, TypeError, struct.error):
        return None
