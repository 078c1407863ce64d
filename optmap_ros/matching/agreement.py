"""How well one scan lies on others under given poses, cheaply enough to ask of every scan."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from optmap_ros.core.arrays import Array
from optmap_ros.core.compiled import njit
from optmap_ros.core.geometry import invert, pose_from_euler
from optmap_ros.core.voxel_grid import voxel_filter

_SAMPLED, _PROBES, _FEWEST_PROBES = 12_000, 256, 40
# A cell's place in a table, which wraps round. Few cells share one, and that only adds to a share.
_X, _Y = 0x9E3779B1, 0x85EBCA77


class Sketch(NamedTuple):
    """The little of a scan that comparing needs."""

    points: Array  # Spread evenly over its surfaces.
    probes: Array  # A few of those off its main plane, which agrees under most wrong poses.
    reach: float  # A typical range.

    @property
    def tolerance(self) -> float:
        return min(max(self.reach / 30, 0.2), 0.6)

    def is_as_roomy_as(self, other: "Sketch") -> bool:
        """Not where a door has shut between two scans: then one says nothing of the other."""
        return 0.5 < self.reach / other.reach < 2


Posed = tuple[Sketch, Array]


@njit(cache=True, nogil=True, inline="always")
def _key(x: float, y: float, z: float) -> int:
    return int(np.floor(x)) * _X + int(np.floor(y)) * _Y + int(np.floor(z))


@njit(cache=True, nogil=True)
def _thinned(points: Array) -> tuple[Array, float]:
    count, logs = min(len(points), _SAMPLED), 0.0
    for i in range(128):
        x, y, z = points[int((i * 0.618034 % 1) * len(points)), :3]
        logs += np.log(x * x + y * y + z * z + 1e-6)
    reach = np.exp(logs / 256)
    scale = 1 / min(max(reach / 45, 0.12), 0.4)
    table, kept, used = np.zeros(1 << 18, np.uint8), np.empty((count, 3), np.float32), 0
    for i in range(count):
        # An even stride would pick the same few beams of an organised cloud.
        row = i if count == len(points) else int((i + i * 0.618034 % 1) * len(points) / count)
        x, y, z = points[row, 0], points[row, 1], points[row, 2]
        slot = _key(x * scale, y * scale, z * scale) & (len(table) - 1)
        kept[used, 0], kept[used, 1], kept[used, 2] = x, y, z
        used, table[slot] = used + 1 - table[slot], 1
    return kept[:used].copy(), reach


@njit(cache=True, nogil=True, fastmath=True)
def _off_main_plane(points: Array, tolerance: float) -> Array:
    count, few = len(points), min(len(points), 200)
    most, plane = few // 5, (0.0, 0.0, 0.0, 2 * tolerance)
    for trial in range(1, 60):
        a = points[int(trial * 0.819173 % 1 * count)]
        b = points[int(trial * 0.671044 % 1 * count)]
        c = points[int(trial * 0.549700 % 1 * count)]
        ux, uy, uz = b[0] - a[0], b[1] - a[1], b[2] - a[2]
        vx, vy, vz = c[0] - a[0], c[1] - a[1], c[2] - a[2]
        x, y, z = uy * vz - uz * vy, uz * vx - ux * vz, ux * vy - uy * vx
        length = np.sqrt(x * x + y * y + z * z)
        if length > 0.1:
            x, y, z = x / length, y / length, z / length
            offset, on = -(x * a[0] + y * a[1] + z * a[2]), 0
            for i in range(few):
                row = i * count // few
                height = x * points[row, 0] + y * points[row, 1] + z * points[row, 2] + offset
                on += abs(height) < tolerance / 2
            if on > most:
                most, plane = on, (x, y, z, offset)
    off = np.empty(count, np.bool_)
    for i in range(count):
        height = plane[0] * points[i, 0] + plane[1] * points[i, 1] + plane[2] * points[i, 2]
        off[i] = abs(height + plane[3]) > tolerance
    return off


def spread(points: Array, count: int) -> Array:
    return points if len(points) <= count else points[np.arange(count) * len(points) // count]


def sketch(points: Array) -> Sketch:
    """Of finite float32 x y z intensity in the sensor's frame."""
    thinned, reach = _thinned(points)
    tolerance = Sketch(thinned, thinned, reach).tolerance
    rows = spread(np.flatnonzero(_off_main_plane(thinned, tolerance)), _PROBES)
    return Sketch(thinned, thinned[rows], reach)


@njit(cache=True, nogil=True, fastmath=True)
def _mark(points: Array, to_grid: Array, table: Array) -> None:
    """The eight cells nearest to each point."""
    (r00, r01, r02, tx), (r10, r11, r12, ty), (r20, r21, r22, tz) = to_grid[:3]
    for i in range(len(points)):
        x, y, z = points[i, 0], points[i, 1], points[i, 2]
        lowest = _key(
            r00 * x + r01 * y + r02 * z + tx - 0.5,
            r10 * x + r11 * y + r12 * z + ty - 0.5,
            r20 * x + r21 * y + r22 * z + tz - 0.5,
        )
        for corner in (0, 1, _X, _X + 1, _Y, _Y + 1, _X + _Y, _X + _Y + 1):
            table[np.uint64((lowest + corner) & (len(table) - 1))] = 1


@njit(cache=True, nogil=True, fastmath=True)
def _hits(points: Array, to_grids: Array, table: Array) -> Array:
    hits = np.zeros(len(to_grids), np.int64)
    for turn in range(len(to_grids)):
        (r00, r01, r02, tx), (r10, r11, r12, ty), (r20, r21, r22, tz) = to_grids[turn, :3]
        for i in range(len(points)):
            x, y, z = points[i, 0], points[i, 1], points[i, 2]
            key = _key(
                r00 * x + r01 * y + r02 * z + tx,
                r10 * x + r11 * y + r12 * z + ty,
                r20 * x + r21 * y + r22 * z + tz,
            )
            hits[turn] += table[np.uint64(key & (len(table) - 1))]
    return hits


class _Grid:
    """The cells that some scans occupy, in the last one's frame."""

    def __init__(self, others: Sequence[Posed], size: float) -> None:
        self._to_grid, count = invert(others[-1][1]) / size, sum(len(s.points) for s, _ in others)
        self._table = np.zeros(1 << (80 * count + 2**17).bit_length(), np.uint8)
        for other, pose in others:
            _mark(other.points, self._to_grid @ pose, self._table)

    def shares(self, probes: Array, poses: Array) -> Array:
        return _hits(probes, self._to_grid @ poses, self._table) / len(probes)


def shares(others: Sequence[Posed], scan: Sketch, poses: Array) -> Array:
    """For each of its poses, the share of a scan's probes that lie on the others.

    NaN where the scan is one bare plane, which cannot tell.
    """
    if len(scan.probes) < _FEWEST_PROBES:
        return np.full(len(poses), np.nan)
    return _Grid(others, scan.tolerance).shares(scan.probes, poses)


def share_and_lead(others: Sequence[Posed], scan: Sketch, pose: Array) -> tuple[float, float]:
    """A pose's share, and by how much it leads the best of the poses a few cells to its sides.

    In sparse scans a wrong pose gets much of the right one's share by chance, but has no lead.
    """
    poses = pose[None].repeat(len(_SIDES), axis=0)
    poses[:, :3, 3] += 3.5 * scan.tolerance * _SIDES @ pose[:3, :3].T
    share, *beside = shares(others, scan, poses).tolist()
    return share, share - max(beside)


def _moves(steps: Array, size: float, reach: float) -> Array:
    """Poses from multiples of a size, on three axes and as turns that move a point as far."""
    return pose_from_euler(size * steps[:, :3], size / reach * steps[:, 3:])


_AROUND = np.array(
    [(x, y, 0, 0, 0, yaw) for x, y, yaw in product((0, -1, 1), (0, -1, 1), (0, -1, 1, -2, 2))]
)
_SIDES = np.array([(0, 0, 0), (1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0), (0, 0, 1), (0, 0, -1)])
_NUDGES = np.concatenate([np.zeros((1, 6)), np.eye(6), -np.eye(6)])


def best_fit(
    others: Sequence[Posed], scan: Sketch, guesses: Sequence[Array]
) -> tuple[Array, float]:
    """The pose near any guess that has the largest share, roughly, and that share.

    A climb on the share itself, from coarse cells to fine, costs a tenth of a registration.
    """
    poses = np.array(guesses)
    if len(scan.probes) < _FEWEST_PROBES:
        return poses[0], 0.0
    for scale, probes in ((3, scan.probes[::2].copy()), (1.7, scan.probes), (1, scan.probes)):
        grid, size = _Grid(others, scale * scan.tolerance), scale * scan.tolerance
        nudges = _moves(_NUDGES, size / 2, scan.reach)
        if scale == 1:  # Coarse cells can lead away from a guess that was right.
            poses = np.concatenate([poses, guesses])
        for moves in [_moves(_AROUND, size, scan.reach)] * (scale == 3) + [nudges] * 7:
            tried = poses[:, None] @ moves
            found = grid.shares(probes, tried.reshape(-1, 4, 4)).reshape(len(poses), -1)
            poses = tried[np.arange(len(poses)), found.argmax(axis=1)]
            if moves is nudges and not found.argmax(axis=1).any():
                break
    return poses[found.max(axis=1).argmax()], float(found.max())


def is_ambiguous(others: Sequence[Posed], scan: Sketch, pose: Array, way: Array) -> bool:
    """Whether a scan fits about as well some metres along, as in a corridor or an orchard."""
    poses = np.tile(pose, (41, 1, 1))
    poses[1:, :3, 3] += np.linspace(5, 30, 40)[:, None] * scan.tolerance * way / np.linalg.norm(way)
    found = shares(others, scan, poses)
    rises = found[1:] - np.minimum.accumulate(found[1:])  # To the next tree of the row.
    return bool(found[1:].max() > 0.7 * found[0] or rises.max() > 0.15)


class Surfaces:
    """A scan's flat parts, for telling apart readings that differ by centimetres."""

    def __init__(self, points: Array) -> None:
        # Thinned, a point's neighbours reach past its own ring.
        thinned = voxel_filter(np.column_stack([points[:, :3], points[:, 0]]), 0.2)
        self._tree = cKDTree(thinned[:, :3], balanced_tree=False, compact_nodes=False)

    def misfits(self, versions: Array, forgives_pose: bool = False) -> Array:
        """For each version of some points, their mean distance from the surfaces, capped.

        The versions must be close, as they share the first one's surfaces. NaN if there are few.
        `forgives_pose` leaves out what a small rigid move would cure.
        """
        distances, near = self._tree.query(versions[0], 8, distance_upper_bound=1.5)
        is_near = np.isfinite(distances[:, -1]) & (distances[:, 0] < 0.6)
        patches = self._tree.data[near[is_near]]
        centres = patches.mean(axis=1)
        patches -= centres[:, None]
        spreads, axes = np.linalg.eigh(patches.swapaxes(1, 2) @ patches)
        is_flat = (spreads[:, 1] > 25 * spreads[:, 0]) & (spreads[:, 1] > 0.04 * spreads[:, 2])
        if is_flat.sum() < 20:
            return np.full(len(versions), np.nan)
        offsets = (versions[:, is_near] - centres)[:, is_flat]
        heights = np.einsum("vij,ij->vi", offsets, axes[is_flat, :, 0])
        normals = axes[is_flat, :, 0]
        moves = np.column_stack([np.cross(centres[is_flat], normals), normals])
        for _ in range(4 * forgives_pose):
            weights = 1 / np.hypot(0.02, heights[0])[:, None] ** 0.5
            heights -= (moves @ np.linalg.lstsq(weights * moves, weights * heights.T, 1e-3)[0]).T
        return np.minimum(np.abs(heights), 0.2).mean(axis=1)
