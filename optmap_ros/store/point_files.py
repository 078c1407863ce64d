"""The append-only files that hold the blocks of points."""

import os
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


def _segment_path(store: Path, segment: int) -> Path:
    return store / POINTS_FOLDER / f"{segment:06d}.bin"


def read_block(store: Path, location: Location, scratch: Array | None = None) -> Array:
    """The checked bytes of one scan, in `scratch` if that is given."""
    block = np.empty(location.length, np.uint8) if scratch is None else scratch[: location.length]
    path = _segment_path(store, location.segment)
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

    def _open(self, segment: int, end: int) -> int:
        descriptor = os.open(_segment_path(self._store, segment), os.O_CREAT | os.O_WRONLY, 0o666)
        os.ftruncate(descriptor, end)
        sync_folder(self._store / POINTS_FOLDER)
        return descriptor

    def append(self, block: bytearray) -> Location:
        if self._end and self._end + len(block) > SEGMENT_BYTES:
            self.sync()
            following = self._open(self._segment + 1, 0)
            os.close(self._file)
            self._file, self._segment, self._end = following, self._segment + 1, 0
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

    def close(self) -> None:
        os.close(self._file)
