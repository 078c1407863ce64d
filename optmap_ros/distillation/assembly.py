"""Merging stored scans into one cloud."""

import os
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace

import numpy as np
import psutil

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import DamagedScanError, OptMapError
from optmap_ros.core.limits import MAX_MAP_POINTS, MAX_POINTS_READ
from optmap_ros.core.point_fields import PointCloud, PointFields, joined_fields
from optmap_ros.core.progress import Progress, silently
from optmap_ros.core.voxel_fields import CloudGrid
from optmap_ros.store import codec
from optmap_ros.store.catalog import Catalog

THREADS = min(8, os.cpu_count() or 1)
_BATCH_POINTS = 4_000_000
_PEAK_BYTES_PER_POINT = 80  # Publishing makes four copies of a map; voxelising needs as much.
_PEAK_BYTES_PER_FIELD = 30
_FLOAT32_REACH = 16_384.0  # Metres within which float32 rounds by half a millimetre or less.


def origin_for(positions: Array) -> Array:
    """Zero, unless the scans lie too far out for float32: then whole kilometres near them."""
    if np.abs(positions).max() < _FLOAT32_REACH:
        return np.zeros(3)
    return np.round((positions.min(axis=0) + positions.max(axis=0)) / 2, -3) + 0.0


def shifted(poses: Array, origin: Array) -> Array:
    local = poses.copy()
    local[..., :3, 3] -= origin
    return local


def in_box(cloud: Array, box: Sequence[float] | Array | None, origin: Array) -> Array:
    inside = np.ones(len(cloud), bool)
    if box is not None:
        low, high = np.reshape(box, (2, 3)) - origin
        for axis in range(3):
            inside &= (cloud[:, axis] >= low[axis]) & (cloud[:, axis] <= high[axis])
    return inside


def load_scans(
    catalog: Catalog,
    rows: Array,
    origin: Array,
    progress: Progress = silently,
    with_fields: bool = False,
) -> tuple[Array, list[PointFields]]:
    """The scans' points under their poses, decoded straight into place; and each scan's fields."""
    ends = np.cumsum(catalog.counts[rows])
    starts, poses = ends - catalog.counts[rows], shifted(catalog.poses[rows], origin)
    cloud = np.empty((ends[-1], 4), np.float32)
    fields: list[PointFields] = [{}] * len(rows)
    damage: list[DamagedScanError] = []

    def load(share: Array) -> None:
        scratch = np.empty(catalog.locations[rows[share], 2].max(), np.uint8)
        for i in share:
            try:
                block = catalog.block(rows[i], scratch)
                codec.decode_into(block, poses[i], cloud[starts[i] : ends[i]])
                if with_fields:
                    fields[i] = codec.fields_in(block)
            except DamagedScanError as error:
                damage.append(error)

    shares, threads = (
        np.array_split(np.arange(len(rows)), min(len(rows), 16 * THREADS)),
        ThreadPoolExecutor(THREADS),
    )
    try:
        list(progress(threads.map(load, shares), len(shares), "Merging scans"))
    finally:
        threads.shutdown(cancel_futures=True)
    if damage:
        raise DamagedScanError([row for error in damage for row in error.rows], str(damage[0]))
    return cloud, fields


@dataclass(frozen=True)
class Assembler:
    """Makes float32 x y z intensity relative to `origin`."""

    catalog: Catalog
    origin: Array
    voxel_size: float = 0.0
    crop: Sequence[float] | None = None
    max_points: int = MAX_MAP_POINTS
    dropped: Mapping[int, Array] = field(default_factory=dict)  # By row: which points to leave out.
    erased: Array = field(default_factory=lambda: np.empty((0, 6)))  # Boxes, as `crop` is.
    with_fields: bool = False

    @property
    def filters(self) -> bool:
        return bool(self.voxel_size or self.dropped) or self.cuts

    @property
    def field_names(self) -> list[str]:
        return self.catalog.field_names if self.with_fields else []

    @property
    def cuts(self) -> bool:
        return self.crop is not None or len(self.erased) > 0

    def kept(self, cloud: Array) -> Array:
        """Which points, relative to `origin`, are in the crop box and in no erased one."""
        inside = in_box(cloud, self.crop, self.origin)
        for box in self.erased:
            inside &= ~in_box(cloud, box, self.origin)
        return inside

    def assemble(self, rows: Array, progress: Progress = silently) -> Array:
        return self.cloud(rows, progress).points

    def cloud(self, rows: Array, progress: Progress = silently) -> PointCloud:
        each = _PEAK_BYTES_PER_POINT + _PEAK_BYTES_PER_FIELD * len(self.field_names)
        limit = min(self.max_points, psutil.virtual_memory().available // each)
        total = int(self.catalog.counts[rows].sum())
        if not self.filters:
            self._require_within(total, limit)
            points, fields = load_scans(
                self.catalog, rows, self.origin, progress, bool(self.field_names)
            )
            return PointCloud(points, joined_fields(fields, self.catalog.counts[rows].tolist()))
        if total > MAX_POINTS_READ:
            raise OptMapError(
                f"the scans hold {total:,} points, above the limit of {MAX_POINTS_READ:,} "
                "that one map may read; ask for a smaller k"
            )
        grid, parts = CloudGrid(self.voxel_size), []
        for batch in self._parts(rows, progress):
            if self.voxel_size:
                grid.add(batch)
            else:
                parts.append(batch)
            self._require_within(len(grid) + sum(map(len, parts)), limit)
        if self.voxel_size:
            return grid.cloud()
        joined = joined_fields([part.fields for part in parts], list(map(len, parts)))
        return PointCloud(np.concatenate([part.points for part in parts]), joined)

    def batches(self, rows: Array, progress: Progress = silently) -> Iterator[Array]:
        """The points that are kept, a few scans at a time."""
        return (part.points for part in replace(self, with_fields=False)._parts(rows, progress))

    def _parts(self, rows: Array, progress: Progress) -> Iterator[PointCloud]:
        """Scans with fields come one at a time, as they may differ in which they have."""
        batch_of = np.cumsum(self.catalog.counts[rows]) // _BATCH_POINTS
        batches = np.split(rows, np.flatnonzero(np.diff(batch_of)) + 1)
        for batch in progress(batches, len(batches), "Merging scans"):
            points, fields = load_scans(
                self.catalog, batch, self.origin, with_fields=bool(self.field_names)
            )
            if not any(fields):
                yield self._filtered(PointCloud(points), batch)
                continue
            scans = np.split(points, np.cumsum(self.catalog.counts[batch])[:-1])
            for i, scan in enumerate(map(PointCloud, scans, fields)):
                yield self._filtered(scan, batch[i : i + 1])

    def _filtered(self, cloud: PointCloud, rows: Array) -> PointCloud:
        if self.dropped:
            cloud = cloud.compress(self._not_dropped(rows))
        return cloud.compress(self.kept(cloud.points)) if self.cuts else cloud

    def _not_dropped(self, rows: Array) -> Array:
        counts = self.catalog.counts[rows]
        kept = np.ones(counts.sum(), bool)
        for row, start in zip(rows, np.cumsum(counts) - counts, strict=True):
            if row in self.dropped:
                kept[start + self.dropped[row]] = False
        return kept

    def _require_within(self, points: int, limit: int) -> None:
        if points > limit:
            cause = "the limit" if limit == self.max_points else "the free memory's limit"
            raise OptMapError(
                f"the map would hold {points:,} points or more, above {cause} of {limit:,}; "
                f"ask for a smaller k or a voxel size such as {max(0.1, 2 * self.voxel_size):g}"
            )
