"""A few posed scans as one small map, to settle a guess on and to judge it by."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from optmap_ros.core.arrays import Array
from optmap_ros.core.compiled import njit
from optmap_ros.core.geometry import invert, transform
from optmap_ros.matching.planes import normals_of
from optmap_ros.matching.plans import View

_POINTS, _PROBES = 16_000, 500
_OFF_PLANE = 0.1  # The weight of a match where there is no plane, as in foliage.
_SEEN_THROUGH = (0.5, 1.5)  # The margin and gap of `Rays.passed`.


class Match(NamedTuple):
    pose: Array
    overlap: float  # The share of the scan's upright points that lie on the map.
    conflict: float  # Upright points that either side saw through, for each that agrees.
    constraint: float  # As in `Fit`.


@njit(cache=True, nogil=True, fastmath=True)
def _sums(
    local: Array,
    nearest: Array,
    points: Array,
    normals: Array,
    turn: Array,
    arms: Array,
    radius: float,
) -> Array:
    """`turn` takes the map's axes to the world's, in which `arms` are."""
    sums, terms = np.zeros((7, 7)), np.empty(7)
    for i, j in enumerate(nearest):
        if j == len(points):
            continue
        dx, dy, dz = (
            local[i, 0] - points[j, 0],
            local[i, 1] - points[j, 1],
            local[i, 2] - points[j, 2],
        )
        is_flat = normals[j, 0] != 0 or normals[j, 1] != 0 or normals[j, 2] != 0
        for axis in range(1 if is_flat else 3):  # A point with no plane is held along all three.
            along = normals[j] if is_flat else turn[axis]
            terms[6] = along[0] * dx + along[1] * dy + along[2] * dz
            for k in range(3):
                terms[3 + k] = turn[k, 0] * along[0] + turn[k, 1] * along[1] + turn[k, 2] * along[2]
            for k in range(3):
                a, b = (k + 1) % 3, (k + 2) % 3
                terms[k] = arms[i, a] * terms[3 + b] - arms[i, b] * terms[3 + a]
            square = 4 * terms[6] ** 2 if is_flat else dx * dx + dy * dy + dz * dz
            weight = (1 if is_flat else _OFF_PLANE) / (1 + square / radius**2) ** 2
            for row in range(7):
                for column in range(7):
                    sums[row, column] += weight * terms[row] * terms[column]
    return sums


class Surroundings:
    """The first scan should be the nearest. `cell` is the scale of the scene's plan."""

    def __init__(self, scans: Sequence[tuple[View, Array]], cell: float) -> None:
        self._scans, self._cell, self._frame = scans, cell, scans[0][1]
        self._tolerance = float(np.clip(0.4 * cell, 0.2, 0.4))
        each, self._to_frame = _POINTS // len(scans), invert(self._frame)
        self._points = np.concatenate(
            [transform(self._to_frame @ pose, view.points[:each]) for view, pose in scans]
        )
        self._normals = np.ascontiguousarray(normals_of(self._points, 4.5 * self._tolerance))
        self._tree = cKDTree(self._points, balanced_tree=False, compact_nodes=False)

    def _equations(self, points: Array, radius: float, pivot: Array) -> Array:
        """The 7 x 7 sums over [turn about the pivot, shift, residual], for points in the world."""
        turn, local = self._frame[:3, :3].copy(), transform(self._to_frame, points)
        nearest = self._tree.query(local, eps=0.3, distance_upper_bound=2 * radius)[1]
        return _sums(local, nearest, self._points, self._normals, turn, points - pivot, radius)

    def settled(self, view: View, guess: Array) -> Array:
        """From within about a cell and a few degrees."""
        pose, upright = guess, view.upright
        probes = np.r_[view.points[upright][:_PROBES], view.points[~upright][: _PROBES // 2]]
        for radius in np.geomspace(1.5 * self._cell + 0.2, self._tolerance, 4):
            for _ in range(4):
                sums = self._equations(transform(pose, probes), radius, pose[:3, 3])
                pose, before = _stepped(pose, sums, pose[:3, 3]), pose
                if np.abs(transform(pose - before, probes[:20])).max() < radius / 10:
                    break
        return pose

    def _on_map(self, points: Array) -> Array:
        """Which of some points in the world."""
        local = transform(self._to_frame, points)
        distances, nearest = self._tree.query(local, distance_upper_bound=2.5 * self._tolerance)
        nearest = np.minimum(nearest, len(self._points) - 1)
        normals = self._normals[nearest]
        heights = np.abs(np.einsum("ij,ij->i", normals, local - self._points[nearest]))
        is_on = np.where(normals.any(axis=1), 2 * heights, distances) < self._tolerance
        return is_on & np.isfinite(distances)

    def judged(self, view: View, pose: Array) -> Match:
        probes, (nearest, its_pose) = view.points[view.upright][: 3 * _PROBES], self._scans[0]
        placed = transform(pose, probes)
        overlap = float(self._on_map(placed).mean())
        to_nearest, its_probes = (
            invert(its_pose) @ pose,
            nearest.points[nearest.upright][: 3 * _PROBES],
        )
        passed = [
            nearest.free_space.passed(probes, to_nearest, *_SEEN_THROUGH),
            view.free_space.passed(its_probes, invert(to_nearest), *_SEEN_THROUGH),
        ]
        conflict = np.mean([each.sum() / max(len(each), 1) for each in passed])
        sums = self._equations(
            transform(pose, view.points[: 3 * _PROBES]), self._tolerance, pose[:3, 3]
        )
        constraint = np.linalg.eigvalsh(sums[3:6, 3:6])[0] / max(np.trace(sums[3:6, 3:6]), 1)
        return Match(pose, overlap, float(conflict / max(overlap, 0.01)), float(constraint))


def _stepped(pose: Array, sums: Array, pivot: Array) -> Array:
    """One damped Gauss-Newton step."""
    step = np.linalg.solve(sums[:6, :6] + np.diag([10, 10, 10, 0.1, 0.1, 0.1]), -sums[:6, 6])
    move = np.eye(4)
    move[:3, :3] = Rotation.from_rotvec(step[:3]).as_matrix()
    move[:3, 3] = pivot + step[3:] - move[:3, :3] @ pivot
    return move @ pose
