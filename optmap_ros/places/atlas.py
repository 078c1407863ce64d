"""A store's trusted scans, to be looked up by their looks or by their place."""

from functools import cache, cached_property
from typing import TYPE_CHECKING

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.descriptors import directions, spreads
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.geometry import transform
from optmap_ros.core.progress import Progress, silently
from optmap_ros.descriptor.weights import included_weights
from optmap_ros.matching.view import View
from optmap_ros.places.verification import Place
from optmap_ros.places.views import Views
from optmap_ros.select.spacing import evenly_spaced, metres_moved
from optmap_ros.store.catalog import Catalog

if TYPE_CHECKING:
    from optmap_ros.descriptor.describer import Describer

_SURROUNDING = 5  # Scans.
_SURVEYED = 12  # Places.
_STOREY = np.array([1.0, 1.0, 3.0])  # The floor above is near, and yet another place.


@cache
def describer() -> "Describer":
    from optmap_ros.descriptor.describer import Describer

    return Describer()


def apart(places: Array, metres: float, count: int) -> list[int]:
    """The first few that are not near an earlier one."""
    chosen, is_free = list[int](), np.ones(len(places), bool)
    while len(chosen) < count and is_free.any():
        chosen.append(int(is_free.argmax()))
        is_free &= np.linalg.norm(places - places[chosen[-1]], axis=1) > metres
    return chosen


def _lowest(values: Array, count: int) -> Array:
    some = np.argpartition(values, min(count, len(values)) - 1)[:count]
    return some[np.argsort(values[some], kind="stable")]


class Atlas:
    """Of one store's catalog, as of the last `update`."""

    def __init__(self, catalog: Catalog, progress: Progress = silently) -> None:
        self.catalog, self.folder, self._progress = catalog, catalog.sources[0].folder, progress
        self._views = Views()
        self._described_anew: dict[bytes, Array] = {}
        self._surveyed_of = 0  # Scans, when `usual_conflict` was last dropped.
        self.update()

    def update(self) -> None:
        catalog = self.catalog = self.catalog.refreshed()
        if not len(catalog):
            raise OptMapError(f"the store is empty: {self.folder} holds no scans yet")
        self.rows = np.flatnonzero(~catalog.suspect | catalog.suspect.all())
        vars(self).pop("_described", None)
        if len(catalog) > 2 * self._surveyed_of:
            vars(self).pop("usual_conflict", None)
            self._surveyed_of = len(catalog)
        # A row for each axis, as those are quick to search.
        self._places = np.ascontiguousarray((catalog.positions[self.rows] * _STOREY).T)

    @property
    def warnings(self) -> list[str]:
        is_suspect = self.catalog.suspect.all()
        return [f"every scan of {self.folder} is suspect; see `optmap check`"] * int(is_suspect)

    @cached_property
    def _described(self) -> tuple[Array, Array, Array]:
        """Rows, a table of descriptors, and each row's place in it."""
        catalog = self.catalog
        if catalog.weights_identity == next(iter(included_weights())):
            return self.rows, catalog.descriptors, self.rows
        # Other weights know places less well, or are not at hand. A scan a metre is enough.
        metres = np.cumsum(metres_moved(catalog.positions[self.rows])) // 1
        rows = self.rows[(np.diff(metres, prepend=-1) > 0) | catalog.reduced[self.rows]]
        known = self._described_anew
        for row in self._progress(rows, len(rows), "Describing"):
            if self._key(row) not in known and (view := self.view(row)):
                known[self._key(row)] = describer().describe(view.thinned)
        rows = rows[[self._key(row) in known for row in rows]]
        if not len(rows):
            raise OptMapError(f"every scan of {self.folder} is damaged")
        return rows, np.array([known[self._key(row)] for row in rows]), np.arange(len(rows))

    def _key(self, row: int) -> bytes:
        return self.catalog.locations[row].tobytes()

    def view(self, row: int) -> View | None:
        """None if the scan is damaged."""
        return self._views.get(self._key(row), lambda: self.catalog.points(row))

    def _along_route(self, rows: Array, count: int) -> Array:
        steps = np.minimum(metres_moved(self.catalog.positions[rows]), 10.0) + 0.01
        return evenly_spaced(steps, min(count, len(rows)))

    def spread(self, count: int) -> Array:
        """At most so many rows from all over the run."""
        return self.rows[self._along_route(self.rows, count)]

    def described(self, count: int) -> tuple[Array, Array]:
        """The same, and their descriptors' directions."""
        rows, table, places = self._described
        chosen = self._along_route(rows, count)
        return rows[chosen], directions(table[places[chosen]])

    def outline(self, rows: Array) -> Array:
        """The upright points of some scans, in the store's frame."""
        views = ((self.view(row), self.catalog.poses[row]) for row in rows)
        clouds = [transform(pose, view.points[view.upright]) for view, pose in views if view]
        return np.concatenate([np.empty((0, 3)), *clouds])

    def alike(self, view: View, count: int) -> Array:
        """The rows that look most like a view, each of another place."""
        rows, table, places = self._described
        # By direction alone, as the spread changes with the sensor.
        direction = directions(describer().describe(view.thinned))
        # Not a matrix product, whose threads would cost more than they save.
        likeness = np.einsum("ij,j->i", table[:, :-1], direction) / spreads(table)
        rows = rows[_lowest(-likeness[places], 4000)]
        return rows[apart(self.catalog.positions[rows] * _STOREY, 4 * view.cell, count)]

    @cached_property
    def _gaze(self) -> Array:
        gazes = [view.gaze for row in self.spread(5) if (view := self.view(row))]
        return np.median(gazes or [np.zeros(3)], axis=0)

    @cached_property
    def usual_conflict(self) -> float:
        """That of the store's neighbouring scans, at a typical place."""
        views = ((self.view(row), self.catalog.poses[row]) for row in self.spread(_SURVEYED))
        places = (self.around(view, pose) for view, pose in views if view and not view.is_bare)
        return float(np.median([place.own_conflict() for place in places if place] or [0]))

    def rows_around(self, view: View, pose: Array) -> Array:
        """The scans that saw most of what a view sees from a pose."""
        offsets = self._places - (pose[:3, 3] * _STOREY)[:, None]
        nearest = _lowest(np.einsum("ij,ij->j", offsets, offsets), 2000)
        rows = self.rows[nearest]
        turned = self.catalog.poses[rows, :3, :3] @ self._gaze - pose[:3, :3] @ view.gaze
        places = np.column_stack([offsets.T[nearest], view.reach * turned])
        order = np.argsort(np.linalg.norm(places, axis=1), kind="stable")
        return rows[order[apart(places[order], view.reach / 10, _SURROUNDING)]]

    def around(self, view: View, pose: Array) -> Place | None:
        rows = self.rows_around(view, pose)
        scans = [(seen, self.catalog.poses[row]) for row in rows if (seen := self.view(row))]
        return Place(scans, view.tolerance) if scans else None
