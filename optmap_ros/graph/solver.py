"""Least squares on a pose graph, by Gauss-Newton with a sparse factorisation."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import invert, pose_from_step, step_of

_ITERATIONS = 30
_CONVERGED = 1e-4  # The share by which a step must lower the cost.
_DAMPING = 1e-9
_HALVINGS = (
    8  # Of a step that raises the cost, as the first ones can after a drift of many degrees.
)


class Factors(NamedTuple):
    """Measured poses of the nodes `second` in the frames of the nodes `first`."""

    first: Array
    second: Array
    measured: Array
    information: Array  # 6 x 6 each, as a `Registration` has it.

    @classmethod
    def none(cls) -> "Factors":
        return cls(np.empty(0, int), np.empty(0, int), np.empty((0, 4, 4)), np.empty((0, 6, 6)))

    def joined(self, other: "Factors") -> "Factors":
        return Factors(*map(np.concatenate, zip(self, other, strict=True)))

    def only(self, which: Array) -> "Factors":
        return Factors(*(column[which] for column in self))

    def residuals(self, poses: Array) -> Array:
        return step_of(invert(poses[self.first] @ self.measured) @ poses[self.second])

    def seams(self, poses: Array) -> Array:
        """Metres between where the poses put each second node, and where it was measured."""
        return np.linalg.norm(self.residuals(poses)[:, 3:], axis=1)

    def chi_squares(self, poses: Array) -> Array:
        residuals = self.residuals(poses)
        return np.einsum("ni,nij,nj->n", residuals, self.information, residuals)


class Anchors(NamedTuple):
    """Where points or directions that are fixed to nodes were measured to be, in the world."""

    nodes: Array
    own: Array  # In the node's frame: x y z, then 1 for a point or 0 for a direction.
    measured: Array
    weights: Array  # Inverse variances along the world's x, y and z.

    def joined(self, other: "Anchors") -> "Anchors":
        return Anchors(*map(np.concatenate, zip(self, other, strict=True)))

    def only(self, which: Array) -> "Anchors":
        return Anchors(*(column[which] for column in self))

    def predicted(self, poses: Array) -> Array:
        return np.einsum("nij,nj->ni", poses[self.nodes, :3], self.own)

    def residuals(self, poses: Array) -> Array:
        return self.predicted(poses) - self.measured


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


def _anchor_jacobian(poses: Array, anchors: Anchors) -> sparse.csr_matrix:
    turns, count = poses[anchors.nodes, :3, :3], len(anchors.nodes)
    parts = -turns @ _cross_matrices(anchors.own[:, :3]), turns * anchors.own[:, 3, None, None]
    layout = np.concatenate(parts, axis=2), anchors.nodes, np.arange(count + 1)
    return sparse.bsr_matrix(layout, (3 * count, 6 * len(poses))).tocsr()


def _step(poses: Array, factors: Factors, anchors: Anchors | None) -> Array:
    terms, held = [], 0 if anchors else 6
    if len(factors.first):
        residuals, rows = factors.residuals(poses), np.arange(len(factors.first) + 1)
        information = sparse.bsr_matrix((factors.information, rows[:-1], rows)).tocsr()
        terms.append((_jacobian(poses, factors, residuals)[:, held:], information, residuals))
    if anchors:
        information = sparse.diags(anchors.weights.ravel())
        terms.append((_anchor_jacobian(poses, anchors), information, anchors.residuals(poses)))
    hessian = sum(jacobian.T @ information @ jacobian for jacobian, information, _ in terms)
    gradient = sum(jacobian.T @ (weights @ errors.ravel()) for jacobian, weights, errors in terms)
    if anchors:  # They may leave a turn free, as when all are at one place.
        hessian += _DAMPING * sparse.identity(6 * len(poses))
    # The matrix is positive definite, so it needs no pivoting, which would spoil the ordering.
    factorised = splu(
        sparse.csc_matrix(hessian), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}
    )
    return np.r_[np.zeros(held), factorised.solve(-gradient)].reshape(-1, 6)


def _cost(poses: Array, factors: Factors, anchors: Anchors | None) -> float:
    cost = factors.chi_squares(poses).sum() if len(factors.first) else 0.0
    return cost + ((anchors.weights * anchors.residuals(poses) ** 2).sum() if anchors else 0.0)


def solve(poses: Array, factors: Factors, anchors: Anchors | None = None) -> Array:
    """The poses that fit best. With no anchors the first stays, and all must be linked to it."""
    origin = np.eye(4) if anchors else poses[0]
    poses = invert(origin) @ poses  # UTM coordinates would cost the residuals their precision.
    cost = _cost(poses, factors, anchors)
    for _ in range(_ITERATIONS):
        step, before = _step(poses, factors, anchors), cost
        for halvings in range(_HALVINGS):
            tried = poses @ pose_from_step(step / 2**halvings)
            if (tried_cost := _cost(tried, factors, anchors)) < cost:
                poses, cost = tried, tried_cost
                break
        if before - cost <= _CONVERGED * (before + 1):
            break
    return origin @ poses
