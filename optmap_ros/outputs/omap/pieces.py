"""A packed map as pieces for a lossy link, and putting them together again."""

import hashlib
from collections.abc import Iterator
from typing import NamedTuple

from optmap_ros.outputs.omap.container import MAX_FILE_BYTES

PIECE_BYTES = 1024  # With the headers of DDS, UDP and a VPN, still one Ethernet frame.
PIECES_QUEUED = 8192  # That DDS holds, to be sent again or read.
_MOST_WAITING = MAX_FILE_BYTES // PIECE_BYTES


class Piece(NamedTuple):
    stamp: int
    map_id: int
    total_bytes: int
    offset: int
    data: bytes


def pieces_of(packed: bytes, stamp: int) -> Iterator[Piece]:
    # Not a CRC: the file ends in its own, which makes that of every file much alike.
    map_id = int.from_bytes(hashlib.sha256(packed).digest()[:4], "little")
    for offset in range(0, len(packed), PIECE_BYTES):
        yield Piece(stamp, map_id, len(packed), offset, packed[offset : offset + PIECE_BYTES])


class Arrivals:
    """The newest map's bytes up to the first gap, and the pieces that wait beyond it."""

    def __init__(self) -> None:
        self._start(Piece(-(2**63), -1, 0, 0, b""))

    def _start(self, piece: Piece) -> None:
        self.stamp, self.map_id, self.total_bytes = piece[:3]
        self.data = bytearray()
        self._waiting: dict[int, bytes] = {}
        self._waiting_bytes = 0

    @property
    def is_whole(self) -> bool:
        return len(self.data) == self.total_bytes

    @property
    def has_gap(self) -> bool:
        return bool(self._waiting)

    def add(self, piece: Piece) -> None:
        if not piece.offset < piece.offset + len(piece.data) <= piece.total_bytes <= MAX_FILE_BYTES:
            return
        if (piece.map_id, piece.total_bytes) != (self.map_id, self.total_bytes):
            # An old map's stragglers are ignored. Its start is not, as a clock may jump back.
            if piece.offset and piece.stamp < self.stamp:
                return
            self._start(piece)
        self.stamp = max(self.stamp, piece.stamp)
        if piece.offset <= len(self.data):
            self.data += piece.data[len(self.data) - piece.offset :]
            while data := self._waiting.pop(len(self.data), b""):
                self.data += data
                self._waiting_bytes -= len(data)
        elif len(self._waiting) < _MOST_WAITING and self._waiting_bytes < self.total_bytes:
            self._waiting_bytes += len(piece.data) - len(self._waiting.get(piece.offset, b""))
            self._waiting[piece.offset] = piece.data

    def forget(self) -> None:
        """Drops bytes that proved damaged, so that sound ones can be sent in their place."""
        self._start(Piece(self.stamp, self.map_id, self.total_bytes, 0, b""))
