"""Which folder each run gets, and whether the disk has room for it."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from optmap_ros.core.errors import OptMapError, RejectedScanError
from optmap_ros.core.settings import IngestSettings, RecorderSettings
from optmap_ros.recording.recording import Recording, Scan, load_describer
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


class Runs:
    def __init__(self, root: Path, settings: IngestSettings, first: Path | None = None) -> None:
        self.root, self._describer = root, load_describer(settings)
        self._settings = settings
        self.recording = Recording(first or root, settings, self._describer)

    def start_new_run(self) -> bool:
        """Unless this one is still empty."""
        if has_scans := len(finished := self.recording.writer) > 0:
            self.recording = Recording(next_run(self.root), self._settings, self._describer)
            finished.close()
        return has_scans

    def require_room(self, scan: Scan) -> None:
        """A file can be read again, so its ingest goes on until the disk refuses."""

    def close(self) -> None:
        self.recording.writer.close()


class LiveRuns(Runs):
    """`current` gives the settings as they now are."""

    def __init__(self, root: Path, current: Callable[[], RecorderSettings]) -> None:
        self._current, settings = current, current()
        with ExitStack() as resources, _naming_failures(root):
            if settings.store and not root.exists():
                ensure_store(root)
            root.mkdir(parents=True, exist_ok=True)
            # Held across runs, so that a second recorder does not start a run of its own.
            resources.enter_context(lock(root, ".recorder.lock"))
            super().__init__(root, settings, _run_to_write(root, settings))
            self._resources = resources.pop_all()

    def require_room(self, scan: Scan) -> None:
        size, settings = 8 * len(scan.points), self._current()
        min_free_mb, max_store_mb = settings.min_free_mb, settings.max_store_mb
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
        super().close()
        self._resources.close()
