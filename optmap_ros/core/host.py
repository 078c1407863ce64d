"""Living on a stock machine: beside a distribution's old packages, or with no writable home."""

import ctypes
import gc
import os
import stat
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # From glibc's malloc.h.


@contextmanager
def hidden_module(name: str) -> Iterator[None]:
    """Meanwhile, importing it fails as if it were not installed."""
    loaded = sys.modules.get(name)
    sys.modules[name] = None  # type: ignore[assignment]
    try:
        yield
    finally:
        del sys.modules[name]
        if loaded:
            sys.modules[name] = loaded


@contextmanager
def lasting_objects() -> Iterator[None]:
    """For a program's heavy imports. Searching them for garbage takes a quarter of their time."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def spare_cache(name: str) -> Path | None:
    """A lasting folder among the temporary files. Caches hold code, so it is this user's alone."""
    try:
        private = Path(tempfile.gettempdir(), f"optmap-{os.getuid()}")
        private.mkdir(0o700, exist_ok=True)
        status = private.lstat()
        if status.st_uid != os.getuid() or status.st_mode & (stat.S_IRWXG | stat.S_IRWXO):
            return None
        (private / name).mkdir(exist_ok=True)
    except OSError:
        return None
    return private / name


def lower_priority(steps: int) -> None:
    """Linux keeps a niceness for each thread, and BLAS has started its own at import."""
    niceness = os.nice(steps)
    for thread in Path("/proc/self/task").glob("*"):
        with suppress(OSError):  # It has ended.
            os.setpriority(os.PRIO_PROCESS, int(thread.name), niceness)


def give_memory_back() -> None:
    """glibc keeps what has been freed, in case it is wanted again."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def keep_freed_memory() -> None:
    """For a program that takes and frees the same few megabytes for every scan."""
    if tune := getattr(ctypes.CDLL(None), "mallopt", None):
        tune(_M_MMAP_THRESHOLD, 32 << 20)
        tune(_M_TRIM_THRESHOLD, 128 << 20)


def quieten_matplotlib() -> None:
    """Left alone, it draws the same pictures but complains on stderr."""
    # Ubuntu's mpl_toolkits shadows that of a newer matplotlib. Nothing here is drawn in 3D.
    warnings.filterwarnings("ignore", "Unable to import Axes3D")
    home = os.path.expanduser("~")
    if os.path.isdir(home) and os.access(home, os.W_OK):
        return
    if "MPLCONFIGDIR" not in os.environ and (folder := spare_cache("matplotlib")):
        os.environ["MPLCONFIGDIR"] = str(folder)
