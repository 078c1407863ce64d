"""Which folder each run gets, and whether there is room in it."""

import math
import shutil
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from optmap_ros.core.errors import RejectedScanError
from optmap_ros.core.limits import MB
from optmap_ros.core.settings import IngestSettings, RecorderSettings
from optmap_ros.core.stamps import SECOND
from optmap_ros.recording.recording import Recording, load_describer
from optmap_ros.store.folder import ensure_store, lock
from optmap_ros.store.index import INDEX_FILE
from optmap_ros.store.runs import (
    RUNS_FOLDER,
    has_scans,
    last_begun_run,
    later_runs,
    newest_run,
    next_run,
)
from optmap_ros.store.summary import bytes_on_disk, info
from optmap_ros.store.thinning import give_up_points
from optmap_ros.store.writer import naming_failures

_THINNED_FROM = 0.9  # Of the bound. The rest is for the index, which keeps every pose.
_INDEX_SLACK = 1.05  # So that a store that is already at its bound can begin to thin itself.


class Runs:
    """Those of a file, the first in `root` itself. `stamps` are the file's."""

    def __init__(
        self,
        root: Path,
        settings: IngestSettings,
        first: Path | None = None,
        stamps: range = range(0),
    ) -> None:
        self.root, self._settings, self._stamps = root, settings, stamps
        self._describer = load_describer(settings)
        self.recording = Recording(first or root, settings, self._describer)
        self.folders = [self.recording.folder]

    def start_new_run(self) -> bool:
        """Unless this one is still empty."""
        finished = self.recording.writer
        if is_needed := len(finished) > 0:
            self.recording = Recording(self._next_folder(), self._settings, self._describer)
            self.folders.append(self.recording.folder)
            finished.close()
        return is_needed

    def _next_folder(self) -> Path:
        """An ingest that is resumed finds its later runs begun."""
        for run in later_runs(self.root):
            if run not in self.folders and self._stamps:
                start = info(run).start
                if start is None or round(start * SECOND) in self._stamps:
                    return run
        return next_run(self.root)

    def require_room(self, size: int, commit: Callable[[], object]) -> None:
        """A file can be read again, so its ingest goes on until the disk refuses."""

    def close(self) -> None:
        self.recording.writer.close()


def _run_to_write(root: Path, settings: RecorderSettings) -> Path:
    last = last_begun_run(root)
    if (last / INDEX_FILE).exists():
        lock(last).close()  # Refuses if an ingest is writing there.
        return newest_run(root) if settings.append else next_run(root) if has_scans(last) else last
    return root if settings.store and not (root / RUNS_FOLDER).exists() else next_run(root)


class LiveRuns(Runs):
    """`current` gives the settings as they now are."""

    def __init__(self, root: Path, current: Callable[[], RecorderSettings]) -> None:
        self._current, settings = current, current()
        with ExitStack() as resources, naming_failures(root):
            if settings.store and not root.exists():
                ensure_store(root)
            root.mkdir(parents=True, exist_ok=True)
            # Held across runs, so that a second recorder does not start a run of its own.
            resources.enter_context(lock(root, ".recorder.lock"))
            super().__init__(root, settings, _run_to_write(root, settings))
            self._resources = resources.pop_all()
        self.thinned = 0  # Scans whose points were given up.
        self._others = (-math.inf, root, 0)  # When their bytes were counted, beside which run.

    def _bytes_of_other_runs(self) -> int:
        counted_at, folder, total = self._others
        if folder != self.recording.folder or time.monotonic() - counted_at > 2:
            folder = self.recording.folder
            total = sum(
                bytes_on_disk(run) for run in (self.root, *later_runs(self.root)) if run != folder
            )
            self._others = (time.monotonic(), folder, total)
        return total

    def _bound(self, settings: RecorderSettings) -> tuple[float, str]:
        """The bytes that this run may take, and the setting that says so."""
        bounds = [(settings.max_store_mb * MB or math.inf, "max_store_mb")]
        if settings.max_folder_mb:
            bounds.append(
                (settings.max_folder_mb * MB - self._bytes_of_other_runs(), "max_folder_mb")
            )
        return min(bounds)

    def require_room(self, size: int, commit: Callable[[], object]) -> None:
        writer, settings = self.recording.writer, self._current()
        room, name = self._bound(settings)
        if writer.bytes + size > _THINNED_FROM * room:
            if settings.thin_when_full and not writer.has_hole_for(size):
                commit()
            writer.empty_log()
        while settings.thin_when_full and writer.bytes + size > _THINNED_FROM * room:
            if writer.has_hole_for(size):
                break
            count = give_up_points(writer, max(size, int(room) // 100))
            self.thinned += count
            writer.empty_log()
            if not count:
                break
        if writer.has_hole_for(size):
            size, room = 0, _INDEX_SLACK * room
            if writer.bytes > room:  # A passing reader must not cost a scan.
                commit()
                writer.empty_log(patience_ms=500)
        if writer.bytes + size > room:
            raise RejectedScanError(
                "store_full", f"the store has reached {name} ({getattr(settings, name):g} MB)"
            )
        with naming_failures(writer.folder):
            free = shutil.disk_usage(writer.folder).free
        if free - size < settings.min_free_mb * MB:
            raise RejectedScanError(
                "disk_full",
                f"the disk is full: {free / MB:,.0f} MB are free, "
                f"min_free_mb is {settings.min_free_mb:g}",
            )

    def close(self) -> None:
        super().close()
        self._resources.close()
