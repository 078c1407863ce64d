"""Training examples: groups of scans whose true overlap is known."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import invert, pose_from_euler, transform
from optmap_ros.core.overlap import occupied_voxels, pairwise_overlap
from optmap_ros.core.voxel_grid import voxel_filter
from optmap_ros.lab.simulation import routes, worlds
from optmap_ros.lab.simulation.scene import Box, Scene
from optmap_ros.lab.simulation.sensors import random_sensor

GROUP_SIZE = 32
VIEWS = 2
_VISITS = 2  # Of each place in a simulated group.


class _World(NamedTuple):
    build: Callable[[Array, np.random.Generator], Scene]
    share: float  # Of the groups.
    scale: float  # Metres, of the steps between places and between two visits of one.
    lanes: int = 0  # Straight ones along x. With none, the route wanders.


_WORLDS = (
    _World(worlds.town, 0.2, 2.5),
    _World(worlds.avenue, 0.24, 2.5, lanes=1),
    _World(worlds.woodland, 0.12, 2.5),
    _World(worlds.plantation, 0.2, 1.2, lanes=3),
    _World(worlds.offices, 0.12, 1.0),
    _World(worlds.hall, 0.12, 1.0),
)

Imaging = Callable[[Array], Array]  # From points to a network's input.


@dataclass(frozen=True)
class Group:
    images: Array  # Scans x views x image. The views of a scan differ in yaw and sampling.
    overlap: Array  # Scans x scans.


def _passed_on(points: Array, rng: np.random.Generator, keep: int, voxel: float) -> Array:
    """A scan as a driver or an odometry node might have passed it on."""
    turned = points.compress(rng.random(len(points)) < rng.uniform(0.85, 1), axis=0)
    turned[:, :3] = transform(pose_from_euler([0, 0, 0], [0, 0, rng.uniform(0, 7)]), turned)
    if rng.random() < 0.15:  # Now and then a scan is located in a store of another density.
        keep, voxel = _random_thinning(rng)
    turned = voxel_filter(turned, voxel) if voxel else turned
    kept = turned.compress(rng.random(len(turned)) * len(turned) < keep, axis=0)
    return kept if len(kept) else points


def _random_thinning(rng: np.random.Generator) -> tuple[int, float]:
    keep = int(np.exp(rng.uniform(np.log(2000), np.log(30_000))))
    return keep, rng.uniform(0.1, 0.6) if rng.random() < 0.35 else 0.0


def group_of(
    scans: Sequence[Array],
    poses: Array,
    imaging: Imaging,
    rng: np.random.Generator,
    keep: int = 10**9,
    voxel: float = 0.0,
) -> Group:
    images = [[imaging(_passed_on(scan, rng, keep, voxel)) for _ in range(VIEWS)] for scan in scans]
    # Far rings miss each other at 0.5 m, so the voxels grow with the scale of the scene.
    reach = np.median([np.linalg.norm(scan[::16, :3], axis=1).mean() for scan in scans])
    size = float(np.clip(reach / 10, 0.5, 1.5))
    voxels = [
        occupied_voxels(voxel_filter(scan, size / 3), pose, size)
        for scan, pose in zip(scans, poses, strict=True)
    ]
    return Group(np.array(images, np.float16), pairwise_overlap(voxels))


def _passers_by(pose: Array, rng: np.random.Generator) -> list[Box]:
    bearing, distance = rng.uniform(0, 7), rng.uniform(1.5, 10)
    x, y = pose[:2, 3] + distance * np.array([np.cos(bearing), np.sin(bearing)])
    size = (4.2, 1.8, 1.6) if distance > 5 else (0.5, 0.5, 1.8)
    return [Box((x, y, 0.7), size)] if rng.random() < 0.3 else []


def _visits(rng: np.random.Generator, scale: float, lanes: int) -> Array:
    """Level poses along a route. A revisit is in another lane, and may go the other way."""
    places = routes.wander(rng, GROUP_SIZE // _VISITS, scale * rng.uniform(1, 4))
    if lanes:
        along = np.cumsum(np.linalg.norm(np.diff(places, axis=0, prepend=places[:1]), axis=1))
        places = np.column_stack([along, np.zeros(len(along))])
    poses = routes.poses_along(places, rng.uniform(0.4, 2.0))
    poses[:, 1, 3] += worlds.LANE_WIDTH * rng.integers(max(lanes, 1), size=len(poses))
    poses = np.repeat(poses, _VISITS, axis=0)
    offsets = rng.normal(0, scale * rng.uniform(0.1, 0.5), (GROUP_SIZE, 3)) * [1, 1, 0]
    turns = np.outer(rng.random(GROUP_SIZE) < 0.2, [0, 0, np.pi])
    return poses @ pose_from_euler(offsets, turns)


def simulated_group(imaging: Imaging, rng: np.random.Generator) -> Group:
    """One random sensor, mounted at random, twice along a short route through one random world."""
    world = _WORLDS[rng.choice(len(_WORLDS), p=[each.share for each in _WORLDS])]
    poses = _visits(rng, world.scale, world.lanes)
    scene, sensor = world.build(poses[:, :2, 3], rng), random_sensor(rng)
    sway = rng.normal(0, rng.choice([0.01, 0.04, 0.12]), (GROUP_SIZE, 3)) * [1, 1, 3]
    lift = np.outer(np.abs(rng.normal(0, rng.choice([0.03, 0.15, 0.4]), GROUP_SIZE)), [0, 0, 1])
    tilt = rng.uniform(-0.7, 0.7) if rng.random() < 0.25 else 0.0
    roll = np.pi if rng.random() < 0.1 else 0.0
    mount = pose_from_euler([0, 0, 0], [roll, tilt, 0])
    poses = poses @ pose_from_euler(lift, sway) @ mount
    scans = [scene.scan(pose, sensor, rng, _passers_by(pose, rng)) for pose in poses]
    if min(map(len, scans)) < 500:
        return simulated_group(imaging, rng)
    if rng.random() < 0.3:  # Some odometry nodes publish in the body's frame.
        poses = poses @ invert(mount)
        for scan in scans:
            scan[:, :3] = transform(mount, scan)
    return group_of(scans, poses, imaging, rng, *_random_thinning(rng))
