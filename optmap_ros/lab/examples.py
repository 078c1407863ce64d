"""Training examples: groups of scans whose true overlap is known."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import invert, pose_from_euler, transform
from optmap_ros.core.overlap import occupied_voxels, pairwise_overlap
from optmap_ros.descriptor.range_image import range_image
from optmap_ros.lab.simulation import routes, worlds
from optmap_ros.lab.simulation.scene import Box
from optmap_ros.lab.simulation.sensors import random_sensor

GROUP_SIZE = 32
VIEWS = 2


@dataclass(frozen=True)
class Group:
    images: Array  # Scans x views x image. The views of a scan differ in yaw and sampling.
    overlap: Array  # Scans x scans.


def _view(points: Array, rng: np.random.Generator, keep: int, voxel: float) -> Array:
    """The range image of a scan as a driver or an odometry node might have passed it on."""
    turned = points[rng.random(len(points)) < rng.uniform(0.85, 1)]
    turned[:, :3] = transform(pose_from_euler([0, 0, 0], [0, 0, rng.uniform(0, 7)]), turned)
    if rng.random() < 0.15:  # A lost packet, or the person who carries the sensor.
        turned = turned[np.abs(np.arctan2(turned[:, 1], turned[:, 0])) > rng.uniform(0, 0.35)]
    if voxel:
        cells = np.floor(turned[:, :3] / voxel).astype(np.int64) @ [1 << 40, 1 << 20, 1]
        turned = turned[np.unique(cells, return_index=True)[1]]
    turned = turned[rng.random(len(turned)) * len(turned) < keep]
    return range_image(turned).astype(np.float16)


def group_of(
    scans: Sequence[Array],
    poses: Array,
    rng: np.random.Generator,
    keep: int = 10**9,
    voxel: float = 0.0,
) -> Group:
    images = [[_view(scan, rng, keep, voxel) for _ in range(VIEWS)] for scan in scans]
    # Far rings miss each other at 0.5 m, so the voxels grow with the scale of the scene.
    reach = np.median([np.linalg.norm(scan[::16, :3], axis=1).mean() for scan in scans])
    size = float(np.clip(reach / 10, 0.5, 1.5))
    voxels = [occupied_voxels(scan, pose, size) for scan, pose in zip(scans, poses, strict=True)]
    return Group(np.array(images), pairwise_overlap(voxels))


def _passers_by(pose: Array, rng: np.random.Generator) -> list[Box]:
    bearing, distance = rng.uniform(0, 7), rng.uniform(1.5, 10)
    x, y = pose[:2, 3] + distance * np.array([np.cos(bearing), np.sin(bearing)])
    size = (4.2, 1.8, 1.6) if distance > 7 else (0.5, 0.5, 1.8)
    return [Box((x, y, 0.7), size)] if rng.random() < 0.3 else []


def simulated_group(rng: np.random.Generator) -> Group:
    """One random sensor, mounted at random, on a short route through one random world."""
    kind = rng.choice(4, p=[0.4, 0.2, 0.22, 0.18])
    route = routes.wander(rng, GROUP_SIZE, rng.uniform(1, 5) if kind < 2 else rng.uniform(0.4, 2))
    scene = (worlds.town, worlds.woodland, worlds.offices, worlds.hall)[kind](route, rng)
    sensor = random_sensor(rng)
    sway = rng.normal(0, rng.choice([0.01, 0.04, 0.12]), (GROUP_SIZE, 3)) * [1, 1, 3]
    tilt = rng.uniform(-0.7, 0.7) if rng.random() < 0.25 else 0.0
    roll = np.pi if rng.random() < 0.12 else 0.0
    mount = pose_from_euler([0, 0, 0], [roll, tilt, 0])
    poses = routes.poses_along(route, rng.uniform(0.4, 2.0))
    poses = poses @ pose_from_euler(np.zeros((GROUP_SIZE, 3)), sway) @ mount
    scans = [scene.scan(pose, sensor, rng, _passers_by(pose, rng)) for pose in poses]
    if min(map(len, scans)) < 500:
        return simulated_group(rng)
    if rng.random() < 0.3:  # Some odometry nodes publish in the body's frame.
        poses = poses @ invert(mount)
        for scan in scans:
            scan[:, :3] = transform(mount, scan)
    keep = int(np.exp(rng.uniform(np.log(2000), np.log(60_000))))
    return group_of(scans, poses, rng, keep, rng.uniform(0.1, 0.6) if rng.random() < 0.35 else 0.0)
