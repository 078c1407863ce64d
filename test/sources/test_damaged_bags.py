import os
import shutil
import tracemalloc
from contextlib import closing

import pytest
import zstandard
from hypothesis import given, settings
from hypothesis import strategies as st

from optmap_ros import OptMapError
from support.bag_files import (
    database_bytes,
    insert,
    mcap_bytes,
    new_database,
    read_back,
    ros1_bytes,
    some_messages,
)

MESSAGES = some_messages()
WRITERS = {
    "plain.mcap": lambda _, messages: mcap_bytes(messages),
    "unchunked.mcap": lambda _, messages: mcap_bytes(messages, per_chunk=0),
    "checked.mcap": lambda _, messages: mcap_bytes(messages, has_crc=True),
    "zstd.mcap": lambda _, messages: mcap_bytes(messages, "zstd", has_crc=True),
    "lz4.mcap": lambda _, messages: mcap_bytes(messages, "lz4", has_crc=True),
    "plain.bag": ros1_bytes,
    "bz2.bag": lambda folder, messages: ros1_bytes(folder, messages, "bz2"),
    "lz4.bag": lambda folder, messages: ros1_bytes(folder, messages, "lz4"),
    "pages.db3": database_bytes,
    "file.db3.zstd": lambda folder, messages: zstandard.compress(database_bytes(folder, messages)),
}
PLAIN = ["plain.mcap", "unchunked.mcap", "checked.mcap", "plain.bag"]
CHECKED = ["checked.mcap", "zstd.mcap", "lz4.mcap", "bz2.bag"]
SHARES = st.integers(0, 10**6).map(lambda millionths: (millionths * 0.6180339887) % 1)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("bags")


@pytest.fixture(scope="module")
def whole(folder):
    return {name: write(folder, MESSAGES) for name, write in WRITERS.items()}


def read(path, content):
    path.write_bytes(content)
    try:
        return read_back(path)
    except OptMapError as error:
        assert path.name in str(error) and "\n" not in str(error)
        return [], [str(error)]


@pytest.mark.parametrize("name", WRITERS)
def test_a_whole_file_gives_all_and_no_warning(folder, whole, name):
    assert read(folder / name, whole[name]) == (MESSAGES, [])


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=40)
@given(share=SHARES, zeros=st.sampled_from([0, 0, 5000]))
def test_a_cut_file_gives_its_first_messages_and_says_so(folder, whole, name, share, zeros):
    kept = whole[name][: int(share * len(whole[name]))]
    messages, warnings = read(folder / name, kept + bytes(zeros))
    assert warnings or messages == MESSAGES
    if name in PLAIN:
        assert messages == [message for message in MESSAGES if message[2] in kept]
    elif name.endswith(".db3"):  # A row's page follows the pages of its overflow.
        assert messages == [message for message in MESSAGES if message in messages]
        assert len(messages) >= share * len(MESSAGES) - 7
    elif name != "file.db3.zstd":
        assert messages == MESSAGES[: len(messages)]
        assert len(messages) >= share * len(MESSAGES) - 20


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=40)
@given(st.lists(st.tuples(SHARES, st.binary(min_size=1, max_size=9)), min_size=1, max_size=30))
def test_an_altered_file_is_read_in_bounded_memory(folder, whole, name, edits):
    content = bytearray(whole[name])
    for share, data in edits:
        at = int(share**3 * len(content))  # Mostly in the headers.
        content[at : at + len(data)] = data
    tracemalloc.start()
    try:
        messages, warnings = read(folder / name, content)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()
    assert len(messages) <= len(MESSAGES)
    if name in CHECKED and len(edits) == 1:
        assert {message[2] for message in messages} <= {message[2] for message in MESSAGES}
        assert warnings or len(messages) == len(MESSAGES)


@pytest.mark.parametrize("name", [name for name in WRITERS if name != "file.db3.zstd"])
@pytest.mark.parametrize("filler", [b"\0", b"\xa7"])
def test_reading_goes_on_after_a_hole(folder, whole, name, filler):
    content, at = bytearray(whole[name]), len(whole[name]) // 2048 * 1024
    content[at : at + 8192] = filler * 8192
    messages, warnings = read(folder / name, content)
    messages = [message for message in messages if message]
    assert messages == [message for message in MESSAGES if message in messages]
    assert messages[:8] == MESSAGES[:8] and messages[-4:] == MESSAGES[-4:]
    assert len(messages) >= (34 if name in ("plain.mcap", "plain.bag") else 18)
    assert len(warnings) == 1 and f"{name} is damaged: messages are lost from 17" in warnings[0]


def test_a_damaged_first_chunk_does_not_take_the_topics_with_it(folder, whole):
    content = bytearray(whole["zstd.mcap"])
    content[90:200] = bytes(110)
    assert read(folder / "zstd.mcap", content)[0] == MESSAGES[8:]


@pytest.mark.parametrize("compression", ["zstd", "lz4"])
def test_the_whole_messages_of_a_cut_compressed_chunk(folder, compression):
    written = some_messages(40, 60_000)
    content = mcap_bytes(written, compression, per_chunk=40)
    messages, (warning,) = read(folder / "one.mcap", content[: len(content) * 3 // 4])
    assert len(messages) >= 22 and messages == written[: len(messages)]
    assert f"after {messages[-1][1] / 1e9:.3f} s is lost" in warning


@pytest.mark.parametrize("name", ["plain.mcap", "lz4.bag"])
def test_a_cut_index_loses_nothing(folder, whole, name):
    assert read(folder / name, whole[name][:-50]) == (MESSAGES, [])


@pytest.mark.parametrize("compression", ["", "bz2", "lz4"])
def test_a_ros1_bag_that_was_never_closed(folder, compression):
    content = bytearray(ros1_bytes(folder, MESSAGES, compression))
    index = content.index(b"index_pos=") + 10
    content[index : index + 8] = bytes(8)
    size = content.rindex(b"size=") + 5
    end = size + 8 + int.from_bytes(content[size + 4 : size + 8], "little")
    content[size : size + 8] = bytes(8)  # The open chunk's two sizes.
    messages, (warning,) = read(folder / "run.bag.active", content[:end])
    assert messages == MESSAGES and "was cut off" in warning


@pytest.mark.parametrize("page_size", [512, 4096, 65536])
def test_a_deep_database_cut_before_its_inner_pages(folder, page_size):
    written = some_messages(3000, 900)
    content = database_bytes(folder, written, page_size)
    assert read(folder / "deep.db3", content) == (written, [])
    messages, _ = read(folder / "deep.db3", content[: len(content) // 2])
    assert len(messages) > 1100 and messages[:1100] == written[:1100]


@pytest.fixture(scope="module")
def killed(tmp_path_factory):
    """A database and its -wal, which holds the last ten messages over stale earlier ones."""
    live, copy = tmp_path_factory.mktemp("live"), tmp_path_factory.mktemp("killed") / "run"
    with closing(new_database(live / "run_0.db3", 4096, "WAL")) as database:
        insert(database, MESSAGES[:30])
        database.execute("PRAGMA wal_checkpoint(RESTART)")
        for message in MESSAGES[30:]:
            insert(database, [message])
        return shutil.copytree(live, copy)


def test_a_wal_is_read_and_nothing_is_written(killed):
    def state():
        return [(f, f.stat().st_mtime_ns, f.read_bytes()) for f in sorted(killed.iterdir())]

    before, changed = state(), killed.stat().st_mtime_ns
    assert read_back(killed) == (MESSAGES, [])
    assert state() == before and killed.stat().st_mtime_ns == changed


@settings(max_examples=40)
@given(share=SHARES, is_cut=st.booleans())
def test_a_damaged_wal_gives_its_sound_commits(killed, folder, share, is_cut):
    log = bytearray((killed / "run_0.db3-wal").read_bytes())
    at = int(share * len(log))
    log[at:] = b"" if is_cut else bytes([log[at] ^ 64]) + log[at + 1 :]
    (folder / "logged.db3-wal").write_bytes(log)
    messages, warnings = read(folder / "logged.db3", (killed / "run_0.db3").read_bytes())
    assert len(messages) >= 30 and messages == MESSAGES[: len(messages)]
    assert warnings or messages == MESSAGES or not at


def write_splits(bag, suffix=".mcap", listed=3, count=40):
    bag.mkdir()
    for number, part in enumerate((MESSAGES[:10], MESSAGES[10:30], MESSAGES[30:])):
        content = mcap_bytes(part) if "mcap" in suffix else database_bytes(bag, part)
        content = zstandard.compress(content) if suffix.endswith(".zstd") else content
        (bag / f"my run_{9 + number}{suffix}").write_bytes(content)
    names = [f"my run_{9 + number}{suffix}" for number in range(listed)]
    about = f"{{relative_file_paths: {names}, message_count: {count}}}"
    (bag / "metadata.yaml").write_text(f"rosbag2_bagfile_information: {about}")
    return bag


@pytest.mark.parametrize("suffix", [".mcap", ".db3", ".mcap.zstd", ".db3.zstd"])
@pytest.mark.parametrize("metadata", ["right", "stale", None, b"", b"\0\0\0", b"a: [b", b"- 1"])
def test_splits_need_no_metadata(tmp_path, suffix, metadata):
    bag = write_splits(tmp_path / "bag", suffix, *(1, 10) * (metadata == "stale"))
    if metadata is None:
        (bag / "metadata.yaml").unlink()
    elif isinstance(metadata, bytes):
        (bag / "metadata.yaml").write_bytes(metadata)
    assert read_back(bag) == (MESSAGES, [])


def test_renamed_splits_and_copies_beside_them(tmp_path):
    bag = write_splits(tmp_path / "bag")
    (bag / "converted.db3").write_bytes(database_bytes(bag, MESSAGES))
    (bag / "my run_11.mcap.zstd").write_bytes(zstandard.compress(b"half made")[:9])
    assert read_back(bag) == (MESSAGES, [])
    renamed = write_splits(tmp_path / "renamed")
    for file in renamed.glob("*.mcap"):
        os.rename(file, file.with_name(file.name[3:]))
    assert read_back(renamed) == read_back(renamed / "metadata.yaml") == (MESSAGES, [])


@pytest.mark.parametrize("has_metadata", [True, False])
def test_a_missing_split_is_named(tmp_path, has_metadata):
    bag = write_splits(tmp_path / "bag")
    for name in ["my run_10.mcap"] + ["metadata.yaml"] * (not has_metadata):
        (bag / name).unlink()
    messages, (warning,) = read_back(bag)
    assert messages == MESSAGES[:10] + MESSAGES[30:] and "lacks its split my run_10.mcap" in warning
    assert ("20 of the 40 messages" in warning) == has_metadata


@pytest.mark.parametrize("listed", [0, 1, 3])
def test_splits_named_as_on_lyrical(tmp_path, listed):
    bag, names = write_splits(tmp_path / "bag"), []
    for number in (9, 10, 11):
        names.append(f"{number}_my run_2026_05_23-14_{number:02d}_{59 - number}.mcap")
        os.rename(bag / f"my run_{number}.mcap", bag / names[-1])
    about = f"{{relative_file_paths: {names[:listed]}, message_count: {(0, 10, 0, 40)[listed]}}}"
    (bag / "metadata.yaml").write_text(f"rosbag2_bagfile_information: {about}")
    assert read_back(bag) == (MESSAGES, [])
    (bag / names[1]).unlink()
    assert "lacks its split 10_my run_" in read_back(bag)[1][0]


def test_an_empty_last_split(tmp_path):
    bag = write_splits(tmp_path / "bag")
    (bag / "my run_12.mcap").write_bytes(mcap_bytes([]))
    assert read_back(bag) == (MESSAGES, [])
    (bag / "my run_12.mcap").write_bytes(b"")
    assert read_back(bag) == (MESSAGES, ["my run_12.mcap is unreadable: it is empty"])
