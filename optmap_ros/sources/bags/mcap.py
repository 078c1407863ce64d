"""The records of an MCAP file (https://mcap.dev/spec)."""

import re
import struct

from optmap_ros.core.stamps import SECOND
from optmap_ros.sources.bags.chunked import ChunkedFile, Kind, Record, Unpacker, View, crc_of
from optmap_ros.sources.bags.storage import LATEST, File, channel_of

MAGIC = b"\x89MCAP0\r\n"
_FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _DATA_END, _PRIVATE = 2, 3, 4, 5, 6, 15, 128
_PREFIX = struct.Struct("<BQ")  # Opcode and length.
_MESSAGE_HEAD = struct.Struct("<9xH4xQ8x")  # Channel and log time.
_CHUNK_HEAD = struct.Struct("<25xQII")  # Unpacked size, CRC and the length of the next string.
_TAIL = struct.Struct("<B8xQ8xI8s")  # The footer, with the summary's place and CRC; the magic.
_LONGEST_RECORD = 2**36
_HOUR = 3600 * SECOND


def _strings(data: bytes, at: int, count: int) -> list[bytes]:
    strings = []
    for _ in range(count):
        end = at + 4 + int.from_bytes(data[at : at + 4], "little")
        strings.append(data[at + 4 : end])
        at = end
    return strings


def _chunk(head: bytes, at: int, end: int) -> Record | None:
    size, crc, name_length = _CHUNK_HEAD.unpack_from(head)
    name_end = _CHUNK_HEAD.size + name_length
    name, start = head[_CHUNK_HEAD.size : name_end], at + name_end + 8
    length = int.from_bytes(head[name_end : name_end + 8], "little")
    if name not in (b"", b"zstd", b"lz4") or name_length != len(name) or start + length != end:
        return None
    return Record(Kind.CHUNK, start, end, (name.decode(), size, crc))


class McapFile(ChunkedFile):
    SIGNATURE = re.compile(rb"[\x05\x06](?=.{4}\0{4})", re.DOTALL)

    def __init__(self, file: File, unpacker: Unpacker) -> None:
        super().__init__(file, unpacker)
        self._types: dict[int, bytes] = {}

    def begin(self) -> int:
        tail = self.file.read(max(self.file.size - _TAIL.size, 0), _TAIL.size)
        opcode, at, crc, magic = _TAIL.unpack(tail.rjust(_TAIL.size))
        if (opcode, magic) != (_FOOTER, MAGIC):
            self.take_as_cut()
            return len(MAGIC)
        if crc and crc != crc_of(self.file, at, self.file.size - 4 - len(MAGIC)):
            return len(MAGIC)
        while at and (record := self.record_at(self.file, at)) and record.end < self.file.size:
            if record.kind is Kind.DEFINITION:
                self.define(self.file, record)
            at = record.end
        return len(MAGIC)

    def record_at(self, view: View, at: int) -> Record | None:
        head = view.read(at, 64)
        if len(head) < _PREFIX.size:
            return Record(Kind.OTHER, at, view.size + 1)
        opcode, length = _PREFIX.unpack_from(head)
        start, end = at + _PREFIX.size, at + _PREFIX.size + length
        if not opcode or _DATA_END < opcode < _PRIVATE or not 0 < length < _LONGEST_RECORD:
            return None
        if opcode == _MESSAGE and end <= view.size:
            if (
                end - at < _MESSAGE_HEAD.size
                or (about := _MESSAGE_HEAD.unpack_from(head))[1] > LATEST
            ):
                return None
            return Record(Kind.MESSAGE, at + _MESSAGE_HEAD.size, end, about)
        if opcode == _CHUNK and len(head) > _CHUNK_HEAD.size + 12:
            return _chunk(head, at, end)
        if opcode in (_SCHEMA, _CHANNEL):
            return Record(Kind.DEFINITION, start, end, opcode)
        if opcode in (_DATA_END, _FOOTER):
            is_end = (opcode, length) in ((_DATA_END, 4), (_FOOTER, 20))
            return Record(Kind.END, start, end) if is_end else None
        return Record(Kind.OTHER, start, end)

    def start_near(self, view: View, signature: int) -> int | None:
        record = self.record_at(view, signature)
        if record and record.kind is Kind.MESSAGE:
            (number, received), newest = record.details, self.losses.newest
            is_timely = received > 0 if newest is None else abs(received - newest) < _HOUR
            return signature if is_timely and number in self.channels else None
        return signature if record and record.kind is Kind.CHUNK else None

    def define(self, view: View, record: Record) -> None:
        data = view.read(record.start, min(record.end - record.start, 4096))
        number = int.from_bytes(data[:2], "little")
        if record.details == _SCHEMA:
            self._types.setdefault(number, _strings(data, 2, 1)[0])
        else:
            topic, encoding = _strings(data, 4, 2)
            kind = self._types.get(int.from_bytes(data[2:4], "little"), b"no type")
            self.channels.setdefault(number, channel_of(topic, kind, encoding))
