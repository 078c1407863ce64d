"""A consistent sample of the world voxels that each scan occupies.

Every voxel has a 32-bit hash and a scan keeps its lowest ones. Any two scans therefore agree on
which voxels are sampled, up to the lower of their ceilings.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array, Column
from optmap_ros.core.compiled import njit
from optmap_ros.core.overlap import VOXEL_SIZE

SAMPLES_PER_SCAN = 2048
HASH_RANGE = 2**32
# Steps of a low-discrepancy lattice: samples spread over a surface more evenly than random ones.
_STEP_X, _STEP_Y, _STEP_Z = 0xD1B54A33, 0xABC98389, 0x8CB92BA7
# The three shortest moves, in voxels, that leave a hash as it is. They span all such moves.
_PERIODS = np.array([[-849, -1009, 132], [961, -285, 926], [1074, -1745, -1435]])
# How much of each period, in 2**-32, lies between voxels whose hashes differ by 1.
_PHASES = np.rint(np.linalg.inv(_PERIODS)[0] * HASH_RANGE).astype(np.int64)
_PHASES = _PHASES * pow(_STEP_X, -1, HASH_RANGE) % HASH_RANGE
_SCATTER = 0x9E3779B1
# The hashes that a query may cut the samples at, eight to each doubling. Every scan's place for
# each is looked up once, as searching at query time would miss the cache at every step.
_BOUNDS = np.append(0, 2 ** np.linspace(14, 32, 18 * 8 + 1)).round().astype(np.int64)
_COLUMNS = ("ids", "starts", "ceilings", "voxels", "hash_of_id")


def rounded_bound(bound: float) -> int:
    """The nearest hash to cut at that is not above `bound`, or the lowest above 0."""
    return int(_BOUNDS[max(1, int(np.searchsorted(_BOUNDS, bound, side="right")) - 1)])


class VoxelSample(NamedTuple):
    voxels: int  # How many the scan occupies in all.
    hashes: Array  # The lowest of them, ascending.


@njit(cache=True, nogil=True)
def _voxel_hashes(points: Array, to_grid: Array) -> Array:
    """Every occupied voxel's hash. A small cache drops most repeats before the sort."""
    (r00, r01, r02, tx), (r10, r11, r12, ty), (r20, r21, r22, tz) = to_grid[:3]
    hashes = np.empty(len(points) // 4, np.uint32)
    for i in range(len(hashes)):  # Flat, and apart from the cache, so that it is vectorised.
        x, y, z = points[4 * i], points[4 * i + 1], points[4 * i + 2]
        hashes[i] = (
            np.int32(np.floor(r00 * x + r01 * y + r02 * z + tx)) * _STEP_X
            + np.int32(np.floor(r10 * x + r11 * y + r12 * z + ty)) * _STEP_Y
            + np.int32(np.floor(r20 * x + r21 * y + r22 * z + tz)) * _STEP_Z
        )
    recent, fresh, count = np.full(4096, -1, np.int64), np.empty_like(hashes), 0
    for key in hashes:
        if recent[key >> 20] != key:
            recent[key >> 20] = fresh[count] = key
            count += 1
    return fresh[:count]


def sample_voxels(points: Array, pose: Array) -> VoxelSample:
    """Of n x 4 points."""
    to_grid = np.ascontiguousarray(pose / VOXEL_SIZE)
    to_grid[:3, 3] += 1e-7  # A point on a voxel's face must not depend on the pose's last bit.
    hashes = np.sort(_voxel_hashes(points.ravel(), to_grid))
    distinct = hashes[np.append(True, hashes[1:] != hashes[:-1])]
    return VoxelSample(len(distinct), distinct[:SAMPLES_PER_SCAN])


def voxel_offsets(hashes: Array, positions: Array) -> Array:
    """The x, y and z, in voxels, of a row of hashes from each position's voxel. True to 300 m."""
    own = np.floor(positions / VOXEL_SIZE).astype(np.int64) @ [_STEP_X, _STEP_Y, _STEP_Z]
    phases = _PHASES.astype(np.uint32)[:, None, None] * (hashes - own[:, None].astype(np.uint32))
    periods = (_PERIODS / HASH_RANGE).astype(np.float32)
    return np.einsum("pa,pij->aij", periods, phases.view(np.int32).astype(np.float32), order="C")


@njit(cache=True, nogil=True)
def _intern(hashes: Array, slots: Array, known: int) -> tuple[Array, Array]:
    """The id of each hash, and the hashes that are new. A slot holds id << 32 | hash."""
    ids, new = np.empty(len(hashes), np.uint32), np.empty(len(hashes), np.uint32)
    count = 0
    for i in range(len(hashes)):
        key = np.int64(hashes[i])
        slot = (((key * _SCATTER) & (HASH_RANGE - 1)) * len(slots)) >> 32
        while slots[slot] >= 0 and slots[slot] & (HASH_RANGE - 1) != key:
            slot = (slot + 1) & (len(slots) - 1)
        if slots[slot] < 0:
            slots[slot] = (known + count) << 32 | key
            new[count] = key
            count += 1
        ids[i] = slots[slot] >> 32
    return ids, new[:count]


class SampleTable:
    """Many scans' samples. Voxels are numbered as first seen, so neighbours share cache lines."""

    def __init__(self) -> None:
        self.ids = Column(np.uint32)  # Each scan's in order of hash, from its start on.
        self.starts = Column(np.int64)
        self.ceilings = Column(np.int64)  # A scan's sample is complete below this hash.
        self.voxels = Column(np.int64)
        self.hash_of_id = Column(np.uint32)
        self._slots = np.empty(0, np.int64)  # Only growing needs them.
        self._below = Column(np.uint16, len(_BOUNDS))  # Each scan's samples below each bound.
        self._distinct_below = np.zeros(len(_BOUNDS), np.int64)

    def saved(self, often_used: Array) -> dict[str, Iterable[Array]]:
        """Its arrays, in parts. The samples of the scans that are often used lie together."""
        order, lengths = np.argsort(~often_used, kind="stable"), self._below.values[:, -1]
        old, new = self.starts.values.tolist(), np.empty(len(order), np.int64)
        new[order] = np.cumsum(lengths[order], dtype=np.int64) - lengths[order]
        ids = (
            np.concatenate([self.ids.values[old[row] :][: lengths[row]] for row in rows])
            for rows in np.array_split(order, 1 + len(order) // 512)
        )
        return {
            **{name: [getattr(self, name).values] for name in _COLUMNS},
            "ids": ids,
            "starts": [new],
            "_below": (column[None] for column in self._below.values.T),  # A query reads few.
            "distinct_below": [self._distinct_below],
        }

    @classmethod
    def restored(cls, arrays: Mapping[str, Array]) -> "SampleTable":
        table = cls()
        vars(table).update({name: Column.of(arrays[name]) for name in _COLUMNS})
        table._below = Column.of(arrays["_below"].T)
        table._distinct_below = arrays["distinct_below"].copy()
        return table

    def snapshot(self) -> "SampleTable":
        """To be read while this one grows."""
        table = SampleTable()
        vars(table).update({n: Column.of(getattr(self, n).values) for n in (*_COLUMNS, "_below")})
        table._distinct_below = self._distinct_below.copy()
        return table

    def ranges(self, rows: Array, low: int, high: int) -> Array:
        """Where in `ids` each scan keeps its voxels from one rounded bound up to another."""
        below = self._below.values[rows[:, None], np.searchsorted(_BOUNDS, [low, high])]
        return self.starts.values[rows, None] + below

    def distinct(self, low: int, high: int) -> int:
        """How many voxels all scans together have between two rounded bounds."""
        return int(np.diff(self._distinct_below[np.searchsorted(_BOUNDS, [low, high])])[0])

    def extend(self, samples: Sequence[VoxelSample]) -> None:
        hashes = np.concatenate([sample.hashes for sample in samples])
        needed = len(self.hash_of_id) + len(hashes)
        if 3 * needed > 2 * len(self._slots):
            self._slots = np.full(1 << (3 * needed // 2).bit_length(), -1, np.int64)
            _intern(self.hash_of_id.values, self._slots, 0)
        ids, new = _intern(hashes, self._slots, len(self.hash_of_id))
        self.hash_of_id.extend(new)
        self._below.extend([np.searchsorted(sample.hashes, _BOUNDS) for sample in samples])
        self._distinct_below += np.searchsorted(np.sort(new), _BOUNDS)
        lengths = [len(sample.hashes) for sample in samples]
        self.starts.extend(len(self.ids) + np.cumsum(lengths) - lengths)
        self.ids.extend(ids)
        self.voxels.extend([sample.voxels for sample in samples])
        self.ceilings.extend(
            [HASH_RANGE if len(kept) == voxels else int(kept[-1]) + 1 for voxels, kept in samples]
        )
