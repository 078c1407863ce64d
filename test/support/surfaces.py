"""How far a map is from the whole run."""

import numpy as np
from scipy.spatial import cKDTree

_SAMPLES = 40_000


def _tree(xyz):
    return cKDTree(xyz, leafsize=32, balanced_tree=False, compact_nodes=False)


def _sample(rows, rng):
    return rows[np.sort(rng.choice(len(rows), min(len(rows), _SAMPLES), replace=False))]


def voxels_of(points, size):
    """The distinct voxels' whole coordinates, and a row of `points` for each: the first."""
    cells = np.floor(points[:, :3].astype(np.float64) / size).astype(np.int64)
    shifted = cells - cells.min(axis=0)
    keys = np.ravel_multi_index(shifted.T, shifted.max(axis=0) + 1)
    rows = np.unique(keys, return_index=True)[1]
    return cells[rows], rows


class Surface:
    """The run's points, and one drawn at random from each 10 cm voxel."""

    def __init__(self, points):
        rng = np.random.default_rng(0)
        shuffled = points[rng.permutation(len(points)), :3]
        self.points = points[:, :3]
        self._surface = _sample(shuffled[voxels_of(shuffled, 0.1)[1]], rng)
        self._tree = _tree(self.points)

    def error(self, points):
        """The mean of two mean distances: from the surface to the map, and back to the points."""
        xyz = points[:, :3]
        back = self._tree.query(_sample(xyz, np.random.default_rng(0)))[0]
        return (_tree(xyz).query(self._surface)[0].mean() + back.mean()) / 2
