"""Which way is up in a run's frame, from its walls, its ground and the way that it moves."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.cells import cells_of
from optmap_ros.core.geometry import transform
from optmap_ros.core.levelling import flat_patches, level_normals, turn_upright
from optmap_ros.core.planes import CENTRE, NORMAL, WEIGHT

_PATCHES = (1.0, 2.5)  # Metres, as for one scan.
_WALL = np.radians(4)  # The lean at which a patch counts a quarter as a wall.
_HILL = np.radians(3.5)  # The standard deviation of the ground's mean slope: 6% is a steep road.
_HORIZONTAL = 0.95  # The cosine within which a patch is a floor or a ceiling.
_SIGNIFICANT = 3.0  # Standard deviations.
# Judgements of what a wrong axis costs. No single sign outweighs a frame that is level already:
# a drone may fly straight up, and a sensor may sit on a spinning mount.
_OFF_Z, _TUMBLING, _CLIMBING = 0.6, 0.8, 0.5
_BARE = 0.1  # Of one side's horizontal surface, below which the other side has none.
_TALL = 2.5  # Metres beyond the sensor. A floor that is out of view is nearer than that.
_CLEARLY = 1.3  # The ratio at which the two sides differ.


class Vertical(NamedTuple):
    up: Array  # In the run's frame. Where `is_told_from_down` is false, the end nearer to z.
    is_evident: bool  # Whether it differs from z by more than noise or a hill explains.
    is_told_from_down: bool

    @property
    def lean(self) -> float:
        """Degrees between z and the vertical, as far as that is evident."""
        return float(np.degrees(np.arccos(np.clip(self.up[2], -1, 1)))) * self.is_evident


class _Patches(NamedTuple):
    normals: Array  # In the run's frame.
    offsets: Array  # From the sensor.
    points: Array  # How many each holds.
    weights: Array  # By flatness and size. A wall that many scans saw counts once.


def _patches(scans: Sequence[tuple[Array, Array]]) -> _Patches:
    found = []
    for size in _PATCHES:
        each = [(*flat_patches(points, size), pose) for points, pose in scans]
        normals, offsets = (
            np.concatenate([planes[:, part] @ pose[:3, :3].T for planes, _, pose in each])
            for part in (NORMAL, CENTRE)
        )
        places = np.concatenate([transform(pose, planes[:, CENTRE]) for planes, _, pose in each])
        cells, weights = cells_of(places, size, 0.0)[0], np.concatenate([w for _, w, _ in each])
        counts = np.concatenate([planes[:, WEIGHT] for planes, _, _ in each])
        found.append((normals, offsets, counts, weights / size / np.bincount(cells)[cells]))
    return _Patches(*map(np.concatenate, zip(*found, strict=True)))


def _turned_to(up: Array) -> Array:
    """A rotation that takes `up` to z, or to its opposite."""
    return turn_upright(up if up[2] >= 0 else -up)


def _axis(patches: _Patches, poses: Array) -> tuple[Array, float]:
    """Roughly, and the share of the route that runs along it. A box of a room has three axes."""
    turns, steps = poses[:, :3, :3].mean(axis=0), np.diff(poses[:, :3, 3], axis=0)
    travel, scored = steps.T @ steps / max((steps**2).sum(), 1.0), []
    for start in (*np.eye(3)[::-1], np.linalg.svd(turns)[0][:, 0]):
        turn = _turned_to(start)
        axis = level_normals(patches.normals @ turn.T, patches.weights)[2] @ turn
        cosines = np.abs(patches.normals @ axis)
        fits = (cosines < np.sin(2 * _WALL)) | (cosines > np.cos(2 * _WALL))
        cost = _OFF_Z * (1 - abs(axis[2])) + _CLIMBING * (axis @ travel @ axis)
        cost += min(2 * (1 - np.linalg.norm(axis @ turns)), _TUMBLING)  # Robots turn about it.
        scored.append((cost - np.average(fits, weights=patches.weights), axis))
    axis = min(scored, key=lambda each: each[0])[1]
    return axis, float(axis @ travel @ axis)


def _plumb(patches: _Patches, axis: Array) -> tuple[Array, Array]:
    """The vertical near an axis, and its 3 x 3 information. Walls lead, as the ground may slope."""
    for _ in range(5):
        turn = _turned_to(axis)
        normals = patches.normals @ turn.T
        across, leans = normals[:, :2], normals[:, 2]
        weights = patches.weights * (np.abs(leans) < 3 * _WALL) / (1 + (leans / _WALL) ** 2) ** 2
        # Noisy normals of parallel walls seem to pin the turn about those normals too.
        sizes, axes = np.linalg.eigh((across.T * weights) @ across)
        pinning = np.maximum(sizes - _WALL**2 * weights.sum(), 0)
        information = (axes * pinning) @ axes.T / _WALL**2
        pull = -(axes * pinning / np.maximum(sizes, 1e-9)) @ axes.T @ (across.T @ (weights * leans))
        pull /= _WALL**2
        ground = patches.weights * (np.abs(leans) > _HORIZONTAL)
        if ground.sum() > 1:
            information += np.eye(2) / _HILL**2
            pull += (ground * np.sign(leans)) @ across / ground.sum() / _HILL**2
        axis = np.array([*np.linalg.solve(information + np.eye(2), pull), 1]) @ turn
        axis /= np.linalg.norm(axis)
    return axis, turn[:2].T @ information @ turn[:2]


def _votes_for(up: Array, patches: _Patches, scans: Sequence[tuple[Array, Array]]) -> int:
    """From 2, if it is clearly up, to -2."""
    heights = np.concatenate([points[:, :3] @ (up @ pose[:3, :3]) for points, pose in scans])
    levels, is_horizontal = patches.offsets @ up, np.abs(patches.normals @ up) > _HORIZONTAL
    depth, height = np.percentile(heights, [1, 99]) * [-1, 1]
    floor, ceiling = (patches.points[is_horizontal & (way * levels > 0)].sum() for way in (-1, 1))
    if ceiling <= _BARE * floor:
        return 2 if height > max(_TALL, _CLEARLY * depth) else 1
    if floor <= _BARE * ceiling:
        return -2 if depth > max(_TALL, _CLEARLY * height) else 0
    # In a room the sensor is mostly nearer to the floor, and more things stand than hang.
    world = np.concatenate([transform(pose, points) for points, pose in scans])
    layers = heights[np.unique(cells_of(world, 0.3, 0.0)[0], return_index=True)[1]]
    shares = (layers + depth) / (depth + height)
    low, high = (((shares > start) & (shares < start + 0.25)).sum() for start in (0.1, 0.65))
    pairs = ((height, depth), (low, high))
    return sum(int(a > _CLEARLY * b) - int(b > _CLEARLY * a) for a, b in pairs)


def find_vertical(
    scans: Sequence[tuple[Array, Array]], poses: Array, roughly: Array | None = None
) -> Vertical | None:
    """From some thinned scans with their poses, and the poses of the whole route.

    `roughly` is what the user says is up. None if the scans show no surfaces.
    """
    if not scans or (patches := _patches(scans)).weights.sum() < 5:
        return None
    if roughly is None:
        axis, climbing = _axis(patches, poses)
    else:
        turn = _turned_to(roughly)
        axis, climbing = level_normals(patches.normals @ turn.T, patches.weights)[2] @ turn, 0.0
    up, information = _plumb(patches, axis)
    is_off_z = bool(information[2, 2] > _SIGNIFICANT**2)
    if not is_off_z:
        up = np.array([0.0, 0.0, 1.0])
    votes = _votes_for(up, patches, scans) if roughly is None else 2 * np.sign(up @ roughly)
    if votes == -2 or (votes == -1 and up[2] < 0.5):
        return Vertical(-up, True, votes == -2)
    return Vertical(up, is_off_z, bool(votes > 0 and climbing < 0.5))
