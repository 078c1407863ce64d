import numpy as np

from optmap_ros.matching.rays import Rays, times_seen_through


def test_rays_pass_what_is_before_a_wall_and_say_nothing_of_the_rest():
    y, z = np.meshgrid(np.linspace(-4, 4, 200), np.linspace(-1, 1, 50))
    wall = np.column_stack([np.full(y.size, 10), y.ravel(), z.ravel(), z.ravel()])
    before, on, behind, above, astern = (5, 0, 0), (10, 1, 0), (12, 0, 0), (1, 0, 5), (-5, 0, 0)
    points = np.array([(*xyz, 0) for xyz in (before, on, behind, above, astern)])
    scans = [(np.eye(4), wall), (np.eye(4), wall), (np.eye(4), wall[:0])]
    assert times_seen_through(points, scans, 0.1, 0.3).tolist() == [2, 0, 0, 0, 0]
    assert Rays(wall).ended(points, np.eye(4), 0.1).tolist() == [False, True, False, False, False]
