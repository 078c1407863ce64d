"""The pages of an SQLite file under those of its -wal (https://sqlite.org/fileformat2.html).

SQLite itself cannot reach the rows of a cut-off file, and reads a -wal only where it may write.
"""

import struct
from contextlib import suppress
from functools import cache

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.sources.bags.storage import File, UnreadableError

MAGIC = b"SQLite format 3\0"
_PAGE_SIZES = [2**power for power in range(9, 17)]
_LOG_HEAD = struct.Struct(">I4xI4x8sII")  # Magic, page size, salt and checksum.
_FRAME_HEAD = struct.Struct(">II8sII")  # Page, the pages after a commit or 0, salt and checksum.
_LOG_ORDERS = {0x377F0682: "<u4", 0x377F0683: ">u4"}


@cache
def _weights(words: int) -> Array:
    """How much each word adds to the log's two running sums: Fibonacci numbers."""
    series = [0, 1]
    while len(series) < words + 2:
        series.append((series[-1] + series[-2]) % 2**32)
    return np.array([series[words - 1 :: -1], series[words:0:-1]], np.uint32)


def _checksum(before: tuple[int, ...], data: bytes, order: str) -> tuple[int, ...]:
    words = np.frombuffer(data, order).astype(np.uint32)
    words[:2] += np.array([sum(before) % 2**32, before[1]], np.uint32)
    return tuple((_weights(len(words)) @ words).tolist())


class Pages:
    """Numbered from 1. One that is cut off comes short or empty."""

    def __init__(self, file: File) -> None:
        self.file, self.has_unfinished_log = file, False
        self._logged: dict[int, int] = {}  # Where in the log each page's newest version is.
        head = file.read(0, 100)
        self.size = int.from_bytes(head[16:18], "big")
        self.size = 2**16 if self.size == 1 else self.size
        with suppress(FileNotFoundError):
            self._log = File(file.path.with_name(file.path.name + "-wal"))
            with self._log.held_open():
                self._read_log()
        if self.size not in _PAGE_SIZES or len(head := self.read(1)) < 100:
            raise UnreadableError("its SQLite header is cut off or damaged")
        self.usable = self.size - head[20]
        stated, written = int.from_bytes(head[28:32], "big"), file.written_size()
        if file.size - written >= 2 * self.size:  # One page of zeros may end a message.
            file.size = written
        whole = file.size // self.size
        whole += sum(number > whole for number in self._logged)
        self.is_complete = whole == stated
        self.bytes = file.size + self.size * len(self._logged)

    def numbers(self) -> list[int]:
        return sorted({*range(1, 2 + self.file.size // self.size), *self._logged})

    def _read_log(self) -> None:
        head = self._log.read(0, _LOG_HEAD.size)
        magic, size, salt, *stated = _LOG_HEAD.unpack(head.ljust(_LOG_HEAD.size))
        order, pending = _LOG_ORDERS.get(magic), {}
        if not order or size not in _PAGE_SIZES:
            self.has_unfinished_log = bool(head)
            return
        self.size, sums, step = size, tuple(stated), _FRAME_HEAD.size + size
        for at in range(_LOG_HEAD.size, self._log.size, step):
            frame = self._log.read(at, step).ljust(step, b"\0")
            number, commits, its_salt, *stated = _FRAME_HEAD.unpack_from(frame)
            sums = _checksum(sums, frame[:8] + frame[_FRAME_HEAD.size :], order)
            if its_salt != salt or list(sums) != stated:
                # A frame from before the log was last emptied has a lower first salt.
                age = (
                    int.from_bytes(salt[:4], "big") - int.from_bytes(its_salt[:4], "big")
                ) % 2**32
                self.has_unfinished_log = not (0 < age < 2**20 and its_salt[4:] != salt[4:])
                break
            pending[number] = at + _FRAME_HEAD.size
            if commits:
                self._logged.update(pending)
                pending.clear()
        self.has_unfinished_log |= bool(pending)

    def read(self, number: int, count: int = 1) -> bytes:
        """Up to `count` pages in a row."""
        if number in self._logged:
            return self._log.read(self._logged[number], self.size)
        if self._logged:
            count = next((n for n in range(1, count) if number + n in self._logged), count)
        return self.file.read((number - 1) * self.size, count * self.size) if number > 0 else b""

    def chain(self, number: int, length: int, is_all: bool) -> bytes:
        """The first bytes of a chain of overflow pages, which mostly lie in a row."""
        pieces, room, run = [], self.usable - 4, 1024
        while length > 0:
            data = self.read(number, min(-(-length // room), run))
            if len(data) < self.size:
                if len(data) < 4 + length:
                    raise UnreadableError("a part of it is missing from the database")
                data = data.ljust(self.size, b"\0")
            rows = np.frombuffer(data, np.uint8, len(data) // self.size * self.size)
            rows = rows.reshape(-1, self.size)
            nexts = rows.view(">u4")[:, 0]
            leaves_row = nexts[:-1] != np.arange(number + 1, number + len(rows))
            taken = int(leaves_row.argmax()) + 1 if leaves_row.any() else len(rows)
            pieces.append(rows[:taken, 4 : self.usable].ravel()[:length].data)
            number, length, run = int(nexts[taken - 1]), length - taken * room, 4 * taken
        if is_all and number:
            raise UnreadableError("its last page in the database is another's")
        return b"".join(pieces)
