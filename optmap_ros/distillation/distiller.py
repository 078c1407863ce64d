"""The use case 'distil a query', shared by the server, the CLI and the library."""

import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from optmap_ros.core.arrays import Array
from optmap_ros.core.compiled import clock
from optmap_ros.core.errors import DamagedScanError, OptMapError
from optmap_ros.core.files import PathLike, user_path
from optmap_ros.core.limits import MAX_MAP_POINTS
from optmap_ros.core.point_fields import PointCloud
from optmap_ros.core.progress import Progress, silently
from optmap_ros.distillation import notes
from optmap_ros.distillation.assembly import Assembler, origin_for
from optmap_ros.distillation.choice import choose
from optmap_ros.distillation.distilled_map import DistilledMap
from optmap_ros.distillation.eligibility import eligible_rows
from optmap_ros.distillation.export import has_mixed_weights
from optmap_ros.distillation.fitting import Fitted, ahead_of_fit, fit, may_prune
from optmap_ros.distillation.georeferencing import on_georeferences, projection_of
from optmap_ros.distillation.merging import Merged, merge
from optmap_ros.distillation.occupancy import occupancy_grid
from optmap_ros.distillation.placement import Transform, on_stores_apart, place_stores
from optmap_ros.distillation.query import Query
from optmap_ros.outputs.formats import LAS_FORMATS
from optmap_ros.store.catalog import Catalog
from optmap_ros.store.loop_closure import georeference_of
from optmap_ros.store.runs import named_run, run_note

Stores = PathLike | Sequence[PathLike]
_TRIES_BEFORE_CHECKING_ALL = 3


class Distiller:
    """Keeps stores open between queries, and follows them while they are written.

    `transforms` gives each store's 4 x 4 pose in the shared frame, None if it is in it, or "auto"
    to find it from the places that the stores share.
    `run` chooses among the runs of a folder: from 1, or back from -1.
    """

    def __init__(
        self,
        stores: Stores,
        transforms: Sequence[Transform] = (),
        run: int = 0,
        progress: Progress = silently,
    ) -> None:
        names = [stores] if isinstance(stores, str | os.PathLike) else stores
        self._roots = [user_path(name) for name in names]
        folders = [named_run(root, run) for root in self._roots]
        if not folders or len(transforms) not in (0, len(folders)):
            raise OptMapError(f"{len(transforms)} transforms do not fit {len(folders)} stores")
        self._transforms = transforms
        self._open(folders, progress)

    def _open(self, folders: list[Path], progress: Progress = silently) -> None:
        placements, self._links = place_stores(folders, self._transforms, progress)
        self.catalog = Catalog(folders, placements)
        self._places = [georeference_of(source.meta) for source in self.catalog.sources]

    @property
    def run_notes(self) -> list[str]:
        """Which run each store is, of a folder with several."""
        pairs = zip(self._roots, self.catalog.sources, strict=True)
        return [note for root, source in pairs for note in run_note(root, source.folder)]

    @classmethod
    def of_run(cls, root: Path, folder: Path) -> "Distiller":
        distiller = cls(folder)
        distiller._roots = [root]
        return distiller

    def refreshed(self) -> Catalog:
        """The stores as they now are. A query keeps to this one, whatever other threads do."""
        catalog = self.catalog = self.catalog.refreshed()
        places = [georeference_of(source.meta) for source in catalog.sources]
        if len(places) > 1 and places != self._places:  # They may have been placed by the old ones.
            self._open([source.folder for source in catalog.sources])
            return self.catalog
        return catalog

    def moved(self, transform: Array) -> "Distiller":
        """Its one store in another frame."""
        moved = Distiller(self.catalog.sources[0].folder, [transform])
        moved._roots = self._roots
        return moved

    def distill(
        self, query: Query, max_points: int = MAX_MAP_POINTS, progress: Progress = silently
    ) -> DistilledMap:
        started = clock()
        catalog = self.refreshed()
        if len(catalog.sources) > 1 and not has_mixed_weights(catalog):
            _ = catalog.weights_identity
        tries = 0
        while True:
            try:
                return self._answer(catalog, query, max_points, progress, started)
            except DamagedScanError as damage:
                if catalog.is_outdated():  # The recorder may have given those points up.
                    catalog = self.refreshed()
                    continue
                catalog.damaged.update(damage.rows)
                tries += 1
                if tries == _TRIES_BEFORE_CHECKING_ALL:
                    _find_damage(catalog, eligible_rows(catalog, query), progress)

    def _answer(
        self, catalog: Catalog, query: Query, max_points: int, progress: Progress, started: float
    ) -> DistilledMap:
        rows = eligible_rows(catalog, query)
        origin = origin_for(catalog.trusted_positions)
        # Before the work, which a crs that cannot be met would waste.
        is_las = query.format in LAS_FORMATS
        projection = projection_of(catalog, query.crs) if is_las or query.crs else None
        assembler = Assembler(
            catalog,
            origin,
            query.voxel_size,
            query.crop,
            max_points,
            erased=query.erased_boxes,
            with_fields=not (query.max_bytes and query.format == "omap"),
        )
        choice = choose(assembler, rows, query, progress)
        chosen_at = clock()
        merger = ahead_of_fit(assembler, query, choice)

        def make(cloud: Array | None = None) -> tuple[Merged, Fitted]:
            if cloud is None or may_prune(assembler, choice):
                merged = merge(merger, choice.rows, query, progress)
            else:
                merged = Merged(PointCloud(cloud), catalog.poses[choice.rows], [])
            return merged, fit(merged.cloud, assembler, query, choice, projection, progress)

        merged, fitted = make(choice.cloud)
        choice = choice._replace(cloud=None)  # The map keeps `make`, and so `choice`.
        result = DistilledMap(
            points=fitted.cloud.points,
            fields=fitted.cloud.fields,
            origin=origin,
            method=choice.method,
            value=choice.value,
            coverage=choice.coverage,
            select_ms=1000 * (chosen_at - started),
            load_ms=1000 * (clock() - chosen_at),
            notes=[
                *notes.on_the_query(query, len(rows), choice),
                *notes.on_the_stores(catalog, origin),
                *notes.on_fields(catalog, choice.rows, list(fitted.cloud.fields)),
                *self.run_notes,
                *(link.headline for link in self._links),
                *merged.notes,
                *fitted.notes,
            ],
            warnings=[
                *(text for link in self._links for text in link.warnings),
                *on_stores_apart(catalog, origin),
                *on_georeferences(catalog),
                *notes.on_suspects(catalog, query, rows, choice.rows),
            ],
            _catalog=catalog,
            _rows=choice.rows,
            _ground=choice.ground,
            _poses=merged.poses,
            _query=query,
            _packed=fitted.packed,
            _distill=partial(self.distill, max_points=max_points, progress=progress),
            _make_points=lambda: make()[1].cloud.points,
            _make_grid=partial(occupancy_grid, assembler, rows, query, progress),
            _progress=progress,
            _stretch=choice.worst_stretch,
        )
        result._note_format(query.format, result.fields, projection)
        return result


def _find_damage(catalog: Catalog, rows: Array, progress: Progress) -> None:
    for row in progress(rows, len(rows), "Looking for damage"):
        try:
            catalog.block(row)
        except DamagedScanError as damage:
            catalog.damaged.update(damage.rows)


def distill(
    stores: Stores,
    k: int = 0,
    *,
    transforms: Sequence[Transform] = (),
    progress: Progress = silently,
    run: int = 0,
    **options: Any,
) -> DistilledMap:
    """Distil one or more stores once. `options` are the fields of `Query`."""
    query = Query(k=k, **options)
    return Distiller(stores, transforms, run, progress).distill(query, progress=progress)
