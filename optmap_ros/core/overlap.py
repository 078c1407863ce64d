"""Exact voxel sets of scans: the truth that training and evaluation measure against."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from optmap_ros.core.arrays import Array
from optmap_ros.core.cells import voxel_keys
from optmap_ros.core.geometry import transform

VOXEL_SIZE = 0.5


def occupied_voxels(points: Array, pose: Array, size: float = VOXEL_SIZE) -> Array:
    """One key for each world voxel that a scan occupies."""
    return np.unique(voxel_keys(transform(pose, points), size))


def incidence(voxel_sets: Sequence[Array]) -> sparse.csr_matrix:
    """A matrix with a row for each scan and a 1 in the column of each voxel it occupies."""
    voxels, columns = np.unique(np.concatenate(voxel_sets), return_inverse=True)
    starts = np.cumsum([0, *map(len, voxel_sets)])
    return sparse.csr_matrix(
        (np.ones(len(columns), np.float32), columns, starts), (len(voxel_sets), len(voxels))
    )


def pairwise_overlap(voxel_sets: Sequence[Array]) -> Array:
    """The voxels each pair shares, over the geometric mean of their counts."""
    matrix = incidence(voxel_sets)
    shared = (matrix @ matrix.T).toarray()
    roots = np.sqrt(np.maximum(shared.diagonal(), 1))
    return shared / np.outer(roots, roots)
