"""Solving a pose graph of which some loops may be false."""

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.graph.solver import Factors, solve

# Chi-squares of six degrees of freedom. A sound factor passes the first once in a hundred times.
DOUBTFUL, _IMPOSSIBLE = 16.8, 60.0
_REWEIGHTINGS = 3
_SUSPECTS = 3  # Groups that are left out in turn, to find the one that strains the graph.


def _reweighted(poses: Array, odometry: Factors, loops: Factors) -> Array:
    """Dynamic covariance scaling, once all loops are closed: before, each looks like an outlier."""
    weights = np.ones(len(loops.first))
    for _ in range(1 + _REWEIGHTINGS):
        weighted = loops._replace(information=weights[:, None, None] * loops.information)
        poses, before = solve(poses, odometry.joined(weighted)), weights
        weights = np.minimum(2 * DOUBTFUL / (DOUBTFUL + loops.chi_squares(poses)), 1) ** 2
        if np.allclose(weights, before, atol=0.2):
            break
    return poses


def _cost(poses: Array, odometry: Factors, loops: Factors) -> float:
    return odometry.chi_squares(poses).sum() + loops.chi_squares(poses).clip(0, _IMPOSSIBLE).sum()


def solve_robustly(
    poses: Array, odometry: Factors, loops: Factors, groups: Array
) -> tuple[Array, Array]:
    """The poses, and which loops they keep. Loops of one group are true or false together.

    A false group fits well, at the odometry's cost, so no robust kernel finds it. While some step
    of the odometry is strained beyond belief, the group goes that relieves most for its size.
    """
    kept, start = np.ones(len(groups), bool), poses
    poses = _reweighted(start, odometry, loops)
    while kept.any() and odometry.chi_squares(poses).max() > _IMPOSSIBLE:
        sums = np.bincount(groups, kept * np.sqrt(loops.chi_squares(poses)))
        pulls = sums / np.maximum(np.bincount(groups, kept), 1)
        cost, trials = _cost(poses, odometry, loops.only(kept)), []
        suspects = np.unique(groups[kept])
        for group in suspects[np.argsort(-pulls[suspects])[:_SUSPECTS]]:
            others = kept & (groups != group)
            tried = _reweighted(start, odometry, loops.only(others))
            relief = cost - _cost(tried, odometry, loops.only(others))
            trials.append((relief / (kept.sum() - others.sum()), others, tried))
        _, kept, poses = max(trials, key=lambda trial: trial[0])
    return poses, kept & (loops.chi_squares(poses) < _IMPOSSIBLE)
