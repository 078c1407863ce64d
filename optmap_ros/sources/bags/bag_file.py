"""Opening a ROS 1 or ROS 2 bag, and finding its topics."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from optmap_ros.core.errors import OptMapError
from optmap_ros.sources.folders.scan_files import visible_entries
from optmap_ros.sources.messages import Cloud, Sweep, cloud_of
from optmap_ros.sources.point_cloud2 import decode_sweep

BAG_SUFFIXES = (".bag", ".mcap", ".db3")


def bag_paths(source: Path) -> list[Path]:
    """What rosbags must open; nothing if `source` is no bag."""
    if not source.is_dir():
        return [source] if source.suffix.lower() in BAG_SUFFIXES else []
    entries = visible_entries(source)
    parts = [entry for entry in entries if set(entry.suffixes) & set(BAG_SUFFIXES)]
    # A recording that was cut off has no metadata.yaml.
    return [source] if parts and source / "metadata.yaml" in entries else parts


class Bag:
    def __init__(self, name: Path, reader: Any) -> None:
        self.name, self._reader = name, reader
        self.topics = {topic: info for topic, info in reader.topics.items() if info.msgcount}

    @property
    def contents(self) -> str:
        listed = [f"{name} ({info.msgtype}, {info.msgcount})" for name, info in self.topics.items()]
        return ", ".join(listed) or "no messages"

    def topics_of(self, types: Sequence[str]) -> list[str]:
        return [name for name, info in self.topics.items() if info.msgtype in types]

    def choose(self, types: Sequence[str], wanted: str, option: str) -> str | None:
        """The wanted topic, or else the only one of these types, if there is one."""
        candidates, kind = self.topics_of(types), types[0].rpartition("/")[2]
        if wanted:
            named = [name for name in candidates if name.lstrip("/") == wanted.lstrip("/")]
            if not named:
                raise OptMapError(
                    f"{self.name} has no {kind} topic {wanted} for {option}; "
                    f"it holds {self.contents}"
                )
            return named[0]
        if len(candidates) > 1:
            raise OptMapError(
                f"{self.name} has several candidates ({', '.join(candidates)}); "
                f"choose one with {option}"
            )
        return next(iter(candidates), None)

    def serialised(self, topics: Sequence[str]) -> Iterator[tuple[Any, bytes]]:
        connections = [link for topic in topics for link in self.topics[topic].connections]
        if connections:  # To rosbags, no connections means all.
            with _naming_damage(self.name):
                for connection, _, data in self._reader.messages(connections):
                    yield connection, data

    def decode(self, connection: Any, data: bytes) -> Any:
        with _naming_damage(self.name):
            return self._reader.deserialize(data, connection.msgtype)

    def messages(self, topic: str) -> Iterator[Any]:
        return (self.decode(*entry) for entry in self.serialised([topic]))

    def clouds(self, topic: str) -> list[Cloud]:
        """Only their headers are kept. Reading one moves a cursor through the bag."""
        cursor, passed = self.messages(topic), 0

        def read(number: int) -> Sweep:
            nonlocal cursor, passed
            if number < passed:
                cursor, passed = self.messages(topic), 0
            skipped, passed = number - passed, number + 1
            return decode_sweep(next(islice(cursor, skipped, None)))

        return [cloud_of(m, topic, partial(read, n)) for n, m in enumerate(self.messages(topic))]


@contextmanager
def _naming_damage(name: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # A damaged bag surfaces as any of its decoders' errors.
        raise OptMapError(f"cannot read the bag {name}: {error or type(error).__name__}") from error


def _with_telling_suffix(path: Path, cleanup: ExitStack) -> Path:
    """rosbags goes by the suffix, which RUN.MCAP and a ROS 2 folder called run.bag get wrong."""
    is_misleading = path.suffix == ".bag" if path.is_dir() else not path.suffix.islower()
    if not is_misleading:
        return path
    link = Path(cleanup.enter_context(TemporaryDirectory()), path.name.lower())
    link = link.with_name("bag") if path.is_dir() else link
    link.symlink_to(path)
    return link


@contextmanager
def open_bag(name: Path, paths: list[Path]) -> Iterator[Bag]:
    from rosbags.highlevel import AnyReader
    from rosbags.typesys import Stores, get_typestore

    with ExitStack() as cleanup:
        with _naming_damage(name):
            usable = [_with_telling_suffix(path, cleanup) for path in paths]
            # Bags from before Iron carry no message definitions.
            reader = AnyReader(usable, default_typestore=get_typestore(Stores.ROS2_HUMBLE))
            cleanup.enter_context(reader)
        yield Bag(name, reader)
