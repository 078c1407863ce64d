"""Bag files of small chunks and pages, with arbitrary bytes as messages, to be damaged."""

import sqlite3
import struct
import zlib
from contextlib import closing

import lz4.frame
import numpy as np
import zstandard
from rosbags import rosbag1

from optmap_ros.core.errors import RejectedScanError
from optmap_ros.sources.bags.bag_file import bag_paths, content_of, open_bag

START = 1_700_000_000 * 10**9
TOPICS = ("/points", "/odom")
MCAP_MAGIC = b"\x89MCAP0\r\n"


def some_messages(count=40, largest=6000, seed=0):
    """(topic, receive time, bytes). No byte is zero, so that none passes for an unwritten one."""
    random = np.random.default_rng(seed)
    sizes = [random.integers(largest // 3, largest) if n % 2 == 0 else 200 for n in range(count)]
    return [
        (TOPICS[n % 2], START + n * 10**8, random.integers(65, 90, size, np.uint8).tobytes())
        for n, size in enumerate(sizes)
    ]


def read_back(path):
    """The messages that can be read, and the warnings."""
    messages = []
    with open_bag(path, bag_paths(path)) as bag:
        for message in bag.messages():
            try:
                messages.append((message.channel.topic, message.received, content_of(message)))
            except RejectedScanError:
                messages.append(None)
        return messages, bag.warnings


def _record(opcode, content):
    return struct.pack("<BQ", opcode, len(content)) + content


def _texts(*texts):
    return b"".join(struct.pack("<I", len(text)) + text.encode() for text in texts)


def mcap_bytes(messages, compression="", per_chunk=8, has_crc=False):
    """With `per_chunk` 0 there are no chunks."""
    definitions = _record(3, b"\1\0" + _texts("some_msgs/msg/Thing", "ros2msg", "char ???"))
    for number, topic in enumerate(TOPICS):
        definitions += _record(4, struct.pack("<HH", number, 1) + _texts(topic, "cdr", ""))
    records = [
        _record(5, struct.pack("<HIQQ", TOPICS.index(topic), 0, time, time) + data)
        for topic, time, data in messages
    ] or [b""]
    records[0] = definitions + records[0]
    pack = {"": bytes, "zstd": zstandard.compress, "lz4": lz4.frame.compress}[compression]
    content = MCAP_MAGIC + _record(1, _texts("ros2", "test"))
    for first in range(0, len(records), per_chunk) if per_chunk else ():
        plain = b"".join(records[first : first + per_chunk])
        head = struct.pack("<QQQI", START, START, len(plain), zlib.crc32(plain) * has_crc)
        packed = pack(plain)
        content += _record(6, head + _texts(compression) + struct.pack("<Q", len(packed)) + packed)
        content += _record(7, struct.pack("<HIQQ", 0, 16, START, 0))
    content += b"".join(records * (not per_chunk)) + _record(15, bytes(4))
    summary = definitions + struct.pack("<BQQQ", 2, 20, len(content), 0)
    return content + summary + struct.pack("<I", zlib.crc32(summary) * has_crc) + MCAP_MAGIC


def ros1_bytes(folder, messages, compression="", chunk=20_000):
    writer = rosbag1.Writer(folder / "written.bag")
    writer.chunk_threshold = chunk
    if compression:
        writer.set_compression(rosbag1.Writer.CompressionFormat[compression.upper()])
    with writer:
        links = {
            topic: writer.add_connection(topic, "some_msgs/msg/Thing", msgdef="???", md5sum="0")
            for topic in TOPICS
        }
        for topic, time, data in messages:
            writer.write(links[topic], time, data)
    content = writer.path.read_bytes()
    writer.path.unlink()
    return content


def new_database(path, page_size=1024, journal="MEMORY"):
    """As Humble's recorder makes it."""
    database = sqlite3.connect(path)
    database.executescript(f"""
        PRAGMA page_size={page_size}; PRAGMA journal_mode={journal}; PRAGMA synchronous=OFF;
        CREATE TABLE topics(id INTEGER PRIMARY KEY, name TEXT NOT NULL, type TEXT NOT NULL,
            serialization_format TEXT NOT NULL, offered_qos_profiles TEXT NOT NULL);
        CREATE TABLE messages(id INTEGER PRIMARY KEY, topic_id INTEGER NOT NULL,
            timestamp INTEGER NOT NULL, data BLOB NOT NULL);
        CREATE INDEX timestamp_idx ON messages (timestamp ASC);""")
    for topic in TOPICS:
        row = (topic, "some_msgs/msg/Thing", "cdr", "")
        database.execute("INSERT INTO topics VALUES (NULL, ?, ?, ?, ?)", row)
    return database


def insert(database, messages):
    rows = [(1 + TOPICS.index(topic), time, data) for topic, time, data in messages]
    database.executemany("INSERT INTO messages VALUES (NULL, ?, ?, ?)", rows)
    database.commit()


def database_bytes(folder, messages, page_size=1024):
    with closing(new_database(folder / "written.db3", page_size)) as database:
        insert(database, messages)
    content = (folder / "written.db3").read_bytes()
    (folder / "written.db3").unlink()
    return content
