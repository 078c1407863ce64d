"""Faults with a known truth, to add to simulated or real scans: drift, and things that move."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import invert, pose_from_euler, transform
from optmap_ros.lab.simulation.scene import Box

PERSON = (0.5, 0.5, 1.75)
CAR = (4.2, 1.8, 1.5)


def shaken(
    poses: Array,
    drift: tuple[float, float] = (0.15, 0.5),
    noise: tuple[float, float] = (0.03, 0.3),
    seed: int = 0,
) -> Array:
    """Slow waves of amplitude `drift`, and `noise`, on each axis: metres and degrees."""
    rng = np.random.default_rng(seed)
    along = np.linspace(0, 2 * np.pi, len(poses))[:, None]
    waves = np.sin(along * rng.uniform(0.7, 1.5, 6) + rng.uniform(0, 2 * np.pi, 6))
    errors = waves * np.repeat(drift, 3) + rng.normal(0, np.repeat(noise, 3), waves.shape)
    moved = poses.copy()
    moved[:, :3, :3] = (
        Rotation.from_rotvec(np.radians(errors[:, 3:])).as_matrix() @ poses[:, :3, :3]
    )
    moved[:, :3, 3] += errors[:, :3]
    return moved


def with_boxes(points: Array, pose: Array, boxes: Sequence[Box]) -> tuple[Array, Array]:
    """The scan with its rays cut short by the boxes, and which of its points are on one."""
    ranges = np.linalg.norm(points[:, :3], axis=1)
    directions = points[:, :3] / ranges[:, None] @ pose[:3, :3].T
    hits = np.min([box.ranges(pose[:3, 3], directions) for box in boxes], axis=0)
    shortened = points.copy()
    shortened[:, :3] *= np.minimum(hits / ranges, 1)[:, None]
    return shortened, hits < ranges


def with_leader(
    scans: Sequence[Array], poses: Array, size: tuple[float, float, float], lead: float
) -> tuple[list[Array], list[Array], list[Array]]:
    """Cast in a box that keeps `lead` metres ahead on the route, which goes straight on at its end.

    Returns the scans, their points on the box over 25 cm above the ground, and those off it.
    """
    positions = poses[:, :3, 3]
    along = np.r_[0, np.cumsum(np.linalg.norm(np.diff(positions, axis=0), axis=1))]
    last_leg = positions[-1] - positions[np.searchsorted(along, along[-1] - 2)]
    route = np.vstack([positions, positions[-1] + 2 * lead * last_leg / np.linalg.norm(last_leg)])
    stations = np.r_[along, along[-1] + 2 * lead]
    world = np.concatenate([transform(p, s[::7]) for p, s in zip(poses, scans, strict=True)])
    world = world[:: 1 + len(world) // 200_000]
    cast, on, off = [], [], []
    for points, pose, station in zip(scans, poses, along + lead, strict=True):
        behind, at = (
            np.array([np.interp(station - back, stations, axis) for axis in route.T])
            for back in (1, 0)
        )
        below = world[(np.abs(world[:, :2] - at[:2]).max(axis=1) < 1.5) & (world[:, 2] < at[2]), 2]
        ground = np.percentile(below, 20) if len(below) else at[2] - 1
        yaw = np.arctan2(*(at - behind)[1::-1])
        in_box = invert(pose_from_euler([at[0], at[1], ground], [0, 0, yaw])) @ pose
        shortened, hit = with_boxes(points, in_box, [Box((0, 0, size[2] / 2), size)])
        cast.append(shortened)
        on.append(hit & (transform(in_box, shortened)[:, 2] > 0.25))
        off.append(~hit)
    return cast, on, off
