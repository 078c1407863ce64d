"""The header and the checksummed blocks that hold the coded stream."""

import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple

from optmap_ros.core.errors import OptMapError
from optmap_ros.outputs.omap.octree import MAX_DEPTH

MAX_VOXELS = 50_000_000
MAX_FILE_BYTES = 2**28
VOXELS_A_BYTE = 256  # No stream is denser, so a small file cannot ask for much work.
MAGIC, _VERSION = b"OMAP", 1
_FIXED = struct.Struct("<4sBBHIIId3d3q27s")
_CHECKSUM = 4
_FARTHEST = 1e9  # Metres.


class Header(NamedTuple):
    depth: int
    voxels: int
    stream_bytes: int
    keys_checksum: int
    voxel_size: float
    origin: tuple[float, ...]
    corner: tuple[int, ...]  # In voxels from the origin.
    pulls: bytes  # Towards its neighbours, for a voxel with 0 to 26 of them.
    frame: str

    @property
    def is_possible(self) -> bool:
        return (
            self.depth <= MAX_DEPTH
            and 4 <= self.stream_bytes <= MAX_FILE_BYTES
            and 1 <= self.voxels <= min(MAX_VOXELS, VOXELS_A_BYTE * self.stream_bytes)
            and 1e-6 <= self.voxel_size <= _FARTHEST / 2**self.depth
            and all(abs(metres) <= _FARTHEST for metres in self.origin)
            and all(abs(cells) * self.voxel_size <= _FARTHEST for cells in self.corner)
        )


def _blocks(stream_bytes: int) -> Iterator[slice]:
    """The first are short, so that a few hundred bytes already give a map."""
    start, length = 0, 32
    while start < stream_bytes:
        yield slice(start, min(start + length, stream_bytes))
        start, length = start + length, min(2 * length, 1024)


def wrap(header: Header, stream: bytes) -> bytes:
    frame = header.frame.encode()
    if len(frame) >= 2**16:
        raise OptMapError(f"a frame name of {len(frame):,} bytes is too long for a packed map")
    numbers = (*header[1:5], *header.origin, *header.corner, header.pulls)
    start = _FIXED.pack(MAGIC, _VERSION, header.depth, len(frame), *numbers) + frame
    parts, checksum = [], 0
    for part in (start, *(stream[block] for block in _blocks(len(stream)))):
        checksum = zlib.crc32(part, checksum)
        parts += [part, checksum.to_bytes(_CHECKSUM, "little")]
    return b"".join(parts)


class TooShortError(OptMapError):
    def __init__(self, length: int) -> None:
        super().__init__(f"it was cut short at {length:,} bytes, before any of the map")


def unwrap(data: bytes) -> tuple[Header, bytes]:
    """The header, and the stream as far as its blocks are whole."""
    if not MAGIC.startswith(data[:4]):
        raise OptMapError("it is not a packed map")
    if len(data) > 4 and data[4] != _VERSION:
        raise OptMapError(f"its format is version {data[4]}, and this OptMap reads {_VERSION}")
    at = checksum = 0

    def checked(length: int) -> bytes:
        """The next part, or nothing if the data ends within it."""
        nonlocal at, checksum
        end = at + length + _CHECKSUM
        if end > len(data):
            return b""
        part = data[at : at + length]
        checksum = zlib.crc32(part, checksum)
        if checksum != int.from_bytes(data[end - _CHECKSUM : end], "little"):
            raise OptMapError(f"it is damaged: bytes {at:,} to {end:,} fail their checksum")
        at = end
        return part

    if not (start := checked(_FIXED.size + int.from_bytes(data[6:8], "little"))):
        raise TooShortError(len(data))
    _, _, depth, _, voxels, length, keys_checksum, size, *place, pulls = _FIXED.unpack_from(start)
    origin, corner = tuple(place[:3]), tuple(place[3:])
    frame = start[_FIXED.size :].decode(errors="replace")
    header = Header(depth, voxels, length, keys_checksum, size, origin, corner, pulls, frame)
    if not header.is_possible:
        raise OptMapError("it is damaged: its header describes an impossible map")
    parts = []
    for block in _blocks(length):
        if not (part := checked(block.stop - block.start)):
            break
        parts.append(part)
    else:
        if at < len(data):
            raise OptMapError(f"it is damaged: {len(data) - at:,} bytes follow the map's end")
    if not parts:
        raise TooShortError(len(data))
    return header, b"".join(parts)
