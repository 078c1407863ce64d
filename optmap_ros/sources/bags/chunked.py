"""Walking a file of records and chunks of records, past damage and with no need of its index."""

import re
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from enum import Enum, auto
from functools import partial
from typing import Any, NamedTuple

from optmap_ros.sources.bags.compression import unpack
from optmap_ros.sources.bags.storage import (
    BLOCK,
    LARGEST,
    Channel,
    File,
    Losses,
    Message,
    UnreadableError,
)

_OVERLAP = 64  # Bytes, more than a signature has.
_OWN_ZEROS = 1024  # A message may end in fewer, as an Odometry with no covariance does.


class Kind(Enum):
    MESSAGE = auto()  # Its details are its channel's number and its receive time.
    CHUNK = auto()  # Its compression, its unpacked size and its CRC, or 0.
    DEFINITION = auto()  # Whatever `define` needs.
    OTHER = auto()
    END = auto()


class Record(NamedTuple):
    kind: Kind
    start: int  # Of its content.
    end: int  # Beyond the end of what holds it, if that is cut off.
    details: Any = None


class PackedChunk(NamedTuple):
    file: File
    start: int
    length: int
    compression: str
    limit: int

    def unpack(self) -> bytes:
        return unpack(self.compression, self.file.read(self.start, self.length), self.limit)


Unpacker = Callable[[PackedChunk], bytes]  # One that remembers the last few.


class Unpacked:
    """A chunk's content, which is not held but unpacked again when it is needed."""

    def __init__(self, chunk: PackedChunk, unpacker: Unpacker) -> None:
        self._chunk, self._unpacker, self.size = chunk, unpacker, len(unpacker(chunk))

    def read(self, at: int, count: int) -> bytes:
        return self._unpacker(self._chunk)[at : at + count]


View = File | Unpacked


def _read(view: View, start: int, length: int, limit: int) -> bytes:
    return view.read(start, min(length, limit))


def crc_of(view: View, start: int, end: int) -> int:
    crc = 0
    for at in range(start, end, BLOCK):
        crc = zlib.crc32(view.read(at, min(BLOCK, end - at)), crc)
    return crc


class ChunkedFile(ABC):
    SIGNATURE: re.Pattern[bytes]  # Found in each record at which reading can resume.

    def __init__(self, file: File, unpacker: Unpacker) -> None:
        self.file, self._unpacker, self.losses = file, unpacker, Losses()
        self.channels: dict[int, Channel] = {}
        self._is_packed = False  # The last chunk.
        self._written = -1  # Where the zeros begin, if the file is cut off.

    @abstractmethod
    def begin(self) -> int:
        """Learn the channels from the index, if any, and say where the first record is."""

    @abstractmethod
    def record_at(self, view: View, at: int) -> Record | None:
        """None where the bytes cannot begin a record."""

    @abstractmethod
    def start_near(self, view: View, signature: int) -> int | None:
        """Where the record with this signature begins, if it is believable."""

    @abstractmethod
    def define(self, view: View, record: Record) -> None:
        """Add to `channels`, but change none."""

    def messages(self) -> Iterator[Message]:
        with self.file.held_open():
            for view, record in self._walk(self.file, self.begin(), self.file.size):
                number, received = record.details
                if channel := self.channels.get(number):
                    self.losses.found(received)
                    read = partial(_read, view, record.start, record.end - record.start)
                    yield Message(channel, received, read)
                else:
                    self.losses.skipped()

    def _walk(self, view: View, at: int, end: int) -> Iterator[tuple[View, Record]]:
        record = self.record_at(view, at)
        while at < end:
            if record and record.kind is Kind.END and view is self.file:
                self.losses.is_cut = False
                return
            if record and record.kind is Kind.CHUNK and view is self.file:
                self._is_packed = bool(record.details[0])
                if self._is_packed:
                    yield from self._unpack(record)
                    at = record.end if record.end <= end else self._resume(view, at + 1, end)
                else:  # Its records lie in the file like any others.
                    at = record.start if self._is_sound(record) else record.end
                record = self.record_at(view, at)
                continue
            if record and record.end <= end:
                if record.kind is Kind.DEFINITION:
                    self.define(view, record)
                # Damage that reaches the next record may well have begun in this one.
                following = self.record_at(view, record.end)
                if following or (view is self.file and 0 <= self._written - record.end < _OVERLAP):
                    if record.kind is Kind.MESSAGE:
                        yield view, record
                    at, record = record.end, following
                    continue
            self.losses.skipped()
            at = self._resume(view, at + 1, end)
            record = self.record_at(view, at)

    def _is_sound(self, plain: Record) -> bool:
        crc = plain.details[2]
        if (
            not crc
            or plain.end > self.file.size
            or crc == crc_of(self.file, plain.start, plain.end)
        ):
            return True
        self._salvage_definitions(self.file, plain.start, plain.end)
        return False

    def _unpack(self, record: Record) -> Iterator[tuple[View, Record]]:
        (compression, size, crc), is_whole = record.details, record.end <= self.file.size
        limit = min(size, LARGEST) or LARGEST
        length = min(record.end - record.start, limit + limit // 8 + BLOCK)
        try:
            chunk = PackedChunk(self.file, record.start, length, compression, limit)
            view = Unpacked(chunk, self._unpacker)
        except UnreadableError:
            self.losses.skipped()
            return
        if is_whole and (view.size != size or (crc and crc != crc_of(view, 0, size))):
            self._salvage_definitions(view, 0, view.size)
            return
        yield from self._walk(view, 0, view.size)
        if view.size != size:
            self.losses.skipped()

    def _salvage_definitions(self, view: View, at: int, end: int) -> None:
        """Any message of a chunk that fails its checksum may be wrong; later ones need these."""
        self.losses.skipped()
        while at < end and (record := self.record_at(view, at)) and record.end <= end:
            if record.kind is Kind.DEFINITION:
                self.define(view, record)
            at = record.end

    def _resume(self, view: View, after: int, end: int) -> int:
        at, step = after, BLOCK // 256
        while at < end:
            for match in self.SIGNATURE.finditer(view.read(at, step + _OVERLAP)):
                start = self.start_near(view, at + match.start())
                if start is None or start < after:
                    continue
                # What does not compress lies in a chunk as it is, and would be read twice.
                record, wants_chunk = (
                    self.record_at(view, start),
                    view is self.file and self._is_packed,
                )
                if record and (record.kind is Kind.CHUNK or not wants_chunk):
                    return start
            at, step = at + step, min(2 * step, BLOCK)
        return end

    def take_as_cut(self) -> None:
        self.losses.is_cut, self._written = True, self.file.written_size()
        if self.file.size - self._written > _OWN_ZEROS:
            self.file.size = self._written
