"""Creating a store's folder, and becoming its only writer."""

import fcntl
import os
import secrets
import time
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from optmap_ros.core.errors import OptMapError
from optmap_ros.core.files import new_folder, sync_folder
from optmap_ros.store.index import INDEX_FILE, create_index

LOCK_FILE = "writer.lock"


def lock(folder: Path, name: str = LOCK_FILE) -> BinaryIO:
    """Held until closed. The kernel releases it if the process dies."""
    stream = open(folder / name, "ab")  # noqa: SIM115
    for _ in range(10):  # A reader holds it for an instant, to see whether a writer does.
        with suppress(BlockingIOError):
            fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return stream
        time.sleep(0.02)
    stream.close()
    raise OptMapError(f"another process is writing to {folder}; a store takes one writer at a time")


def is_being_written(folder: Path) -> bool:
    try:
        with open(folder / LOCK_FILE, "rb") as stream:
            fcntl.flock(stream, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def ensure_store(folder: Path) -> None:
    """Make an empty store where there is none. A kill leaves a whole store or no store."""
    if not folder.exists():
        with new_folder(folder) as unfinished:
            create_index(unfinished / INDEX_FILE)
    if (folder / INDEX_FILE).exists():
        return
    if not folder.is_dir() or any(
        not entry.name.startswith(".") and entry.name not in (LOCK_FILE, "lost+found")
        for entry in folder.iterdir()
    ):
        raise OptMapError(f"{folder} is neither a store nor an empty folder; name a new folder")
    with lock(folder):
        if not (folder / INDEX_FILE).exists():
            unfinished = folder / f".optmap-{secrets.token_hex(6)}.tmp"
            create_index(unfinished)
            os.rename(unfinished, folder / INDEX_FILE)
            sync_folder(folder)
