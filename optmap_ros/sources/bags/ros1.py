"""The records of a ROS 1 bag (http://wiki.ros.org/Bags/Format/2.0)."""

import re

from optmap_ros.core.stamps import SECOND
from optmap_ros.sources.bags.chunked import ChunkedFile, Kind, Record, View
from optmap_ros.sources.bags.storage import BLOCK, UnreadableError, channel_of

MAGIC = b"#ROSBAG V2.0\n"
_MESSAGE, _BAG, _INDEX, _CHUNK, _CHUNK_INFO, _CONNECTION = (bytes([op]) for op in range(2, 8))
_LONGEST_HEADER = 4096
_BEFORE_OP = 64  # Bytes of other fields. Writers differ in their order.


def _number(data: bytes) -> int:
    return int.from_bytes(data, "little")


def _fields(data: bytes) -> dict[bytes, bytes]:
    """Nothing unless they fill the data exactly."""
    fields, at = {}, 0
    while at < len(data):
        start, at = at + 4, at + 4 + _number(data[at : at + 4])
        name, equals, value = data[start:at].partition(b"=")
        if not equals or at > len(data):
            return {}
        fields[name] = value
    return fields


class Ros1File(ChunkedFile):
    SIGNATURE = re.compile(rb"\x04\0\0\0op=[\x02\x05\x07]")
    _index = 0  # Where the messages end, if the bag was closed.

    def begin(self) -> int:
        first = self.record_at(self.file, len(MAGIC))
        header = first.details if first and isinstance(first.details, dict) else {}
        if header.get(b"encryptor", b"rosbag/NoEncryptor") != b"rosbag/NoEncryptor":
            raise UnreadableError("it is encrypted; run `rosbag decrypt` on it")
        at = index = _number(header.get(b"index_pos", b""))
        while (record := self.record_at(self.file, at)) and record.kind is Kind.DEFINITION:
            self.define(self.file, record)
            at = record.end
        # A connection inside a chunk is followed by a message; those of the index are not.
        if index and record and record.kind is not Kind.MESSAGE and index <= self.file.size:
            self._index = index
        else:
            self.take_as_cut()
        return len(MAGIC)

    def record_at(self, view: View, at: int) -> Record | None:
        if self._index and at == self._index and view is self.file:
            return Record(Kind.END, at, at)
        head = view.read(at, 128)
        size = _number(head[:4])
        if len(head) >= 4 and not 0 < size <= _LONGEST_HEADER:
            return None
        if size + 8 > len(head) and size + 8 > len(head := view.read(at, size + 8)):
            return Record(Kind.OTHER, at, view.size + 1)
        fields, start = _fields(head[4 : 4 + size]), at + size + 8
        op, end = fields.get(b"op"), start + _number(head[size + 4 : size + 8])
        if op == _MESSAGE and b"conn" in fields and len(time := fields.get(b"time", b"")) == 8:
            received = _number(time[:4]) * SECOND + _number(time[4:])
            return Record(Kind.MESSAGE, start, end, (_number(fields[b"conn"]), received))
        if op == _CHUNK and b"compression" in fields and b"size" in fields:
            name = fields[b"compression"].decode(errors="replace").replace("none", "")
            end = view.size + 1 if end == start else end  # Its sizes are 0 until it is closed.
            return Record(Kind.CHUNK, start, end, (name, _number(fields[b"size"]), 0))
        if op == _CONNECTION and b"conn" in fields and b"topic" in fields:
            return Record(Kind.DEFINITION, start, end, fields)
        return Record(Kind.OTHER, start, end, fields) if op in (_BAG, _INDEX, _CHUNK_INFO) else None

    def start_near(self, view: View, signature: int) -> int | None:
        for at in range(signature - 4, max(signature - _BEFORE_OP, 0) - 1, -1):
            record = self.record_at(view, at)
            if record and record.start > signature and record.kind is not Kind.OTHER:
                return at
        return None

    def define(self, view: View, record: Record) -> None:
        about = _fields(view.read(record.start, min(record.end - record.start, BLOCK)))
        if b"type" in about:
            channel = channel_of(record.details[b"topic"], about[b"type"], b"ros1")
            self.channels.setdefault(_number(record.details[b"conn"]), channel)
