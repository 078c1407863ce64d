"""The run that a server answers for, kept open while it grows."""

from pathlib import Path
from typing import Any

from optmap_ros.core.errors import OptMapError
from optmap_ros.core.settings import ServerSettings
from optmap_ros.distillation.distiller import Distiller
from optmap_ros.places.atlas import Atlas
from optmap_ros.store.index import INDEX_FILE, read_meta, snapshot
from optmap_ros.store.runs import served_run


class ServedRun:
    def __init__(self, root: Path) -> None:
        self.root = root
        self._distiller: Distiller | None = None
        self._atlas: Atlas | None = None

    def _folder(self, settings: ServerSettings) -> Path:
        folder = served_run(self.root, settings.run, settings.follow)
        if not (folder / INDEX_FILE).exists():
            raise OptMapError(f"the store is empty: nothing has been recorded in {folder} yet")
        return folder

    def distiller(self, settings: ServerSettings) -> Distiller:
        folder = self._folder(settings)
        if self._distiller is None or self._distiller.catalog.sources[0].folder != folder:
            self._distiller = self._atlas = None  # Frees the last run first.
            self._distiller = Distiller.of_run(self.root, folder)
        return self._distiller

    def atlas(self, settings: ServerSettings) -> Atlas:
        catalog = self.distiller(settings).catalog
        self._atlas = self._atlas or Atlas(catalog)
        self._atlas.update()
        return self._atlas

    def state(self, settings: ServerSettings) -> tuple[Any, ...] | None:
        """What a map depends on, read without loading any scan. None while there is none."""
        with snapshot(folder := self._folder(settings)) as index:
            (newest,), meta = (
                index.execute("SELECT max(id) FROM scans").fetchone(),
                read_meta(index),
            )
        return newest and (folder, newest, meta["revision"], meta.get("doubts"), settings)
