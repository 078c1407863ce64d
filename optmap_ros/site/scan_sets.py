"""Some scans of a site or a visit, less the points that are to be cut out of them."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.point_fields import PointCloud
from optmap_ros.store.catalog import Catalog


@dataclass(frozen=True)
class ScanSet:
    catalog: Catalog  # Under the poses in the site.
    rows: Array
    cut: dict[int, Array] = field(default_factory=dict)  # By row: the indices of those points.

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def positions(self) -> Array:
        return self.catalog.positions[self.rows]

    def only(self, which: Array) -> "ScanSet":
        """What is cut out of the part is cut out of the whole."""
        return ScanSet(self.catalog, self.rows[which], self.cut)

    def near(self, place: Array, metres: float) -> "ScanSet":
        return self.only(np.linalg.norm(self.positions - place, axis=1) < metres)

    def points(self, row: int) -> Array:
        points = self.catalog.points(row)
        return np.delete(points, self.cut[row], axis=0) if len(self.cut.get(row, ())) else points

    def cloud(self, row: int) -> PointCloud:
        """`points`, with their fields."""
        return self.catalog.cloud(row).without(self.cut[row])

    def scans(self) -> Iterator[Array]:
        return map(self.points, self.rows.tolist())
