"""The files that hold the blocks of points."""

import heapq
import os
from bisect import bisect_left, insort
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xxhash

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import DamagedScanError
from optmap_ros.core.files import sync_folder

POINTS_FOLDER = "points"
SEGMENT_BYTES = 2**30


class Location(NamedTuple):
    segment: int
    start: int
    length: int
    checksum: int


def checksum_of(block: bytearray | memoryview) -> int:
    return xxhash.xxh3_64_intdigest(block) >> 1  # SQLite's integers are signed.


def segment_path(store: Path, segment: int) -> Path:
    return store / POINTS_FOLDER / f"{segment:06d}.bin"


def read_block(store: Path, location: Location, scratch: Array | None = None) -> Array:
    """The checked bytes of one scan, in `scratch` if that is given."""
    block = np.empty(location.length, np.uint8) if scratch is None else scratch[: location.length]
    path = segment_path(store, location.segment)
    try:
        with open(path, "rb", buffering=0) as stream:
            read = os.preadv(stream.fileno(), [block.data], location.start)
    except OSError as error:
        raise DamagedScanError([], f"cannot read {path}: {error.strerror}") from error
    if read != location.length or checksum_of(block.data) != location.checksum:
        raise DamagedScanError([], f"{path} is damaged at byte {location.start}")
    return block


class PointWriter:
    """Appends after the last indexed block. What a crash left beyond it is dropped."""

    def __init__(self, store: Path, segment: int, end: int) -> None:
        self._store = store
        (store / POINTS_FOLDER).mkdir(exist_ok=True)
        sync_folder(store)
        self._file = self._open(segment, end)
        self._segment, self._end = segment, end
        self._holes: list[tuple[int, int, int]] = []  # The length, segment and start of each.
        self._refilled: set[int] = set()  # Segments written to since the last sync.

    def _open(self, segment: int, end: int) -> int:
        descriptor = os.open(segment_path(self._store, segment), os.O_CREAT | os.O_WRONLY, 0o666)
        # Never longer: padding a file that was cut short would hide that.
        os.ftruncate(descriptor, min(end, os.fstat(descriptor).st_size))
        sync_folder(self._store / POINTS_FOLDER)
        return descriptor

    def find_holes(self, blocks: Iterable[tuple[int, int, int]]) -> None:
        """From the segment, start and length of every block in use, in that order."""
        paths = [segment_path(self._store, number) for number in range(self._segment)]
        sizes = [path.stat().st_size if path.exists() else 0 for path in paths]
        ends = [(segment, size, 0) for segment, size in enumerate([*sizes, self._end])]
        self._holes, last = [], (0, 0)
        for segment, start, length in heapq.merge(blocks, ends):
            free_from = last[1] if last[0] == segment else 0
            if start > free_from:
                self._holes.append((start - free_from, segment, free_from))
            last = (segment, start + length)
        self._holes.sort()

    def hole_for(self, size: int) -> int | None:
        place = bisect_left(self._holes, (size, 0, 0))
        return place if place < len(self._holes) else None

    def write_at(self, segment: int, start: int, block: bytearray) -> None:
        (path := segment_path(self._store, segment)).touch()
        with open(path, "r+b") as stream:
            stream.seek(start)
            stream.write(block)
        self._refilled.add(segment)

    def _refill(self, hole: int, block: bytearray) -> Location:
        length, segment, start = self._holes.pop(hole)
        self.write_at(segment, start, block)
        insort(self._holes, (length - len(block), segment, start + len(block)))
        return Location(segment, start, len(block), checksum_of(block))

    def begin_segment(self) -> None:
        if self._end:
            self.sync()
            following = self._open(self._segment + 1, 0)
            os.close(self._file)
            self._file, self._segment, self._end = following, self._segment + 1, 0

    def append(self, block: bytearray) -> Location:
        if (hole := self.hole_for(len(block))) is not None:
            return self._refill(hole, block)
        if self._end + len(block) > SEGMENT_BYTES:
            self.begin_segment()
        written = 0
        try:
            while written < len(block):
                written += os.pwrite(self._file, memoryview(block)[written:], self._end + written)
        except OSError:
            os.ftruncate(self._file, self._end)  # Gives the room back to the index.
            raise
        self._end += written
        return Location(self._segment, self._end - written, written, checksum_of(block))

    def sync(self) -> None:
        os.fdatasync(self._file)
        for segment in self._refilled - {self._segment}:
            with open(segment_path(self._store, segment), "r+b") as stream:
                os.fdatasync(stream.fileno())
        self._refilled.clear()

    def close(self) -> None:
        os.close(self._file)
