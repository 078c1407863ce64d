"""Reading a store's scans for a grid, with the points marked that are to be no obstacles."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.cells import cells_of
from optmap_ros.core.errors import DamagedScanError
from optmap_ros.navigation.scan import Scan
from optmap_ros.store import codec
from optmap_ros.store.catalog import Catalog


@dataclass
class ScanReader:
    catalog: Catalog
    voxel_size: float
    erased: Sequence[Sequence[float]] | Array  # Boxes, in true coordinates.
    dropped: Mapping[int, Array]
    damaged: dict[int, DamagedScanError] = field(default_factory=dict)

    def read(self, rows: Array, origin: Array) -> tuple[Array, list[Scan]]:
        """The rows that are not damaged, and their scans."""
        scans = {}
        for row in rows.tolist():
            try:
                scans[row] = self._scan(row, origin)
            except DamagedScanError as damage:
                self.damaged[row] = damage
        return np.array(list(scans), int), list(scans.values())

    def _scan(self, row: int, origin: Array) -> Scan:
        pose = self.catalog.poses[row].copy()
        pose[:3, 3] -= origin
        points = np.empty((self.catalog.counts[row], 4), np.float32)
        codec.decode_into(self.catalog.block(row), pose, points)
        points[:, 3] = 0
        if row in self.dropped:
            points[self.dropped[row], 3] = 1
        # One real point of each voxel, since a mean would lie on no ray.
        voxels, count = cells_of(points, self.voxel_size, 0.0)
        kept = np.empty(count, np.intp)
        kept[voxels] = np.arange(len(points))
        points = points.take(kept, axis=0)
        for box in self.erased:
            low, high = np.reshape(box, (2, 3)) - origin
            points[((points[:, :3] >= low) & (points[:, :3] <= high)).all(axis=1), 3] = 1
        return Scan.of(points, pose)
