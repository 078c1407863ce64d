"""Faults with a known truth, to add to simulated or real scans: drift, and things that move."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import invert, pose_from_euler, transform
from optmap_ros.lab.simulation.scene import Box

Scan = tuple[int, Array, Array]  # A stamp, sensor-frame points and a pose.
Size = tuple[float, float, float]

MOVER, STILL = 1, 2
PERSON = (0.5, 0.5, 1.75)
CAR = (4.2, 1.8, 1.5)


def shaken(
    scans: Sequence[Scan],
    drift: tuple[float, float] = (0.15, 0.5),
    noise: tuple[float, float] = (0.03, 0.3),
    seed: int = 0,
) -> list[Scan]:
    """Add slow waves of amplitude `drift`, and `noise`, to each axis: metres and degrees."""
    rng, poses = np.random.default_rng(seed), np.array([pose for _, _, pose in scans])
    along = np.linspace(0, 2 * np.pi, len(poses))[:, None]
    waves = np.sin(along * rng.uniform(0.7, 1.5, 6) + rng.uniform(0, 2 * np.pi, 6))
    errors = waves * np.repeat(drift, 3) + rng.normal(0, np.repeat(noise, 3), waves.shape)
    turns = Rotation.from_rotvec(np.radians(errors[:, 3:])).as_matrix()
    poses[:, :3, :3] = turns @ poses[:, :3, :3]
    poses[:, :3, 3] += errors[:, :3]
    return [(stamp, points, pose) for (stamp, points, _), pose in zip(scans, poses, strict=True)]


def drifting(
    scans: Iterable[Scan], shift: Size = (0.004, 0.002, 0.002), turn: Size = (0, 0.002, 0.02)
) -> Iterator[Scan]:
    """With the poses of an odometry that is off by so many metres and degrees in each metre."""
    before = reported = None
    for stamp, points, pose in scans:
        if before is None or reported is None:
            reported = pose
        else:
            step = invert(before) @ pose
            error = np.linalg.norm(step[:3, 3]) * np.array([shift, np.radians(turn)])
            reported = reported @ step @ pose_from_euler(*error)
        before = pose
        yield stamp, points, reported


def with_boxes(points: Array, pose: Array, boxes: Sequence[Box]) -> tuple[Array, Array]:
    """The scan with its rays cut short by the boxes, and which of its points are on one."""
    ranges = np.linalg.norm(points[:, :3], axis=1)
    directions = points[:, :3] / ranges[:, None] @ pose[:3, :3].T
    hits = np.min([box.ranges(pose[:3, 3], directions) for box in boxes], axis=0)
    shortened = points.copy()
    shortened[:, :3] *= np.minimum(hits / ranges, 1)[:, None]
    return shortened, hits < ranges


def _ahead(positions: Array, lead: float) -> Array:
    """For each position, that `lead` metres on along the route, which ends in a straight."""
    along = np.r_[0, np.cumsum(np.linalg.norm(np.diff(positions, axis=0), axis=1))]
    last_leg = positions[-1] - positions[np.searchsorted(along, along[-1] - 2, "right") - 1]
    route = np.vstack([positions, positions[-1] + lead * last_leg / np.linalg.norm(last_leg)])
    stations = np.r_[along, along[-1] + lead]
    return np.column_stack([np.interp(along + lead, stations, axis) for axis in route.T])


def with_mover(scans: Sequence[Scan], size: Size, places: Array, headings: Array) -> list[Scan]:
    """Cast into each scan a box that stands on the ground below its place.

    The intensities become labels: MOVER, STILL, or 0 on the box's lowest 25 cm.
    """
    world = np.concatenate([transform(pose, points[::7]) for _, points, pose in scans])
    world, cast = world[:: 1 + len(world) // 200_000], []
    for (stamp, points, pose), place, heading in zip(scans, places, headings, strict=True):
        below = (np.abs(world[:, :2] - place[:2]).max(axis=1) < 1.5) & (world[:, 2] < place[2])
        ground = np.percentile(world[below, 2], 20) if below.any() else place[2] - 1
        in_box = invert(pose_from_euler([*place[:2], ground], [0, 0, heading])) @ pose
        shortened, hit = with_boxes(points, in_box, [Box((0, 0, size[2] / 2), size)])
        shortened[:, 3] = np.where(hit, MOVER * (transform(in_box, shortened)[:, 2] > 0.25), STILL)
        cast.append((stamp, shortened, pose))
    return cast


def with_leader(scans: Sequence[Scan], size: Size, lead: float) -> list[Scan]:
    """As `with_mover`, for a box that keeps `lead` metres ahead on the route."""
    positions = np.array([pose[:3, 3] for _, _, pose in scans])
    places = _ahead(positions, lead)
    east, north, _ = (places - _ahead(positions, lead - 1)).T
    return with_mover(scans, size, places, np.arctan2(north, east))


def removed_and_kept(labels: Array, labels_left: Array) -> tuple[float, float]:
    """The shares of the MOVER points that are gone, and of the STILL points that are not."""
    mover, still = ((labels_left == kind).sum() / (labels == kind).sum() for kind in (MOVER, STILL))
    return float(1 - mover), float(still)
