"""The answer to a query, and the ways to save it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.files import PathLike, new_file, new_folder, user_path
from optmap_ros.core.georeference import Georeference
from optmap_ros.core.point_fields import PointCloud, PointFields
from optmap_ros.core.progress import Progress, silently
from optmap_ros.core.stamps import SECOND
from optmap_ros.distillation.export import export_store, represented_weights
from optmap_ros.distillation.georeferencing import (
    georeference_of_map,
    on_local_files,
    projection_of,
)
from optmap_ros.distillation.notes import on_packing, on_the_route
from optmap_ros.distillation.query import Query
from optmap_ros.outputs.cloud_files import write_cloud, write_tum
from optmap_ros.outputs.formats import LAS_FORMATS, check_crs_format, format_of, write_points
from optmap_ros.outputs.las import las_notes
from optmap_ros.outputs.nav2 import OccupancyGrid, write_grid
from optmap_ros.outputs.omap.packing import DEFAULT_VOXEL_SIZE, pack
from optmap_ros.outputs.open3d_cloud import open3d_cloud
from optmap_ros.outputs.preview import draw_grid, draw_map
from optmap_ros.outputs.projection import Projection
from optmap_ros.outputs.tiles import write_tiles
from optmap_ros.select.problem import GroundSet
from optmap_ros.select.route import Stretch
from optmap_ros.store.catalog import Catalog


def _add_new(known: list[str], texts: Iterable[str]) -> None:
    known.extend(text for text in texts if text not in known)


@dataclass(frozen=True, eq=False)
class DistilledMap:
    points: Array  # Float32 x y z intensity, relative to `origin`.
    origin: Array  # Zero, unless the coordinates are too large for float32.
    method: str
    value: float  # CEBC, with the default method's weights whichever method chose.
    coverage: float  # The estimated share of the eligible scans' voxels.
    select_ms: float
    load_ms: float
    notes: list[str]
    _catalog: Catalog = field(repr=False)
    _rows: Array = field(repr=False)
    _ground: GroundSet = field(repr=False)
    _poses: Array = field(repr=False)
    _query: Query = field(repr=False)
    _packed: bytes = field(repr=False)
    _distill: Callable[[Query], "DistilledMap"] = field(repr=False)
    _make_points: Callable[[], Array] = field(repr=False)
    _make_grid: Callable[[], OccupancyGrid] = field(repr=False)
    _progress: Progress = field(repr=False, default=silently)
    _stretch: Stretch = field(repr=False, default=Stretch(0.0, np.empty(0, int)))
    # Not `cached_property`, whose one lock before Python 3.12 makes a map wait for another's.
    _made: dict[str, Any] = field(repr=False, default_factory=dict)
    warnings: list[str] = field(default_factory=list, kw_only=True)  # What puts the map in doubt.
    # A row for each point: `rgb` (n x 3 uint8) and `label` (uint32), if the scans have them.
    fields: PointFields = field(default_factory=dict, kw_only=True)

    @property
    def frame(self) -> str:
        return self._catalog.frame

    @property
    def georeference(self) -> Georeference | None:
        """Where on the Earth `frame` is; None for a local map."""
        return georeference_of_map(self._catalog)

    @property
    def stamps_ns(self) -> Array:
        """The chosen scans' stamps, ascending."""
        return self._catalog.stamps[self._rows]

    @property
    def stamps(self) -> list[float]:
        return [stamp / SECOND for stamp in self.stamps_ns.tolist()]

    @property
    def poses(self) -> Array:
        """The chosen scans' 4 x 4 sensor poses in `frame`, not shifted by `origin`."""
        return self._poses

    @property
    def worst_stretch(self) -> float:
        """Metres: the longest stretch of the route that overlaps the map too little to localise."""
        return self._stretch.metres

    @property
    def headline(self) -> str:
        return (
            f"{len(self._rows):,} of {len(self._catalog):,} scans, {len(self.points):,} points, "
            f"coverage {self.coverage:.2f}"
        )

    @property
    def message(self) -> str:
        route = on_the_route(self._catalog.positions, self._stretch)
        return "; ".join(
            [self.headline, route, *self.notes, *(f"warning: {text}" for text in self.warnings)]
        )

    def scans(self) -> Iterator[Array]:
        """Each chosen scan's points in its sensor's frame, in the order of `poses`."""
        return map(self._catalog.points, self._rows)

    def to_open3d(self) -> Any:
        """An open3d.geometry.PointCloud in true coordinates, with the colours if there are any."""
        return open3d_cloud(PointCloud(self.points, self.fields), self.origin)

    def summary(self) -> dict[str, Any]:
        names = (
            "stamps",
            "value",
            "coverage",
            "worst_stretch",
            "select_ms",
            "load_ms",
            "method",
            "frame",
            "message",
            "warnings",
        )
        return {
            "points": len(self.points),
            "origin": self.origin.tolist(),
            "fields": list(self.fields),
            "georeference": self.georeference and self.georeference.to_json(),
            "stores": self._catalog.source_of[self._rows].tolist(),
            **{name: getattr(self, name) for name in names},
        }

    def _within_budget_as(self, format: str) -> "DistilledMap":
        """A budget holds another map in each format, so it is spent anew for another."""
        formats = {"pcd" if name == "ply" else name for name in (format, self._query.format)}
        if not self._query.max_bytes or len(formats) == 1:
            return self
        return self._distill(replace(self._query, format=format))

    def _once(self, name: str, make: Callable[[], Any]) -> Any:
        if name not in self._made:
            self._made[name] = make()
        return self._made[name]

    @property
    def packed(self) -> bytes:
        """The content of a .omap file."""
        return self._once("packed", self._pack)

    def _pack(self) -> bytes:
        voxel_size = self._query.voxel_size or DEFAULT_VOXEL_SIZE
        fitted = self._within_budget_as("omap")._packed
        if fitted:
            return fitted
        points = self.points if len(self.points) else self._make_points()
        return pack(points, voxel_size, self.origin, self.frame, self._progress).data

    def without_points(self) -> "DistilledMap":
        """To be kept for `packed`, which then merges them again, and for `occupancy_grid`."""
        return replace(self, points=np.empty((0, 4), np.float32), fields={}, _made=dict(self._made))

    @property
    def occupancy_grid(self) -> OccupancyGrid:
        return self._once("grid", self._make_grid)

    def save(self, path: PathLike, overwrite: bool = True) -> None:
        """The map as .pcd, .ply, .las, .laz or .omap, or its occupancy grid as .yaml and .pgm."""
        path = user_path(path)
        format, projection = format_of(path), None
        check_crs_format(self._query.crs, format)
        if format == "yaml":
            write_grid(path, self.occupancy_grid, overwrite)
        elif format == "omap":
            packed = self.packed
            with new_file(path, overwrite) as stream:
                stream.write(packed)
            self._note_format(format, {}, None)
        else:
            if format in LAS_FORMATS:
                projection = projection_of(self._catalog, self._query.crs)
            saved = self._within_budget_as(format)
            if saved.georeference != self.georeference:
                raise OptMapError(
                    "the store has been optimised since this map was made; distil anew"
                )
            write_points(path, saved.points, saved.origin, overwrite, saved.fields, projection)
            self._note_format(format, saved.fields, projection)

    def _note_format(self, format: str, fields: PointFields, projection: Projection | None) -> None:
        """What a file of this format holds otherwise than the map does."""
        if format == "omap":
            _add_new(self.notes, on_packing(self._catalog))
        elif format in LAS_FORMATS:
            _add_new(self.notes, [*las_notes(fields, projection), *on_local_files(self._catalog)])

    def save_tiles(self, folder: PathLike, metres: float) -> None:
        """The map as square PCD tiles and their index, in a new folder, for Autoware.

        If they cannot hold true coordinates, `warnings` says so afterwards.
        """
        check_crs_format(self._query.crs, "pcd")
        warnings = write_tiles(
            user_path(folder), self.points, self.origin, metres, self.fields, self.georeference
        )
        _add_new(self.warnings, warnings)
        _add_new(self.notes, on_local_files(self._catalog))

    def save_poses(self, path: PathLike) -> None:
        """The chosen poses as TUM."""
        write_tum(user_path(path), self.stamps_ns, self.poses)

    def save_scans(self, folder: PathLike) -> None:
        """Each chosen scan as a sensor-frame PCD, with poses.txt: a folder that `ingest` reads."""
        with new_folder(user_path(folder)) as unfinished:
            for number, scan in enumerate(map(self._catalog.cloud, self._rows)):
                path = unfinished / f"{number:06d}.pcd"
                write_cloud(path, scan.points, np.zeros(3), fields=scan.fields)
            self.save_poses(unfinished / "poses.txt")

    def export(self, folder: PathLike) -> None:
        """The chosen scans as a store, each with the weight of the scans it stands for."""
        order = np.argsort(self._rows)
        rows = self._rows[order]
        weights = represented_weights(self._catalog, self._ground, rows)
        export_store(
            user_path(folder), self._catalog, rows, self._poses[order], weights, self._progress
        )

    def preview(self, path: PathLike) -> None:
        """A picture from above of the route on the map or, if the format is yaml, on the grid."""
        if self._query.format == "yaml":
            draw_grid(user_path(path), self.occupancy_grid, self.origin)
            return
        positions, source_of = self._catalog.positions - self.origin, self._catalog.source_of
        routes = [positions[source_of == source] for source in np.unique(source_of)]
        chosen, worst = positions[self._rows], (positions[self._stretch.rows], self.worst_stretch)
        draw_map(user_path(path), self.points, routes, chosen, self.origin, self.headline, worst)
