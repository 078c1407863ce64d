"""The run that a server answers for, kept open while it grows. Any thread may ask for it."""

import threading
from pathlib import Path
from typing import Any

from optmap_ros.core.errors import OptMapError
from optmap_ros.core.settings import ServerSettings
from optmap_ros.distillation.distiller import Distiller
from optmap_ros.nodes.jobs import job_progress
from optmap_ros.places.atlas import Atlas
from optmap_ros.store.index import INDEX_FILE, state_of
from optmap_ros.store.runs import served_run


class ServedRun:
    def __init__(self, root: Path) -> None:
        self.root = root
        self._distiller: Distiller | None = None
        self._atlas: Atlas | None = None
        self._opening = threading.Lock()

    def _folder(self, settings: ServerSettings) -> Path:
        folder = served_run(self.root, settings.run, settings.follow)
        if not (folder / INDEX_FILE).exists():
            raise OptMapError(f"the store is empty: nothing has been recorded in {folder} yet")
        return folder

    def distiller(self, settings: ServerSettings) -> Distiller:
        folder = self._folder(settings)
        with self._opening:
            if self._distiller is None or self._distiller.catalog.sources[0].folder != folder:
                self._distiller = self._atlas = None  # Frees the last run first.
                self._distiller = Distiller.of_run(self.root, folder)
            return self._distiller

    def atlas(self, settings: ServerSettings) -> Atlas:
        catalog, atlas = self.distiller(settings).catalog, self._atlas
        if atlas is None or atlas.folder != catalog.sources[0].folder:
            atlas = self._atlas = Atlas(catalog.refreshed(), job_progress)
        atlas.update()
        return atlas

    def state(self, settings: ServerSettings) -> tuple[Any, ...] | None:
        """What a map depends on, read without loading any scan. None while there is none."""
        state = state_of(folder := self._folder(settings))
        return state and (folder, *state, settings)
