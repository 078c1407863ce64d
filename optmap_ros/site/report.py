"""What a merge did."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from optmap_ros.changes.report import ChangedObject
from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.files import PathLike, user_path
from optmap_ros.core.sampling import spread
from optmap_ros.distillation.assembly import Assembler, origin_for
from optmap_ros.outputs.change_preview import draw_changes
from optmap_ros.store.catalog import Catalog

_DRAWN_SCANS, _DRAWN_VOXEL = 600, 0.1


@dataclass(frozen=True, eq=False)
class Merge:
    headline: str
    scans: int  # That the site now holds.
    bytes: int  # On disk, without what an undo needs.
    merge_ms: float
    _site: Path = field(repr=False)
    visits: list[str] = field(default_factory=list)  # Those that were merged.
    ground_added: float = 0.0  # Square metres.
    appeared: list[ChangedObject] = field(default_factory=list)  # In the site's true coordinates.
    disappeared: list[ChangedObject] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    _routes: list[Array] = field(default_factory=list, repr=False)

    @property
    def message(self) -> str:
        return "; ".join([self.headline, *self.notes, *(f"warning: {w}" for w in self.warnings)])

    def summary(self) -> dict[str, Any]:
        names = ("visits", "scans", "bytes", "ground_added", "merge_ms", "message", "warnings")
        objects = {
            kind: [each.summary() for each in getattr(self, kind)]
            for kind in ("appeared", "disappeared")
        }
        return {**{name: getattr(self, name) for name in names}, **objects}

    def preview(self, path: PathLike) -> None:
        """The site from above with the visits' routes, and the largest changes from close by."""
        if not len(catalog := Catalog([self._site])):
            raise OptMapError(f"there is nothing to draw: {self._site} holds no scans")
        origin = origin_for(catalog.positions)
        rows = spread(np.arange(len(catalog)), _DRAWN_SCANS)
        points = Assembler(catalog, origin, _DRAWN_VOXEL).assemble(rows)
        objects = (
            [each.xyz - origin for each in kind] for kind in (self.appeared, self.disappeared)
        )
        routes = [route - origin for route in self._routes]
        draw_changes(user_path(path), points, next(objects), next(objects), origin, routes)
