"""The fix rate: how many of a run's held-out scans plain GICP brings home in a distilled map."""

import numpy as np
import small_gicp

from optmap_ros.core.geometry import pose_from_euler
from optmap_ros.core.sampling import spread

MAP_VOXEL = 0.3


class Probes:
    """100 of a run's odd scans, each started 25 cm and 0.6° off. The map is of the even ones."""

    def __init__(self, scans, seed=0):
        self.scans, rng = (
            [scans[n] for n in spread(np.arange(1, len(scans), 2), 100)],
            np.random.default_rng(seed),
        )
        errors = rng.normal(0, 1, (2, len(self.scans), 3))
        self._poses = np.array([pose for _, _, pose in self.scans])
        self._guesses = self._poses @ pose_from_euler(0.25 * errors[0], np.radians(0.6) * errors[1])
        self._clouds = [_prepared(points)[0] for _, points, _ in self.scans]

    def errors(self, map_points):
        """In metres, after small_gicp with 0.4 m voxels and matches up to 1 m."""
        target, tree = _prepared(map_points)
        found = [
            small_gicp.align(target, cloud, tree, guess, "GICP", 1.0).T_target_source
            for cloud, guess in zip(self._clouds, self._guesses, strict=True)
        ]
        return np.linalg.norm((np.array(found) - self._poses)[:, :3, 3], axis=1)

    def fix_rate(self, map_points):
        return float(np.mean(self.errors(map_points) < 0.25))


def _prepared(points):
    return small_gicp.preprocess_points(points[:, :3].astype(np.float64), 0.4)
