"""Runs that look alike, and scans to locate in them."""

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from optmap_ros.core.geometry import invert, pose_from_euler, pose_from_vector
from optmap_ros.lab.simulation import worlds
from optmap_ros.lab.simulation.routes import poses_along, through
from optmap_ros.lab.simulation.scenarios import START, Run
from optmap_ros.lab.simulation.sensors import SENSORS
from optmap_ros.select.spacing import metres_moved

FLOOR_HEIGHT = 4.5
ELSEWHERE = pose_from_euler([150, -132, 8], [0.05, -0.04, 2.3])


def pose_of(message):
    at, turn = message.position, message.orientation
    return pose_from_vector([at.x, at.y, at.z, turn.x, turn.y, turn.z, turn.w])


def error(found, true):
    """Metres and degrees."""
    between = invert(true) @ found
    turn = np.arccos(np.clip((np.trace(between[:3, :3]) - 1) / 2, -1, 1))
    return float(np.linalg.norm(between[:3, 3])), float(np.degrees(turn))


def is_right(found, true):
    metres, degrees = error(found, true)
    return metres < 1.5 and degrees < 5


def revisits(run, count, aside=0.5, seed=0):
    """The run again at a few of its places, a little aside, facing any way and tilted."""
    rng = np.random.default_rng(seed)
    poses = run.poses[np.linspace(2, len(run.poses) - 3, count).astype(int)]
    offsets = rng.uniform(-aside, aside, (count, 3)) * [1, 1, 0.1]
    turns = rng.uniform(-1, 1, (count, 3)) * [0.05, 0.05, np.pi]
    return replace(run, poses=poses @ pose_from_euler(offsets, turns), start=START + 10**12 + seed)


def _lane(number, length):
    y = worlds.LANE_WIDTH * number
    return through([(0, y), (length, y)], 1.0)


def orchard(rows, unevenness=0.1, sensor="os1_32"):
    """A run along each of the numbered lanes of one orchard."""
    whole = np.array([(0.0, 0.0), (40.0, 30.0)])
    scene = worlds.orchard(whole, np.random.default_rng(0), unevenness)
    lanes = [poses_along(_lane(row, 40)) for row in rows]
    return Run(scene, np.concatenate(lanes), SENSORS[sensor])


def plantation(sensor, seed=0):
    """Along four lanes of a block of trees that differ a little."""
    route = np.concatenate([_lane(row, 50) for row in range(4)])
    scene = worlds.plantation(route, np.random.default_rng(seed))
    return Run(scene, poses_along(route), SENSORS[sensor])


def twice(run, aside=0.35):
    """The run and then the same again, a little aside, swaying and in turns facing back."""
    rng, count = np.random.default_rng(0), len(run.poses)
    offsets = rng.normal(0, aside, (count, 3)) * [1, 1, 0.1]
    turns = rng.normal(0, 0.03, (count, 3)) + np.outer(np.arange(count) // 40 % 2, [0, 0, np.pi])
    again = run.poses @ pose_from_euler(offsets, turns)
    return replace(run, poses=np.concatenate([run.poses, again]))


def floor(number, furniture=400, plan=1, sensor="os1_32"):
    """A run on one floor of a building, in the floor's own frame. Only the furniture differs."""
    route = through([(0, 0), (24, 0), (24, 12), (4, 12)], 0.7)
    world = worlds.bare_offices(route, np.random.default_rng(plan))
    world.rng = np.random.default_rng([plan, number])
    world.boxes(furniture, (0.3, 0.3, 0.4), (2, 1, 2), gap=0.7)
    start = START + number * 10**11
    return Run(world.scene, poses_along(route), SENSORS[sensor], start=start)


def upstairs(scans, number):
    lift = pose_from_euler([0, 0, FLOOR_HEIGHT * number], [0, 0, 0])
    return [(stamp, points, lift @ pose) for stamp, points, pose in scans]


def moved(scans, motion=ELSEWHERE):
    """As a later run, in another frame."""
    return [(stamp + 10**13, points, motion @ pose) for stamp, points, pose in scans]


def recall(positions, best_match):
    """Of the scans within 3 m of one over 50 m of path earlier, the share matched within 5 m.

    `best_match` takes a scan's number and how many scans are that much earlier.
    """
    along, hits = np.cumsum(metres_moved(positions)), []
    for number, count in enumerate(np.searchsorted(along, along - 50)):
        distances = np.linalg.norm(positions[:count] - positions[number], axis=1)
        if (distances < 3).any():
            hits.append(distances[best_match(number, count)] < 5)
    return float(np.mean(hits))


def descriptor_recall(positions, descriptors):
    return recall(positions, lambda i, count: (descriptors[:count] @ descriptors[i]).argmax())


def revisits_of(first, second):
    """The scans of the second that were taken within 3 m of one of the first's."""
    route = cKDTree([pose[:3, 3] for _, _, pose in first])
    return [scan for scan in second if route.query(scan[2][:3, 3])[0] < 3]
