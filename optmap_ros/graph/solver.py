"""Least squares on a pose graph, by Gauss-Newton with a sparse factorisation."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import invert, pose_from_step, step_of

_ITERATIONS = 30
_CONVERGED = 1e-4  # The share by which a step must lower the cost.
_HALVINGS = (
    8  # Of a step that raises the cost, as the first ones can after a drift of many degrees.
)


class Factors(NamedTuple):
    """Measured poses of the nodes `second` in the frames of the nodes `first`."""

    first: Array
    second: Array
    measured: Array
    information: Array  # 6 x 6 each, as a `Registration` has it.

    def joined(self, other: "Factors") -> "Factors":
        return Factors(*map(np.concatenate, zip(self, other, strict=True)))

    def only(self, which: Array) -> "Factors":
        return Factors(*(column[which] for column in self))

    def residuals(self, poses: Array) -> Array:
        return step_of(invert(poses[self.first] @ self.measured) @ poses[self.second])

    def chi_squares(self, poses: Array) -> Array:
        residuals = self.residuals(poses)
        return np.einsum("ni,nij,nj->n", residuals, self.information, residuals)


def _cross_matrices(vectors: Array) -> Array:
    return np.cross(np.eye(3), vectors[:, None])


def _jacobian(poses: Array, factors: Factors, residuals: Array) -> sparse.csr_matrix:
    """Of the residuals, by a `pose_from_step` applied in each node's own frame."""
    count, turn = len(residuals), _cross_matrices(residuals[:, :3])
    back = invert(poses[factors.second]) @ poses[factors.first]
    of_second, adjoint = np.zeros((2, count, 6, 6))
    of_second[:, :3, :3] = np.eye(3) + turn / 2 + turn @ turn / 12
    of_second[:, 3:, 3:] = pose_from_step(residuals)[:, :3, :3]
    adjoint[:, :3, :3] = adjoint[:, 3:, 3:] = back[:, :3, :3]
    adjoint[:, 3:, :3] = _cross_matrices(back[:, :3, 3]) @ back[:, :3, :3]
    blocks = np.stack([-of_second @ adjoint, of_second], axis=1).reshape(-1, 6, 6)
    nodes = np.column_stack([factors.first, factors.second]).ravel()
    shape = (6 * count, 6 * len(poses))
    return sparse.bsr_matrix((blocks, nodes, 2 * np.arange(count + 1)), shape).tocsr()


def _step(poses: Array, factors: Factors) -> Array:
    residuals, rows = factors.residuals(poses), np.arange(len(factors.first) + 1)
    jacobian = _jacobian(poses, factors, residuals)[:, 6:]
    weighted = jacobian.T @ sparse.bsr_matrix((factors.information, rows[:-1], rows)).tocsr()
    # The matrix is positive definite, so it needs no pivoting, which would spoil the ordering.
    factorised = splu(
        (weighted @ jacobian).tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}
    )
    return np.r_[np.zeros(6), factorised.solve(-weighted @ residuals.ravel())].reshape(-1, 6)


def solve(poses: Array, factors: Factors) -> Array:
    """The poses that fit the factors best. The first stays, and every node must be linked to it."""
    origin = poses[0]
    poses = invert(origin) @ poses  # UTM coordinates would cost the residuals their precision.
    cost = factors.chi_squares(poses).sum()
    for _ in range(_ITERATIONS):
        step, before = _step(poses, factors), cost
        for halvings in range(_HALVINGS):
            tried = poses @ pose_from_step(step / 2**halvings)
            if (tried_cost := factors.chi_squares(tried).sum()) < cost:
                poses, cost = tried, tried_cost
                break
        if before - cost <= _CONVERGED * (before + 1):
            break
    return origin @ poses
