"""A voxel filter for points with fields: the mean colour, and the commonest label."""

import numpy as np

from optmap_ros.core.arrays import Array, Column
from optmap_ros.core.compiled import njit
from optmap_ros.core.point_fields import PointCloud, blank_fields
from optmap_ros.core.voxel_grid import VoxelGrid

_LOW_32 = 2**32 - 1
_COUNTED_AT_ONCE = 2_000_000  # Votes.


@njit(cache=True, nogil=True)
def _add_colours(voxels: Array, colours: Array, sums: Array) -> None:
    for i in range(len(voxels)):
        for channel in range(3):
            sums[voxels[i], channel] += colours[i, channel]
        sums[voxels[i], 3] += 1


def _starts(ascending: Array) -> Array:
    return np.flatnonzero(np.diff(ascending, prepend=-1))


class _Votes:
    """How often each label fell in each voxel, by the key voxel << 32 | label."""

    def __init__(self) -> None:
        self._keys, self._counts = np.empty(0, np.int64), np.empty(0, np.int64)
        self._uncounted = Column(np.int64)

    def add(self, voxels: Array, labels: Array) -> None:
        self._uncounted.extend(voxels.astype(np.int64) << 32 | labels)
        if len(self._uncounted) > max(_COUNTED_AT_ONCE, len(self._keys)):
            self._count()

    def _count(self) -> None:
        keys, counts = np.unique(self._uncounted.values, return_counts=True)
        keys, counts = np.r_[self._keys, keys], np.r_[self._counts, counts]
        order = np.argsort(keys, kind="stable")
        starts = _starts(keys[order])
        self._keys, self._counts = keys[order[starts]], np.add.reduceat(counts[order], starts)
        self._uncounted = Column(np.int64)

    def winners(self) -> tuple[Array, Array]:
        """The voxels that have a label, and the commonest of each. The lowest wins a tie."""
        self._count()
        starts = _starts(self._keys >> 32)
        best = np.maximum.reduceat(self._counts << 32 | ~self._keys & _LOW_32, starts)
        return self._keys[starts] >> 32, ~best & _LOW_32


class CloudGrid:
    """A point that lacks a field has no say in its voxel's."""

    def __init__(self, size: float) -> None:
        self._grid, self._names = VoxelGrid(size), set[str]()
        self._colours, self._votes = Column(np.int64, 4), _Votes()  # Red, green, blue and count.

    def __len__(self) -> int:
        return len(self._grid)

    def add(self, cloud: PointCloud) -> None:
        voxels = np.empty(len(cloud), np.int32)
        self._grid.add(cloud.points, voxels if cloud.fields else None)
        self._names.update(cloud.fields)
        if "rgb" in cloud.fields:
            self._colours.extend(np.zeros((len(self) - len(self._colours), 4), np.int64))
            _add_colours(voxels, np.ascontiguousarray(cloud.fields["rgb"]), self._colours.values)
        if "label" in cloud.fields:
            self._votes.add(voxels, cloud.fields["label"])

    def cloud(self) -> PointCloud:
        fields = blank_fields(self._names, len(self))
        if "rgb" in fields:
            sums, counts = np.split(self._colours.values, [3], axis=1)
            fields["rgb"][: len(sums)] = (sums + counts // 2) // np.maximum(counts, 1)
        if "label" in fields:
            voxels, labels = self._votes.winners()
            fields["label"][voxels] = labels
        return PointCloud(self._grid.points(), fields)
