"""What the readers of every kind of bag file share."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from optmap_ros.core.errors import OptMapError
from optmap_ros.core.stamps import show

LARGEST = 2**30  # Bytes in one message or chunk.
LATEST = 2**62  # Nanoseconds. The year 2116.
BLOCK = 2**20  # Bytes read at a time in a search.


class UnreadableError(OptMapError):
    """Bytes that are not what their format says."""


class Channel(NamedTuple):
    topic: str
    type: str  # Such as nav_msgs/msg/Odometry, in ROS 1 too.
    is_ros1: bool = False


class Message(NamedTuple):
    channel: Channel
    received: int
    read: Callable[[int], bytes]  # At most so many of its first bytes, while the bag is open.


def channel_of(topic: bytes, kind: bytes, encoding: bytes) -> Channel:
    name = kind.decode(errors="replace")
    if encoding not in (b"cdr", b"ros1"):
        name += f" as {encoding.decode(errors='replace')}"
    elif name.count("/") == 1:
        name = name.replace("/", "/msg/")
    return Channel(topic.decode(errors="replace"), name, encoding == b"ros1")


class File:
    """Read-only, and open only while in use, as a bag may have thousands of splits."""

    def __init__(self, path: Path) -> None:
        self.path, self.size = path, path.stat().st_size
        self._descriptor: int | None = None

    @contextmanager
    def held_open(self) -> Iterator[None]:
        with self.path.open("rb", buffering=0) as stream:
            self._descriptor = stream.fileno()
            try:
                yield
            finally:
                self._descriptor = None

    def read(self, at: int, count: int) -> bytes:
        count = min(count, self.size - at)
        if count <= 0:
            return b""
        if self._descriptor is not None:
            return os.pread(self._descriptor, count, at)
        with self.path.open("rb", buffering=0) as stream:
            return os.pread(stream.fileno(), count, at)

    def written_size(self) -> int:
        """Without the zeros that a file system leaves where it lost power before writing."""
        end = self.size
        while end:
            start = max(end - BLOCK // 16, 0)
            block = self.read(start, end - start)
            if block != bytes(len(block)):
                return start + len(block.rstrip(b"\0"))
            end = start
        return 0


class Losses:
    """Where in time a file's messages are missing."""

    def __init__(self) -> None:
        self.is_cut = False
        self.newest: int | None = None  # The receive time of the last whole message.
        self._gaps: list[tuple[int | None, int | None]] = []
        self._is_in_gap = False

    def found(self, received: int) -> None:
        if self._is_in_gap:
            self._gaps[-1], self._is_in_gap = (self.newest, received), False
        self.newest = received

    def skipped(self) -> None:
        if not self._is_in_gap:
            self._gaps.append((self.newest, None))
            self._is_in_gap = True

    def warnings(self, name: str) -> list[str]:
        if self.newest is None and (self.is_cut or self._gaps):
            return [f"{name} is cut off or damaged, and holds no whole message"]
        gaps = self._gaps[: -1 if self.is_cut and self._is_in_gap else None]
        spans = [
            f"from {'its start' if start is None else show(start) + ' s'} "
            f"to {'its end' if end is None else show(end) + ' s'}"
            for start, end in gaps[:3]
        ] + [f"in {len(gaps) - 3:,} more places"] * (len(gaps) > 3)
        lines = [f"{name} is damaged: messages are lost {', '.join(spans)}"] * bool(gaps)
        if self.is_cut:
            lines.append(
                f"{name} was cut off: its whole messages were read, and whatever was recorded "
                f"after {show(self.newest or 0)} s is lost"
            )
        return lines
