"""Writing files so that a crash leaves the old file or the new one, never half of either."""

import fcntl
import os
import re
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

from optmap_ros.core.errors import OptMapError

PathLike = str | os.PathLike[str]
_TEMPORARY = re.compile(r"\.optmap-[0-9a-f]{12}\.tmp")


def user_path(path: PathLike) -> Path:
    """An absolute path with `~` expanded, which launch files and quotes leave undone."""
    return Path(os.path.expanduser(path)).absolute()


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def _locked(path: Path, wait: bool) -> Iterator[None]:
    """The system lifts the lock when its process ends, however that happens."""
    descriptor = os.open(
        path, (os.O_RDONLY if path.is_dir() else os.O_WRONLY) | os.O_NONBLOCK | os.O_NOFOLLOW
    )
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except OSError:
            if not wait:  # A save goes on where there are no locks, and nothing is cleared there.
                raise
        yield
    finally:
        os.close(descriptor)


def _clear_abandoned(folder: Path) -> None:
    """Removes what killed saves left. An unfinished folder has none, and may have many files."""
    if not any(map(_TEMPORARY.fullmatch, folder.parts)):
        with suppress(OSError):
            for name in filter(_TEMPORARY.fullmatch, os.listdir(folder)):
                with suppress(OSError), _locked(folder / name, wait=False):
                    _remove(folder / name)


@contextmanager
def _temporary_beside(path: Path, create: Callable[[Path], None]) -> Iterator[Path]:
    path.parent.mkdir(parents=True, exist_ok=True)
    _clear_abandoned(path.parent)
    with ExitStack() as held:
        while True:  # Until it is locked, another save may take it for abandoned.
            create(temporary := path.with_name(f".optmap-{secrets.token_hex(6)}.tmp"))
            with suppress(FileNotFoundError):
                held.enter_context(_locked(temporary, wait=True))
            if temporary.exists():
                break
        held.callback(_remove, temporary)
        yield temporary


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
    try:
        with _temporary_beside(path, partial(Path.touch, exist_ok=False)) as temporary:
            with open(temporary, "wb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            (os.replace if overwrite else _rename_without_replacing)(temporary, path)
    except OSError as error:
        raise OptMapError(f"cannot write {path}: {error.strerror}") from error


def require_unused_folder(path: Path) -> None:
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise OptMapError(f"{path} already exists and is not empty; name a new folder")


@contextmanager
def new_folder(path: Path) -> Iterator[Path]:
    """A folder to fill, which takes its name once it is whole. Never replaces content."""
    try:
        require_unused_folder(path)
        with _temporary_beside(path, Path.mkdir) as temporary:
            yield temporary
            os.rename(temporary, path)
            sync_folder(path.parent)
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
