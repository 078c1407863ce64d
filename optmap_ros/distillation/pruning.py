"""Leaving out the voxels of a packed map that are not worth their bits.

A map's error is a mean distance over the surface plus one over the map's points. So a voxel is
worth the distance that it saves its wards, the bits of surface to which it is the nearest, and
more if its centre is unusually near a real point.
"""

from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.cells import cells_of
from optmap_ros.core.compiled import njit
from optmap_ros.core.progress import Progress, silently

PATCH = 0.1  # Metres. Each patch of surface counts once, however many points fell on it.
_NEIGHBOURS, _CHUNK, _SWEEPS, _MOST_RIVALS = 8, 1 << 18, 8, 32
_FEW_GONE = 0.85  # After a round that leaves a smaller share, neighbours are sought anew.
# A voxel's row: its centre, and how far that is from its nearest point. Then, of the surface in
# it: its share of the whole, its mean from the centre, and its variance. The unit is the voxel.
_GAP, _SHARE, _MEAN, _VARIANCE = 3, 4, 5, 8


class _Wards(NamedTuple):
    """A linked list for each voxel. One that is left out has none: its first is -1."""

    first: Array
    following: Array


@njit(cache=True, nogil=True)
def _voxels(points: Array, shares: Array, size: float, corner: Array) -> Array:
    cells, count = cells_of(points, size, 0.0)
    voxels = np.zeros((count, 9), np.float32)
    for i in range(len(points)):
        voxel, square = voxels[cells[i]], 0.0
        for axis in range(3):
            centre = np.floor(points[i, axis] / size) + 0.5
            voxel[axis] = centre - corner[axis]
            offset = points[i, axis] / size - centre
            voxel[_MEAN + axis] += shares[i] * offset
            square += offset**2
        voxel[_GAP] = min(voxel[_GAP], square**0.5) if voxel[_SHARE] else square**0.5
        voxel[_SHARE] += shares[i]
        voxel[_VARIANCE] += shares[i] * square
    for voxel in voxels:
        voxel[_VARIANCE] /= voxel[_SHARE]
        for axis in range(3):
            voxel[_MEAN + axis] /= voxel[_SHARE]
            voxel[_VARIANCE] = max(voxel[_VARIANCE] - voxel[_MEAN + axis] ** 2, 0)
    return voxels


@njit(cache=True, nogil=True, inline="always")
def _distance(voxels: Array, ward: int, centre: int) -> float:
    square = voxels[ward, _VARIANCE]
    for axis in range(3):
        offset = voxels[ward, _MEAN + axis] + (voxels[ward, axis] - voxels[centre, axis])
        square += offset * offset
    return np.sqrt(square)


@njit(cache=True, nogil=True, inline="always")
def _heir(voxels: Array, first: Array, ward: int, others: Array) -> tuple[int, float]:
    heir, least = -1, np.inf
    for other in others:
        if first[other] >= 0:
            distance = _distance(voxels, ward, other)
            if distance < least:
                heir, least = other, distance
    return heir, least


@njit(cache=True, nogil=True)
def _sweep(voxels: Array, wards: _Wards, kept: Array, neighbours: Array, price: float) -> None:
    """Leave out each voxel that is worth less than the price. Its neighbours take its wards."""
    first, following = wards
    count = gaps = 0.0
    for voxel in kept:
        if first[voxel] >= 0:
            count, gaps = count + 1, gaps + voxels[voxel, _GAP]
    for place, voxel in enumerate(kept):
        ward, worth = first[voxel], gaps / count - voxels[voxel, _GAP]
        while ward >= 0 and worth < price:
            farther = _heir(voxels, first, ward, neighbours[place])[1]
            worth += count * voxels[ward, _SHARE] * (farther - _distance(voxels, ward, voxel))
            ward = following[ward]
        if first[voxel] >= 0 and worth < price:
            ward, first[voxel] = first[voxel], -1
            count, gaps = count - 1, gaps - voxels[voxel, _GAP]
            while ward >= 0:
                heir, later = _heir(voxels, first, ward, neighbours[place])[0], following[ward]
                following[ward], first[heir] = first[heir], ward
                ward = later


@njit(cache=True, nogil=True)
def _recentre(voxels: Array, wards: _Wards, kept: Array) -> None:
    """Each voxel gives way to one of its wards, if that serves them better."""
    first, following = wards
    for voxel in kept:
        best, least, rival, tried = voxel, np.inf, voxel, 0
        head = waiting = first[voxel]
        while rival >= 0 and tried < _MOST_RIVALS:
            if not tried or first[rival] < 0:
                cost, ward = np.float64(voxels[rival, _GAP]), head
                while ward >= 0 and cost < least:
                    cost += len(kept) * voxels[ward, _SHARE] * _distance(voxels, ward, rival)
                    ward = following[ward]
                if cost < least:
                    best, least = rival, cost
            rival, waiting, tried = waiting, following[waiting] if waiting >= 0 else -1, tried + 1
        first[voxel] = -1
        first[best] = head


def _with_neighbours(voxels: Array, kept: Array, progress: Progress) -> tuple[Array, Array]:
    """Those voxels, in an order that keeps near ones together, and each one's nearest."""
    from scipy.spatial import cKDTree

    tree = cKDTree(voxels[kept, :3], balanced_tree=False, compact_nodes=False)
    nearest = np.empty((len(kept), _NEIGHBOURS), np.int32)
    starts = range(0, len(kept), _CHUNK)
    for start in progress(starts, len(starts), "Finding neighbours"):
        centres = tree.data[tree.indices[start : start + _CHUNK]]
        found = tree.query(centres, _NEIGHBOURS + 1, workers=-1)[1]
        nearest[start : start + _CHUNK] = kept[found[:, 1:]]
    return kept[tree.indices], nearest


def price_of_a_voxel(bits: float) -> float:
    """The error, in voxel sizes, that its bits would save if spent on finer voxels instead.

    `bits` is what one takes before pruning. The line is fitted to real runs.
    """
    return max(0.26 * (bits - 1.6), 0.2)


class Patches:
    """A cloud that can do without some voxels, to pay for finer ones."""

    def __init__(self, points: Array, progress: Progress = silently) -> None:
        self._progress = progress
        points = np.ascontiguousarray(points, np.float32)
        # In this order, voxels that are near each other are near in memory too.
        order = np.argsort(cells_of(points, 8 * PATCH, 0.0)[0], kind="stable")
        self._points = points.take(order, axis=0)
        self._patches, count = cells_of(self._points, PATCH, 0.0)
        self._shares = (1 / (count * np.bincount(self._patches))).astype("f4")[self._patches]

    def __len__(self) -> int:
        return len(self._points)

    def pruned(self, voxel_size: float, price: float) -> Array:
        """The centres of the voxels that stay."""
        # Counted from the origin, fine voxels far out would be beyond float32.
        corner = np.floor(self._points[0, :3].astype(np.float64) / voxel_size)
        voxels, before = _voxels(self._points, self._shares, voxel_size, corner), np.inf
        kept = np.arange(len(voxels))
        wards = _Wards(kept.copy(), np.full(len(voxels), -1))
        while _NEIGHBOURS < len(kept) < _FEW_GONE * before:
            kept, neighbours = _with_neighbours(voxels, kept, self._progress)
            prices = np.linspace(0, price, _SWEEPS)  # The least worthy go first.
            for rising in self._progress(prices, _SWEEPS, "Thinning crowded places"):
                _sweep(voxels, wards, kept, neighbours, rising)
            _recentre(voxels, wards, np.flatnonzero(wards.first >= 0))
            kept, before = np.flatnonzero(wards.first >= 0), len(kept)
        return (voxels[kept, :3] + corner) * voxel_size

    def one_of_each(self, rng: np.random.Generator) -> Array:
        order = rng.permutation(len(self._points))
        return self._points[order[np.unique(self._patches[order], return_index=True)[1]]]
