"""Runs that come back to a place, their odometry, and the measures of closing their loops."""

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from optmap_ros.core.geometry import invert, pose_from_euler, pose_from_vector
from optmap_ros.lab.simulation import worlds
from optmap_ros.lab.simulation.routes import poses_along, through
from optmap_ros.lab.simulation.scenarios import Run
from optmap_ros.lab.simulation.sensors import Sensor
from optmap_ros.store.scan_rows import StoredScans
from support import places

SENSOR = Sensor(16, 300, (-20, 15))


def stored_poses(store):
    return StoredScans(store).poses


def reposed(scans, poses):
    return [(stamp, points, pose) for (stamp, points, _), pose in zip(scans, poses, strict=True)]


def block(step=2.0, seed=3, sensor=SENSOR):
    """Once round a block of 200 m, and along its first street again."""
    route = through([(0, 0), (60, 0), (60, 40), (0, 40), (0, 0), (30, 0)], step)
    return Run(worlds.town(route, np.random.default_rng(seed)), poses_along(route), sensor)


def orchard(unevenness, lanes=(0, 1, 2, 3, 0), sensor=SENSOR):
    """Up one lane and down the next, among trees that are all alike."""
    ends = [
        (2 + 40.0 * ((i + end) % 2), 5.0 * lane) for i, lane in enumerate(lanes) for end in (0, 1)
    ]
    route = through(ends, 1.5)
    scene = worlds.orchard(route, np.random.default_rng(0), unevenness)
    return Run(scene, poses_along(route), sensor)


def two_floors(furniture, laps=2, sensor=SENSOR):
    """Laps of an office floor, and after a ride in the lift the same on the floor above."""
    scans = []
    for number in (0, 1):
        run = replace(places.floor(number, furniture), sensor=sensor)
        there_and_back = np.concatenate([run.poses[::2], run.poses[::-2]] * (laps // 2))
        scans += places.upstairs(replace(run, poses=there_and_back).scans(), number)
    return scans


def twin_corridors(sensor=SENSOR):
    """Out along one furnished corridor, and again along its exact copy 12 m aside."""
    run = replace(places.floor(0), sensor=sensor)
    scans = list(replace(run, poses=np.concatenate([run.poses[::2], run.poses[::-2]])).scans())
    return scans + places.moved(scans, pose_from_euler([0, -12, 0], [0, 0, 0]))


def true_seam(poses, true, within=6.0):
    """The largest error in the place of a scan as seen from any other within some metres."""
    first, second = cKDTree(true[:, :3, 3]).query_pairs(within, output_type="ndarray").T
    found, right = (invert(each[first]) @ each[second] for each in (poses, true))
    return np.linalg.norm((found - right)[:, :3, 3], axis=1).max()


def seam(poses, folder):
    """The median and the 90th percentile over a real run's revisits.txt, in metres."""
    rows = np.loadtxt(folder / "revisits.txt")
    found = invert(poses[rows[:, 0].astype(int)]) @ poses[rows[:, 1].astype(int)]
    return np.nanpercentile(np.linalg.norm(found[:, :3, 3] - rows[:, 2:5], axis=1), [50, 90])


def poses_in(file):
    return pose_from_vector(np.loadtxt(file)[:, 1:])


def ate(poses, true):
    """The RMS distance between two routes after the best rigid fit."""
    found, right = (each[:, :3, 3] - each[:, :3, 3].mean(axis=0) for each in (poses, true))
    return Rotation.align_vectors(right, found)[1] / np.sqrt(len(poses))


def lean(poses, true):
    """The mean angle in degrees between the z axes of two frames that one run is given in."""
    up = (poses[:, :3, :3] @ true[:, 2, :3, None]).mean(axis=0)[:, 0]
    return np.degrees(np.arccos(up[2] / np.linalg.norm(up)))
