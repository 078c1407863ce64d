"""A few posed scans as one small map, to settle a guess on and to judge it by."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from optmap_ros.core.arrays import Array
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


class Surroundings:
    """The first scan should be the nearest. `cell` is the scale of the scene's plan."""

    def __init__(self, scans: Sequence[tuple[View, Array]], cell: float) -> None:
        self._scans, self._cell, self._frame = scans, cell, scans[0][1]
        self._tolerance = float(np.clip(0.4 * cell, 0.2, 0.4))
        each, to_frame = _POINTS // len(scans), invert(self._frame)
        self._points = np.concatenate(
            [transform(to_frame @ pose, view.points[:each]) for view, pose in scans]
        )
        self._normals = normals_of(self._points, 4.5 * self._tolerance)
        self._tree = cKDTree(self._points, balanced_tree=False, compact_nodes=False)

    def _equations(self, points: Array, radius: float, pivot: Array) -> Array:
        """The 7 x 7 sums over [turn about the pivot, shift, residual], for points in the world."""
        turn, local = self._frame[:3, :3], transform(invert(self._frame), points)
        distances, nearest = self._tree.query(local, eps=0.3, distance_upper_bound=2 * radius)
        found = np.isfinite(distances)
        offsets = (local[found] - self._points[nearest[found]]) @ turn.T
        normals, arms = self._normals[nearest[found]] @ turn.T, points[found] - pivot
        is_flat = normals.any(axis=1)
        # A point with no plane is held along all three axes.
        rows = np.r_[np.flatnonzero(is_flat), np.flatnonzero(~is_flat).repeat(3)]
        axes = np.r_[normals[is_flat], np.tile(np.eye(3), ((~is_flat).sum(), 1))]
        residuals = np.einsum("ij,ij->i", axes, offsets[rows])
        misfits = np.where(is_flat[rows], residuals, distances[found][rows] / 2)
        weights = np.where(is_flat[rows], 1, _OFF_PLANE) / (1 + (2 * misfits / radius) ** 2) ** 2
        terms = np.column_stack([np.cross(arms[rows], axes), axes, residuals])
        return (weights[:, None] * terms).T @ terms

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
        local = transform(invert(self._frame), points)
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
