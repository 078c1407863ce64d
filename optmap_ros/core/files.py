"""Writing files so that a crash leaves the old file or the new one, never half of either."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from optmap_ros.core.errors import OptMapError

PathLike = str | os.PathLike[str]


def user_path(path: PathLike) -> Path:
    """An absolute path with `~` expanded, which launch files and quotes leave undone."""
    return Path(os.path.expanduser(path)).absolute()


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _temporary_beside(path: Path) -> Path:
    return path.with_name(f".optmap-{secrets.token_hex(6)}.tmp")


def _rename_without_replacing(source: Path, target: Path) -> None:
    try:
        os.link(source, target)
    except FileExistsError:
        raise
    except OSError:  # FAT has no hard links: claim the name, then take it.
        os.close(os.open(target, os.O_CREAT | os.O_EXCL | os.O_WRONLY))
        os.replace(source, target)


@contextmanager
def new_file(path: Path, overwrite: bool = True) -> Iterator[BinaryIO]:
    temporary = _temporary_beside(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(temporary, "xb") as stream:
            try:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
                (os.replace if overwrite else _rename_without_replacing)(temporary, path)
            finally:
                temporary.unlink(missing_ok=True)
    except OSError as error:
        raise OptMapError(f"cannot write {path}: {error.strerror}") from error


def require_unused_folder(path: Path) -> None:
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise OptMapError(f"{path} already exists and is not empty; name a new folder")


@contextmanager
def new_folder(path: Path) -> Iterator[Path]:
    """A folder to fill, which takes its name once it is whole. Never replaces content."""
    temporary = _temporary_beside(path)
    try:
        require_unused_folder(path)
        temporary.mkdir(parents=True)
        try:
            yield temporary
            os.rename(temporary, path)
            sync_folder(path.parent)
        finally:
            shutil.rmtree(temporary, ignore_errors=True)
    except OSError as error:
        raise OptMapError(f"cannot write {path}: {error.strerror}") from error


def confined_path(folder: Path, name: str) -> Path:
    """Where a name from the network may be saved: inside `folder`, and not yet taken."""
    if "\0" in name or Path(name).is_absolute() or ".." in Path(name).parts:
        raise OptMapError(f"save_as must be a relative name without '..', not {name!r}")
    root = Path(os.path.realpath(folder))
    if os.path.lexists(root / name):
        raise OptMapError(f"{root / name} already exists, and the server never overwrites")
    path = Path(os.path.realpath(root / name))
    if not path.is_relative_to(root):
        raise OptMapError(f"save_as {name!r} leads out of the output folder {root}")
    return path
