"""How well one scan lies on others under given poses, cheaply enough to ask of every scan.

The check may take 15% of an ingest, which leaves it about a millisecond a scan. That is why it has
a sampler, an inlier test and a pose search of its own, each a tenth as costly as the usual ones.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from optmap_ros.core.arrays import Array
from optmap_ros.core.compiled import njit
from optmap_ros.core.planes import CENTRE, NORMAL, THICKNESS, WEIGHT, fit_planes
from optmap_ros.core.sampling import downsample
from optmap_ros.matching.cell_table import CellTable, cell_key

_SAMPLED, _PROBES, _FEWEST_PROBES = 12_000, 256, 40
_GOLDEN = 0x9E3779B9  # Of 2**32. Its multiples spread evenly, with no pattern.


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


@njit(cache=True, inline="always")
def _row(step: int, turn: int, count: int) -> int:
    """The fraction of `turn` times `step` in 2**32, as a row of `count`."""
    return (turn * step & 0xFFFFFFFF) * count >> 32


@njit(cache=True, fastmath=True)
def _thinned(points: Array) -> tuple[Array, float]:
    count, logs = min(len(points), _SAMPLED), 0.0
    for i in range(128):
        row = _row(_GOLDEN, i, len(points))
        logs += np.log(points[row, 0] ** 2 + points[row, 1] ** 2 + points[row, 2] ** 2 + 1e-6)
    reach = np.exp(logs / 256)
    scale = np.float32(1 / min(max(reach / 45, 0.12), 0.4))
    kept, used, stride = np.empty((count, 3), np.float32), 0, (len(points) << 16) // count
    for i in range(count):  # Apart, so that many rows are fetched at once.
        # An even stride would pick the same few beams of an organised cloud.
        row = i if count == len(points) else i * stride + _row(_GOLDEN, i, stride) >> 16
        kept[i, 0], kept[i, 1], kept[i, 2] = points[row, 0], points[row, 1], points[row, 2]
    table = np.zeros(1 << 15, np.uint8)
    for i in range(count):
        x, y, z = kept[i, 0], kept[i, 1], kept[i, 2]
        cell = cell_key(x * scale, y * scale, z * scale) & (8 * len(table) - 1)
        kept[used, 0], kept[used, 1], kept[used, 2] = x, y, z
        used += 1 - (table[cell >> 3] >> (cell & 7) & 1)
        table[cell >> 3] |= 1 << (cell & 7)
    return kept[:used].copy(), reach


@njit(cache=True, fastmath=True)
def _ransac_plane(points: Array, tolerance: float) -> tuple[float, float, float, float]:
    """Its normal and offset. If there is none, one that no point is on."""
    count, few = len(points), np.empty((3, min(len(points), 200)), np.float32)
    for i in range(few.shape[1]):
        row = i * count // few.shape[1]
        few[0, i], few[1, i], few[2, i] = points[row, 0], points[row, 1], points[row, 2]
    most, plane = few.shape[1] // 5, (0.0, 0.0, 0.0, 2 * tolerance)
    for trial in range(1, 60):
        a = points[_row(0xD1B54A33, trial, count)]
        b = points[_row(0xABC98389, trial, count)]
        c = points[_row(0x8CB92BA7, trial, count)]
        ux, uy, uz = b[0] - a[0], b[1] - a[1], b[2] - a[2]
        vx, vy, vz = c[0] - a[0], c[1] - a[1], c[2] - a[2]
        x, y, z = uy * vz - uz * vy, uz * vx - ux * vz, ux * vy - uy * vx
        length = np.sqrt(x * x + y * y + z * z)
        if length > 0.1:
            x, y, z = x / length, y / length, z / length
            offset, on, near = -(x * a[0] + y * a[1] + z * a[2]), 0, np.float32(tolerance / 2)
            for i in range(few.shape[1]):
                on += abs(x * few[0, i] + y * few[1, i] + z * few[2, i] + offset) < near
            if on > most:
                most, plane = on, (x, y, z, offset)
    return plane


@njit(cache=True, fastmath=True)
def _probes(points: Array, tolerance: float) -> Array:
    x, y, z, offset = _ransac_plane(points, tolerance)
    rows, off = np.empty(len(points), np.int32), 0
    for i in range(len(points)):
        rows[off] = i
        off += abs(x * points[i, 0] + y * points[i, 1] + z * points[i, 2] + offset) > tolerance
    probes = np.empty((min(off, _PROBES), 3), np.float32)
    for i in range(len(probes)):
        row = rows[i * off // len(probes)]
        probes[i, 0], probes[i, 1], probes[i, 2] = points[row, 0], points[row, 1], points[row, 2]
    return probes


def sketch(points: Array) -> Sketch:
    """Of finite float32 x y z intensity in the sensor's frame."""
    thinned, reach = _thinned(points)
    return Sketch(thinned, _probes(thinned, Sketch(thinned, thinned, reach).tolerance), reach)


def _cells(others: Sequence[Posed], size: float) -> CellTable:
    return CellTable([(other.points, pose) for other, pose in others], size)


class Backdrop:
    """Scans that others are laid on. Their cells are kept while the tolerance changes little."""

    def __init__(self, others: Sequence[Posed]) -> None:
        self._others = others
        self._cells: CellTable | None = None

    def inlier_ratios(self, scan: Sketch, poses: Array) -> Array:
        """For each of its poses, the inlier ratio of a scan's probes.

        NaN where the scan is one bare plane, which cannot tell.
        """
        if len(scan.probes) < _FEWEST_PROBES:
            return np.full(len(poses), np.nan)
        if self._cells is None or abs(self._cells.size / scan.tolerance - 1) > 0.1:
            self._cells = _cells(self._others, scan.tolerance)
        return self._cells.inlier_ratios(scan.probes, poses)

    def inlier_ratio_and_margin(self, scan: Sketch, pose: Array) -> tuple[float, float]:
        """A pose's inlier ratio, and its margin over the poses a few cells to its sides.

        In sparse scans a wrong pose gets many inliers by chance, but has no margin.
        """
        poses = pose @ _moves(_SIDES, 3.5 * scan.tolerance, scan.reach)
        share, *beside = self.inlier_ratios(scan, poses).tolist()
        return share, share - max(beside)


def inlier_ratios(others: Sequence[Posed], scan: Sketch, poses: Array) -> Array:
    return Backdrop(others).inlier_ratios(scan, poses)


@njit(cache=True)
def _moves(steps: Array, size: float, reach: float) -> Array:
    """Poses from multiples of a size: on three axes, and one turn that moves a point as far."""
    poses = np.zeros((len(steps), 4, 4))
    for i in range(len(steps)):
        for axis in range(3):
            poses[i, axis, axis], poses[i, axis, 3] = 1, size * steps[i, axis]
        poses[i, 3, 3] = 1
        for axis in range(3):
            angle = size / reach * steps[i, 3 + axis]
            if angle != 0:
                a, b = (axis + 1) % 3, (axis + 2) % 3
                poses[i, a, a] = poses[i, b, b] = np.cos(angle)
                poses[i, a, b], poses[i, b, a] = -np.sin(angle), np.sin(angle)
    return poses


_AROUND = np.array(
    [(x, y, 0, 0, 0, yaw) for x, y, yaw in product((0, -1, 1), (0, -1, 1), (0, -1, 1, -2, 2))],
    np.float64,
)
_NUDGES = np.concatenate([np.zeros((1, 6)), np.eye(6), -np.eye(6)])
_SIDES = _NUDGES[~_NUDGES[:, 3:].any(axis=1)]


def coarse_search(
    others: Sequence[Posed], scan: Sketch, guesses: Sequence[Array]
) -> tuple[Array, float]:
    """The pose near any guess that has the most inliers, roughly, and its inlier ratio.

    A climb on the inlier ratio itself, from coarse cells to fine, costs a tenth of a registration.
    """
    poses = np.array(guesses)
    if len(scan.probes) < _FEWEST_PROBES:
        return poses[0], 0.0
    for scale, probes in ((3, scan.probes[::2].copy()), (1.7, scan.probes), (1, scan.probes)):
        grid, size = _cells(others, scale * scan.tolerance), scale * scan.tolerance
        nudges = _moves(_NUDGES, size / 2, scan.reach)
        if scale == 1:  # Coarse cells can lead away from a guess that was right.
            poses = np.concatenate([poses, guesses])
        for moves in [_moves(_AROUND, size, scan.reach)] * (scale == 3) + [nudges] * 7:
            tried = poses[:, None] @ moves
            found = grid.inlier_ratios(probes, tried.reshape(-1, 4, 4)).reshape(len(poses), -1)
            best = found.argmax(axis=1).tolist()
            poses = tried[range(len(poses)), best]
            if moves is nudges and not any(best):
                break
    return poses[found.max(axis=1).argmax()], float(found.max())


def is_ambiguous(others: Sequence[Posed], scan: Sketch, pose: Array, way: Array) -> bool:
    """Whether a scan fits about as well some metres along, as in a corridor or an orchard."""
    poses = np.tile(pose, (41, 1, 1))
    poses[1:, :3, 3] += np.linspace(5, 30, 40)[:, None] * scan.tolerance * way / np.linalg.norm(way)
    found = inlier_ratios(others, scan, poses)
    rises = found[1:] - np.minimum.accumulate(found[1:])  # To the next tree of the row.
    return bool(found[1:].max() > 0.7 * found[0] or rises.max() > 0.15)


class Surfaces:
    """A scan's flat parts, for telling apart readings that differ by centimetres."""

    def __init__(self, points: Array) -> None:
        # Thinned, a point's neighbours reach past its own ring.
        self._tree = cKDTree(
            downsample(points, len(points), 0.2), balanced_tree=False, compact_nodes=False
        )

    def misfits(self, versions: Array, forgives_pose: bool = False) -> Array:
        """For each version of some points, their mean distance from the surfaces, capped.

        The versions must be close, as they share the first one's surfaces. NaN if there are few.
        `forgives_pose` leaves out what a small rigid move would cure.
        """
        distances, near = self._tree.query(versions[0], 8, distance_upper_bound=1.5)
        is_near = np.isfinite(distances[:, -1]) & (distances[:, 0] < 0.6)
        groups, count = np.arange(near[is_near].size, dtype=np.int32) // 8, int(is_near.sum())
        patches = self._tree.data[near[is_near].ravel()]
        planes = fit_planes(patches, groups, np.ones(len(groups)), count, 0.0)
        thickness, breadth, length = planes[:, THICKNESS:].T
        is_flat = (planes[:, WEIGHT] > 0) & (breadth > 5 * thickness) & (breadth > 0.2 * length)
        if is_flat.sum() < 20:
            return np.full(len(versions), np.nan)
        centres, normals = planes[is_flat, CENTRE], planes[is_flat, NORMAL]
        heights = np.einsum("vij,ij->vi", versions[:, is_near][:, is_flat] - centres, normals)
        moves = np.column_stack([np.cross(centres, normals), normals])
        for _ in range(4 * forgives_pose):
            weights = 1 / np.hypot(0.02, heights[0])[:, None] ** 0.5
            heights -= (moves @ np.linalg.lstsq(weights * moves, weights * heights.T, 1e-3)[0]).T
        return np.minimum(np.abs(heights), 0.2).mean(axis=1)
