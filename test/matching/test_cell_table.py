"""The table of bits answers as a set of cells would."""

from itertools import product

import numpy as np

from optmap_ros.core.geometry import pose_from_euler, transform
from optmap_ros.matching.cell_table import CellTable


def test_shares_are_those_of_the_eight_cells_round_each_point_far_from_the_origin_too():
    rng = np.random.default_rng(0)
    cloud, probes = rng.uniform(-10, 10, (2, 3000, 3)).astype(np.float32)
    frame = pose_from_euler([5e5, 4e6, 30], [0.1, -0.2, 2.0])
    moves = pose_from_euler(rng.normal(size=(4, 3)), rng.normal(0, 0.1, (4, 3)))
    lowest = np.floor(cloud / 0.5 - 0.5)
    occupied = {tuple(cell) for corner in product((0, 1), repeat=3) for cell in lowest + corner}
    exact = [
        np.mean([tuple(cell) in occupied for cell in np.floor(transform(move, probes) / 0.5)])
        for move in moves
    ]
    excess = CellTable([(cloud, frame)], 0.5).inlier_ratios(probes, frame @ moves) - exact
    assert min(exact) > 0.2 and (excess > -0.002).all() and (excess < 0.06).all()
