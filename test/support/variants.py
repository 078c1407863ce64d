"""The same run as other sensors, frames and days would give it. A threshold must hold on all."""

import numpy as np
from scipy.spatial import cKDTree

from optmap_ros.core.geometry import invert, pose_from_euler
from optmap_ros.lab.simulation.disturbances import CAR, PERSON, with_boxes
from optmap_ros.lab.simulation.scene import Box
from optmap_ros.select.spacing import metres_moved

TILT = pose_from_euler([0, 0, 0], np.radians([15, 20.2, 0]))  # 25° in all.


def _keeping(scans, which):
    kept = ((stamp, points[which(points)], pose) for stamp, points, pose in scans)
    return [
        cut if len(cut[1]) > 20 else (*scan[:1], scan[1][:20], scan[2])
        for cut, scan in zip(kept, scans, strict=True)
    ]


def thinned(scans):
    rng = np.random.default_rng(0)
    return _keeping(scans, lambda points: np.sort(rng.permutation(len(points))[:2000]))


def mid360(scans):
    def is_in_view(points):
        elevations = np.degrees(np.arctan2(points[:, 2], np.hypot(points[:, 0], points[:, 1])))
        return (elevations > -7) & (elevations < 52)

    return _keeping(scans, is_in_view)


def narrow(scans):
    return _keeping(scans, lambda p: np.abs(np.arctan2(p[:, 1], p[:, 0])) < np.radians(60))


def tilted(scans):
    return [(stamp, points, TILT @ pose) for stamp, points, pose in scans]


def busy(scans):
    """A passer-by in each scan, and a car by the route every 15 m that stays for half the run."""
    rng, poses = np.random.default_rng(0), np.array([pose for _, _, pose in scans])
    positions, cast = poses[:, :3, 3], []
    height = np.median([-np.percentile(p[:, :3] @ t[2, :3], 3) for _, p, t in scans[::20]])
    rows = np.flatnonzero(np.diff(np.cumsum(metres_moved(positions)) // 15))
    angles = rng.uniform(0, 2 * np.pi, len(rows))
    cars = positions[rows] + np.c_[6 * np.cos(angles), 6 * np.sin(angles), 0 * angles]
    is_clear = cKDTree(positions).query(cars)[0] > 3
    cars, halves = cars[is_clear], (rows * 2 // len(scans))[is_clear]
    for number, (stamp, points, pose) in enumerate(scans):
        there = cars[halves == number * 2 // len(scans)]
        there = there[np.linalg.norm(there - pose[:3, 3], axis=1) < 40]
        angle = rng.uniform(0, 2 * np.pi)
        walker = pose[:3, 3] + rng.uniform(3, 8) * np.array([np.cos(angle), np.sin(angle), 0])
        things = [(walker, PERSON), *((car, CAR) for car in there)]
        boxes = [Box(tuple(at + [0, 0, size[2] / 2 - height]), size) for at, size in things]
        cast.append((stamp, with_boxes(points, pose, boxes)[0], pose))
    return cast


def drifted(scans, metres=1.0):
    """The error grows evenly along the route, in shift and in heading, to about so much."""
    poses = np.array([pose for _, _, pose in scans])
    along = np.cumsum(metres_moved(poses[:, :3, 3]))
    steps, share = invert(poses[:-1]) @ poses[1:], np.diff(along) / along[-1]
    extent, result = np.ptp(poses[:, :2, 3], axis=0).max(), [poses[0]]
    for step, part in zip(steps, share, strict=True):
        result.append(
            result[-1] @ step @ pose_from_euler([0, 0, 0], [0, 0, part * metres / extent])
        )
        result[-1][:3, 3] += part * metres * np.array([0.6, 0.3, 0.3])
    return [(stamp, points, pose) for (stamp, points, _), pose in zip(scans, result, strict=True)]


VARIANTS = {
    "as it is": list,
    **{variant.__name__: variant for variant in (thinned, mid360, narrow, tilted, busy, drifted)},
}
