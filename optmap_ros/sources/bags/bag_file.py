"""Opening a ROS 1 or ROS 2 bag of any number of files, whole or not."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory, gettempdir

from optmap_ros.core.errors import OptMapError, RejectedScanError
from optmap_ros.sources.bags import mcap, ros1, sqlite_pages
from optmap_ros.sources.bags.chunked import ChunkedFile, PackedChunk
from optmap_ros.sources.bags.compression import ZSTD_BLOCK, ZSTD_MAGIC, unpack, unpack_file
from optmap_ros.sources.bags.splits import METADATA, bag_files_in, is_bag_file, splits_of
from optmap_ros.sources.bags.sqlite import SqliteFile
from optmap_ros.sources.bags.storage import LARGEST, File, Message, UnreadableError

_CHUNKS_KEPT = 3  # Several sensors' clouds, in order of stamp, go to and fro between neighbours.


def bag_paths(source: Path) -> list[Path]:
    """What `open_bag` must open; nothing if `source` is no bag."""
    if source.name == METADATA and bag_files_in(source.parent):
        return [source.parent]
    if not source.is_dir():
        return [source] if is_bag_file(source) else []
    parts = bag_files_in(source)
    # A recording that was cut off has no metadata.yaml.
    return [source] if parts and (source / METADATA).exists() else parts


def content_of(message: Message, limit: int = LARGEST) -> bytes:
    """Its first bytes, unpacked if the recorder compressed each message."""
    try:
        data = message.read(limit)
        if message.channel.is_ros1 or not data.startswith(ZSTD_MAGIC):
            return data
        return unpack("zstd", message.read(limit + ZSTD_BLOCK) if limit < LARGEST else data, limit)
    except UnreadableError as error:
        raise RejectedScanError("bad_message", f"the message is damaged: {error}") from error
    except OSError as error:
        raise OptMapError(f"cannot read the bag: {error}") from error


class Bag:
    def __init__(self, name: Path, paths: list[Path], scratch: Callable[[], Path]) -> None:
        self.name, self._splits, self._scratch = name, splits_of(paths), scratch
        self.unpacker = lru_cache(_CHUNKS_KEPT)(PackedChunk.unpack)
        self.warnings: list[str] = []  # What was lost, once `messages` has ended.

    def messages(self) -> Iterator[Message]:
        """File by file, in the order they were written."""
        self.warnings, count = [], 0
        for path in self._splits.files:
            try:
                reader, is_unpacked_whole = self._reader(path)
                for message in reader.messages():
                    count += 1
                    yield message
            except (UnreadableError, OSError) as error:
                cause = getattr(error, "strerror", None) or error
                self.warnings.append(f"{path.name} is unreadable: {cause}")
                continue
            lines = reader.losses.warnings(path.name)
            if not lines and not is_unpacked_whole:
                lines = [f"{path.name} is cut off or fails its checksum, so may hold wrong data"]
            self.warnings += lines
        if not count and self.warnings:
            raise OptMapError(f"cannot read the bag {self.name}: {self.warnings[0]}")
        self._compare_with_metadata(count)

    def _compare_with_metadata(self, count: int) -> None:
        _, listed, gaps, expected = self._splits
        missing = listed if listed and count < expected else gaps
        if missing and count != expected:
            more = f" and {len(missing) - 3:,} more" * (len(missing) > 3)
            self.warnings.append(f"the bag lacks its split {', '.join(missing[:3])}{more}")
        if count < expected:
            left = f"the bag holds {count:,} of the {expected:,} messages that {METADATA} lists"
            self.warnings[-1:] = ["; ".join([*self.warnings[-1:], left])]

    def _reader(self, path: Path) -> tuple[ChunkedFile | SqliteFile, bool]:
        file, is_whole = File(path), True
        if file.read(0, len(ZSTD_MAGIC)) == ZSTD_MAGIC:
            try:
                copy = self._scratch() / path.stem
                is_whole, file = unpack_file(path, copy), File(copy)
            except OSError as error:
                raise OptMapError(
                    f"cannot unpack {path} in {gettempdir()}: {error.strerror}; "
                    "set TMPDIR to a folder with room"
                ) from error
        start = file.read(0, len(sqlite_pages.MAGIC))
        if start.startswith(mcap.MAGIC):
            return mcap.McapFile(file, self.unpacker), is_whole
        if start.startswith(ros1.MAGIC):
            return ros1.Ros1File(file, self.unpacker), is_whole
        if start == sqlite_pages.MAGIC or path.with_name(path.name + "-wal").exists():
            return SqliteFile(file), is_whole
        if not file.written_size():
            raise UnreadableError("it is empty")
        raise UnreadableError(
            "it does not begin as MCAP, SQLite or a ROS 1 bag of version 2.0 does"
        )


@contextmanager
def open_bag(name: Path, paths: list[Path]) -> Iterator[Bag]:
    with ExitStack() as cleanup:
        bag = Bag(name, paths, lambda: Path(cleanup.enter_context(TemporaryDirectory())))
        cleanup.callback(bag.unpacker.cache_clear)
        yield bag
