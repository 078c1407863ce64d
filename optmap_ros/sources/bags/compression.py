"""Decompressing as much as cut-off data gives, in bounded memory."""

import bz2
from pathlib import Path

import lz4.frame
import zstandard

from optmap_ros.sources.bags.storage import BLOCK, UnreadableError

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
ZSTD_BLOCK = 2**17 + 64  # No byte comes out before its whole block has gone in.
_LZ4_RATIO = 256  # The most that it can reach.
_FEED = 2**13  # Bytes, which zstd cannot make into more than 256 MB.


def _unzstd(data: bytes, limit: int) -> bytes:
    reader, pieces = zstandard.ZstdDecompressor().stream_reader(data), []
    step = min(max(8 * len(data), ZSTD_BLOCK), 64 * BLOCK)
    while limit and (piece := reader.read(min(limit, step))):
        pieces.append(piece)
        limit -= len(piece)
    return b"".join(pieces)


def unpack(compression: str, data: bytes, limit: int) -> bytes:
    """The first `limit` bytes, or fewer if `data` is cut off. Raises if it is corrupt."""
    try:
        if compression == "zstd":
            return _unzstd(data, limit)
        if compression == "lz4":
            limit = min(limit, _LZ4_RATIO * len(data))
            return lz4.frame.LZ4FrameDecompressor().decompress(data, limit) if limit else b""
        if compression == "bz2":
            return bz2.BZ2Decompressor().decompress(data, limit)
    except (zstandard.ZstdError, RuntimeError, OSError) as error:
        raise UnreadableError(f"its {compression} data is corrupt") from error
    raise UnreadableError(f"its compression, {compression!r}, is not zstd, lz4 or bz2")


def unpack_file(packed: Path, target: Path) -> bool:
    """Write as much of a zstd file as can be had. Returns whether that is all of it."""
    frame = zstandard.ZstdDecompressor().decompressobj()
    with packed.open("rb") as source, target.open("wb") as output:
        try:
            while data := (frame.eof and frame.unused_data) or source.read(_FEED):
                if frame.eof:
                    frame = zstandard.ZstdDecompressor().decompressobj()
                output.write(frame.decompress(data))
        except zstandard.ZstdError:
            return False
    return frame.eof
