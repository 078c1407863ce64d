"""The store of a live run: which folder it gets, and whether the disk has room for it."""

import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from optmap_ros.core.errors import OptMapError, RejectedScanError
from optmap_ros.core.settings import RecorderSettings
from optmap_ros.recording.recording import Recording, load_describer
from optmap_ros.store.folder import ensure_store, lock
from optmap_ros.store.index import INDEX_FILE
from optmap_ros.store.runs import RUNS_FOLDER, newest_run, next_run
from optmap_ros.store.summary import info

MB = 10**6


def _run_to_write(root: Path, settings: RecorderSettings) -> Path:
    newest = newest_run(root)
    if (newest / INDEX_FILE).exists():
        lock(newest).close()  # Refuses if an ingest is writing there.
        return newest if settings.append or not info(newest).scans else next_run(root)
    return root if settings.store and not (root / RUNS_FOLDER).exists() else next_run(root)


@contextmanager
def _naming_failures(root: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OptMapError(f"cannot write to the store {root}: {error.strerror}") from error


class LiveStore:
    def __init__(self, root: Path, settings: RecorderSettings) -> None:
        self._root, self._settings = root, settings
        self._describer = load_describer(settings)
        with ExitStack() as resources, _naming_failures(root):
            if settings.store and not root.exists():
                ensure_store(root)
            root.mkdir(parents=True, exist_ok=True)
            # Held across runs, so that a second recorder does not start a run of its own.
            resources.enter_context(lock(root, ".recorder.lock"))
            self.recording = Recording(_run_to_write(root, settings), settings, self._describer)
            self._resources = resources.pop_all()

    def start_new_run(self) -> None:
        finished = self.recording
        self.recording = Recording(next_run(self._root), self._settings, self._describer)
        finished.writer.close()

    def require_room(self, size: int, min_free_mb: float, max_store_mb: float) -> None:
        writer = self.recording.writer
        if max_store_mb and writer.bytes + size > max_store_mb * MB:
            raise RejectedScanError(
                "store_full", f"the store has reached max_store_mb ({max_store_mb:g} MB)"
            )
        with _naming_failures(writer.folder):
            free = shutil.disk_usage(writer.folder).free
        if free - size < min_free_mb * MB:
            raise RejectedScanError(
                "disk_full",
                f"the disk is full: {free / MB:,.0f} MB are free, min_free_mb is {min_free_mb:g}",
            )

    def close(self) -> None:
        self.recording.writer.close()
        self._resources.close()
