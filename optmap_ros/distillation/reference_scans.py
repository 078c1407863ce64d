"""Choosing the scans whose rays best show whether a scan's surfaces stayed where they were."""

import numpy as np
from scipy.spatial import cKDTree

from optmap_ros.core.arrays import Array
from optmap_ros.core.stamps import SECOND

_NEAREST = 4096  # So that the cost is the same on a run of any length.
_CONSIDERED = 512
_NEAR = 6.0  # Metres from the scan at which a reference is worth a quarter.
_GAZE = 6.0  # Metres ahead of a forward-looking sensor.


class ReferencePool:
    def __init__(self, poses: Array, stamps: Array, visits: Array, rows: Array) -> None:
        """`rows` are those of the poses and stamps that may serve as references."""
        self._poses, self._stamps, self._visits, self._rows = poses, stamps, visits, rows
        self._tree = cKDTree(poses[rows, :3, 3], balanced_tree=False, compact_nodes=False)

    def choose(self, row: int, scan: Array, count: int) -> Array:
        """Up to `count` rows that looked at the same place, from varied spots and times."""
        if not len(self._rows):
            return self._rows
        nearest = np.arange(1, min(_NEAREST, len(self._rows)) + 1)
        near = self._rows[self._tree.query(self._poses[row, :3, 3], nearest)[1]]
        # What an earlier visit saw through may have come since, and be there to stay.
        near = near[self._visits[near] >= self._visits[row]]
        rows = np.r_[row, near[near != row][:: 1 + len(near) // _CONSIDERED]]
        rays = scan[:: 1 + len(scan) // 500, :3]
        gaze = _GAZE * (rays / (np.linalg.norm(rays, axis=1, keepdims=True) + 1e-9)).mean(axis=0)
        positions, gazes = self._poses[rows, :3, 3], self._poses[rows, :3, :3] @ gaze
        views = np.column_stack([positions, gazes])
        seconds = (self._stamps[rows] - self._stamps[row]) / SECOND
        # Moments are told apart by ratio: 1 s from 2 s as well as 10 s from 20 s.
        moments = 1.5 * np.arcsinh(seconds / 0.5)
        worth = 1 / (1 + np.linalg.norm(views - views[0], axis=1) / _NEAR) ** 2
        features = np.column_stack([views - views[0], moments])
        novelty = np.linalg.norm(features, axis=1)
        chosen: list[int] = []
        while len(chosen) < count and novelty.any():
            chosen.append(int(np.argmax(novelty * worth)))
            novelty = np.minimum(novelty, np.linalg.norm(features - features[chosen[-1]], axis=1))
        return rows[chosen]
