"""The rows of a .db3, found through its tree of pages or, where that is broken, without it."""

import struct
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

from optmap_ros.sources.bags.sqlite_pages import Pages
from optmap_ros.sources.bags.storage import (
    LARGEST,
    LATEST,
    Channel,
    File,
    Losses,
    Message,
    UnreadableError,
    channel_of,
)

_INTERIOR, _LEAF = 5, 13  # The first byte of a table's pages.
_NUMBER_SIZES = (0, 1, 2, 3, 4, 6, 8, 8, 0, 0, 0, 0)  # By serial type. Above these: text, blobs.
_DEEPEST = 20  # Levels of a tree, in SQLite itself.
_MALFORMED = (IndexError, ValueError, struct.error, UnreadableError)


class Cell(NamedTuple):
    """A row, whose bytes go on in overflow pages if it is long."""

    key: int
    length: int
    local: bytes
    overflow: int
    place: tuple[int, int]  # Its page, and where in that.


def _varint(data: bytes, at: int) -> tuple[int, int]:
    value = 0
    for place in range(at, at + 8):
        value = value << 7 | data[place] & 127
        if data[place] < 128:
            return value, place + 1
    return value << 8 | data[at + 8], at + 9


def _columns(row: bytes) -> list[Any]:
    """Whole numbers, and for the rest the slice of the row that each takes."""
    (start, at), columns = _varint(row, 0), list[Any]()
    types_end = start
    while at < types_end:
        kind, at = _varint(row, at)
        end = start + (_NUMBER_SIZES[kind] if kind < 12 else (kind - 12) // 2)
        if kind < 12:
            columns.append(int.from_bytes(row[start:end], "big", signed=True) + (kind == 9))
        else:
            columns.append(slice(start, end))
        start = end
    return columns


class SqliteFile:
    def __init__(self, file: File) -> None:
        self._pages, self.losses = Pages(file), Losses()
        self._is_broken = not self._pages.is_complete

    def messages(self) -> Iterator[Message]:
        with self._pages.file.held_open():
            roots = {row[1]: row[3] for _, row in self._small_table(1, 5)}
            if not all(isinstance(roots.get(name), int) for name in (b"topics", b"messages")):
                raise UnreadableError("it lacks a ROS 2 bag's tables of topics and messages")
            channels = {
                key: channel_of(*row[1:4])
                for key, row in self._small_table(roots[b"topics"], 4)
                if all(isinstance(value, bytes) for value in row[1:4])
            }
            leaves, last_key = self._leaves(roots[b"messages"]), 0
            if self._is_broken:
                leaves = self._with_strays(leaves, channels)
            for cell in (cell for leaf in leaves for cell in self._cells(leaf)):
                if cell and self._is_broken and cell.key <= last_key:
                    continue  # An old copy of a page.
                message = cell and self._message(cell, channels, check=self._is_broken)
                if not message or (self._is_broken and cell and cell.key > last_key + 1):
                    self.losses.skipped()
                if cell and message:
                    last_key = cell.key
                    self.losses.found(message.received)
                    yield message
        self.losses.is_cut = not self._pages.is_complete or self._pages.has_unfinished_log

    def _small_table(self, root: int, width: int) -> Iterator[tuple[int, list[Any]]]:
        for cell in (cell for leaf in self._leaves(root) for cell in self._cells(leaf) if cell):
            try:
                row = self._read(cell, 0, self._pages.usable)
                values = [row[c] if isinstance(c, slice) else c for c in _columns(row)]
            except _MALFORMED:
                continue
            if len(values) >= width:
                yield cell.key, values

    def _leaves(self, root: int) -> list[int]:
        """In the order of their keys. A page that is no part of a tree counts as an empty leaf."""
        level, seen = [root], {root}
        for _ in range(_DEEPEST):
            below = []
            for number in level:
                children = self._children(number)
                self._is_broken |= not seen.isdisjoint(children)
                below += [child for child in dict.fromkeys(children) if child not in seen] or [
                    number
                ]
                seen.update(children)
            if below == level:
                break
            level = below
        return level

    def _children(self, number: int) -> list[int]:
        page, at = self._pages.read(number), 100 * (number == 1)
        try:
            if page[at] == _LEAF:
                return []
            if page[at] == _INTERIOR:
                count, last = struct.unpack_from(">3xH3xI", page, at)
                places = struct.unpack_from(f">{count}H", page, at + 12)
                return [*(struct.unpack_from(">I", page, place)[0] for place in places), last]
        except _MALFORMED:
            pass
        self._is_broken = True
        return []

    def _with_strays(self, leaves: list[int], channels: dict[int, Channel]) -> list[int]:
        """Every page that holds messages, in the tree or not; then page 0 if the last are lost."""
        firsts = {}
        for number in self._pages.numbers():
            for cell in filter(None, self._cells(number)):
                if self._message(cell, channels, check=False):
                    firsts[number] = cell.key
                    break
        return sorted(firsts, key=firsts.__getitem__) + [0] * (leaves[-1] not in firsts)

    def _cells(self, number: int) -> Iterator[Cell | None]:
        """None for each that cannot be read."""
        page, at = self._pages.read(number), 100 * (number == 1)
        count = int.from_bytes(page[at + 3 : at + 5], "big")
        if len(page) < at + 8 + 2 * count or page[at] != _LEAF:
            yield None
            return
        for place in struct.unpack_from(f">{count}H", page, at + 8):
            try:
                yield self._cell(page, (number, place))
            except _MALFORMED:
                yield None

    def _cell(self, page: bytes, place: tuple[int, int]) -> Cell:
        length, at = _varint(page, place[1])
        key, at = _varint(page, at)
        usable, local, overflow = self._pages.usable, length, 0
        if length > usable - 35:
            least = (usable - 12) * 32 // 255 - 23
            local = least + (length - least) % (usable - 4)
            local = local if local <= usable - 35 else least
            (overflow,) = struct.unpack_from(">I", page, at + local)
        if at + local > len(page) or length > min(LARGEST, self._pages.bytes):
            raise UnreadableError("a row is cut off")
        return Cell(key, length, page[at : at + local], overflow, place)

    def _message(self, cell: Cell, channels: dict[int, Channel], check: bool) -> Message | None:
        try:
            _, topic, received, data = _columns(cell.local)
            is_message = isinstance(topic, int) and topic in channels and isinstance(data, slice)
            if not (is_message and isinstance(received, int) and abs(received) < LATEST):
                return None
            if check:
                self._read(cell, 0, LARGEST)
        except _MALFORMED:
            return None
        read = partial(self._read_again, cell.place, data.start)
        return Message(channels[topic], received, read) if data.stop == cell.length else None

    def _read_again(self, place: tuple[int, int], start: int, limit: int) -> bytes:
        try:
            return self._read(self._cell(self._pages.read(place[0]), place), start, limit)
        except (IndexError, struct.error) as error:
            raise UnreadableError("the database has changed since it was opened") from error

    def _read(self, cell: Cell, start: int, limit: int) -> bytes:
        end = min(start + limit, cell.length)
        rest = self._pages.chain(cell.overflow, end - len(cell.local), end == cell.length)
        return cell.local[start:end] + rest
