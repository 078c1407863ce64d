"""The finest voxel size at which a cloud fits a number of bytes."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.limits import MIN_VOXEL_SIZE
from optmap_ros.core.point_fields import PointFields
from optmap_ros.core.progress import Progress
from optmap_ros.core.voxel_grid import VoxelGrid
from optmap_ros.distillation.thinning import some_blocks
from optmap_ros.outputs.cloud_files import cloud_sizes
from optmap_ros.outputs.formats import LAS_FORMATS
from optmap_ros.outputs.las import las_sizes
from optmap_ros.outputs.omap import packing
from optmap_ros.outputs.projection import Projection

_TRIES = 12
_SLACK = 0.03  # The share of a budget that may be left unused.
COARSEST = 1e6  # Metres.
_PACKED_SHARE = 0.85  # Of the rough size, on real runs.
_LAZ_BYTES_PER_POINT = 6
_POINTS_TO_PACK = 120_000
SIZE_POWER = 1.5  # Bytes fall about as the voxel size to this power.


@dataclass(frozen=True)
class FileKind:
    """What the size of a map's file depends on, other than its points."""

    format: str
    frame: str
    projection: Projection | None = None
    fields: PointFields = field(default_factory=dict)

    @cached_property
    def _sizes(self) -> tuple[int, int]:
        if self.format not in LAS_FORMATS:
            return cloud_sizes(self.fields, self.frame)
        header, each = las_sizes(self.fields, self.projection)
        return header, each if self.format == "las" else _LAZ_BYTES_PER_POINT + len(self.fields)

    def plain_bytes(self, count: int) -> int:
        """A bound on the size of that many points. For LAZ it is only a guess."""
        return self._sizes[0] + self._sizes[1] * count

    def rough_bytes(self, points: Array, voxel_size: float) -> float:
        if self.format == "omap":
            return _PACKED_SHARE * float(packing.rough_sizes(points, voxel_size)[1][0])
        grid = VoxelGrid(voxel_size)
        grid.add(points)
        return self.plain_bytes(len(grid))

    def bytes_by_doubling(self, points: Array, voxel_size: float) -> list[float]:
        """Roughly, at this voxel size and at each doubling of it, until one voxel is left."""
        voxels, packed = packing.rough_sizes(points, voxel_size)
        if self.format == "omap":
            return list(_PACKED_SHARE * packed)
        return [self.plain_bytes(count) for count in voxels]


def packed_over_rough(points: Array, voxel_size: float) -> float:
    """From packing a sample: about 1 on real runs, and a third where most is flat."""
    sample = some_blocks(points, _POINTS_TO_PACK, 64 * voxel_size)
    voxel_size = finest_allowed(sample, voxel_size)
    packed = packing.pack(sample, voxel_size, np.zeros(3), "")
    return len(packed.data) / FileKind("omap", "").rough_bytes(sample, voxel_size)


def finest_allowed(points: Array, voxel_size: float) -> float:
    return max(voxel_size, MIN_VOXEL_SIZE, packing.finest_voxel_size(points))


def finest_within(
    bytes_at: Callable[[float], float],
    budget: float,
    start: float,
    finest: float,
    slack: float,
    before: tuple[float, float] | None = None,
) -> float:
    """A voxel size that leaves at most `slack` of the budget unused, or the best one tried.

    Bytes follow a power of the voxel size closely, so this takes secant steps between logarithms.
    `before` is a size that has been tried, and its bytes. Where nothing fits, the answer is too
    large for the budget.
    """
    too_fine, fits = 0.0, math.inf
    size, power, tries = max(start, finest), SIZE_POWER, 0
    while size < COARSEST and (tries < _TRIES or fits == math.inf):
        used, tries = bytes_at(size), tries + 1
        if used > budget:
            too_fine = size
        elif used >= (1 - slack) * budget or size == finest:
            return size
        else:
            fits = size
        if before and before[0] != size:
            power = min(max(math.log(before[1] / used) / math.log(size / before[0]), 0.05), 3)
        before = size, used
        step = (used / (budget * (1 - slack / 2))) ** (1 / power)
        size = max(size * min(max(step, 1 / 8), 8), finest)
        if not too_fine < size < fits:
            size = math.sqrt(too_fine * fits)
    return min(fits, COARSEST)


@dataclass(frozen=True)
class Budget:
    """The bytes that a map may take, and the voxel sizes to try first and at the finest."""

    max_bytes: int
    kind: FileKind
    origin: Array
    start: float
    finest: float
    progress: Progress

    def rough_bytes(self, points: Array, voxel_size: float) -> float:
        return self.kind.rough_bytes(points, voxel_size)

    def _reported(self, bytes_at: Callable[[float], float]) -> Callable[[float], float]:
        """Nobody knows how many tries a search will take, so each is a job of its own."""
        return lambda size: sum(
            map(bytes_at, self.progress([size], 1, f"Trying {size:.3g} m voxels"))
        )

    def search(
        self, rough: Callable[[float], float], exact: Callable[[float], float], ratio: float = 1.0
    ) -> float:
        """Exact sizes are costly, so rough ones lead, and one exact size corrects their `ratio`."""
        rough, exact = (cache(self._reported(size_of)) for size_of in (rough, exact))
        aim = self.max_bytes * (1 - _SLACK / 4)
        size = first = finest_within(rough, aim / ratio, self.start, self.finest, _SLACK / 2)
        if not 1 - _SLACK <= exact(first) / self.max_bytes <= 1:
            corrected = aim * rough(first) / exact(first)
            size = finest_within(rough, corrected, first, self.finest, _SLACK / 2)
        before = first, exact(first)
        size = finest_within(exact, self.max_bytes, size, self.finest, _SLACK, before)
        if exact(size) > self.max_bytes:
            raise OptMapError(
                f"max_bytes is {self.max_bytes:,}, but the smallest map takes {exact(size):,}"
            )
        return size

    def pack(self, points: Array, voxel_size: float) -> packing.PackedMap:
        return packing.pack(points, voxel_size, self.origin, self.kind.frame, self.progress)
