"""Reading the fields of a serialised ROS message in turn, with no need of its definition."""

import struct
import sys
from typing import Any, Literal

from optmap_ros.core.errors import RejectedScanError
from optmap_ros.core.stamps import SECOND
from optmap_ros.sources.messages import frame_name

_ENCAPSULATION = 4  # Bytes before a CDR message. Alignment counts from their end.


def _malformed(fault: str) -> RejectedScanError:
    return RejectedScanError("bad_message", f"the message is malformed: {fault}")


class Fields:
    """ROS 2 writes CDR, which aligns each number. ROS 1 packs them, little-endian."""

    def __init__(self, data: bytes, is_ros1: bool = False) -> None:
        if not is_ros1 and data[:2] not in (b"\0\0", b"\0\1"):
            raise _malformed("it is not CDR")
        self._data, self._at, self.is_ros1 = data, 0 if is_ros1 else _ENCAPSULATION, is_ros1
        self.order: Literal["<", ">"] = "<" if is_ros1 or data[1] else ">"

    def numbers(self, layout: str, alignment: int = 4) -> tuple[Any, ...]:
        """`layout` is in the notation of `struct`, and must need no padding inside."""
        at = self._at if self.is_ros1 else self._at + (_ENCAPSULATION - self._at) % alignment
        layout = self.order + layout
        self._at = at + struct.calcsize(layout)
        if self._at > len(self._data):
            raise _malformed("it ends early")
        return struct.unpack_from(layout, self._data, at)

    def count(self) -> int:
        return self.numbers("I")[0]

    def block(self, size: int) -> memoryview:
        start, self._at = self._at, self._at + size
        if self._at > len(self._data):
            raise _malformed("it ends early")
        return memoryview(self._data)[start : self._at]

    def text(self) -> str:
        return str(self.block(self.count()), "utf-8", "replace").rstrip("\0")

    def frame(self) -> str:
        return sys.intern(frame_name(self.text()))  # A bag repeats each a million times.

    def header(self) -> tuple[int, str]:
        """The stamp and the frame of a std_msgs/Header."""
        seconds, nanoseconds = self.numbers("4xII" if self.is_ros1 else "iI")
        return seconds * SECOND + nanoseconds, self.frame()
