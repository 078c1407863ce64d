"""Visits to one place, and what a site's map holds."""

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from optmap_ros import distill
from optmap_ros.core.geometry import pose_from_euler
from optmap_ros.lab.simulation import worlds
from optmap_ros.lab.simulation.disturbances import drifting
from optmap_ros.lab.simulation.routes import poses_along, through
from optmap_ros.lab.simulation.scenarios import START, Run
from optmap_ros.lab.simulation.scene import Box
from optmap_ros.lab.simulation.sensors import Sensor

WEEK = 7 * 86_400 * 10**9
SENSOR = Sensor(24, 360, (-25, 15), max_range=45)


def crate(x, y):
    return Box((x, y, worlds.GROUND + 0.5), (1.0, 1.0, 1.0))


def in_own_frame(scans, seed):
    """As an odometry would give them: drifting, and in a frame that says nothing of the site's."""
    rng = np.random.default_rng(seed)
    frame = pose_from_euler(rng.uniform(-200, 200, 3), rng.uniform(-1, 1, 3) * [0.1, 0.1, 3])
    return [(stamp, points, frame @ pose) for stamp, points, pose in drifting(scans)]


def car_park(week, sensor=SENSOR):
    """Along two aisles between buildings and lamps. Each week, other bays are taken."""
    aisles = through([(0, 0), (40, 0), (40, 18), (0, 18)], 1.0)
    world = worlds.Builder(aisles, 30, np.random.default_rng(1))
    world.boxes(25, (5, 5, 3), (20, 14, 12), gap=9)
    world.boxes(60, (0.2, 0.2, 4), (0.3, 0.3, 7), gap=2)
    rng = np.random.default_rng(week)
    bays = [(x, y) for x in np.arange(2, 35, 2.8) for y in (-5.5, 5.5, 12.5, 23.5)]
    cars = [
        Box((x + rng.normal(0, 0.1), y, worlds.GROUND + 0.75), (1.8, rng.uniform(3.8, 4.8), 1.5))
        for x, y in bays
        if rng.random() < 0.5
    ]
    poses = poses_along(aisles + rng.uniform(-0.8, 0.8, 2) * bool(week))
    return Run(world.scene, poses, sensor, cars, START + week * WEEK)


def later(run, weeks, **changes):
    return replace(run, start=run.start + weeks * WEEK, **changes)


def whole_map(site):
    result = distill(site, 10**6)
    return result.points[:, :3] + result.origin


def on_box(points, box, margin=0.06):
    """Those of the points that lie on it, and over 10 cm above its foot."""
    is_in = (np.abs(points - box.center) < np.divide(box.size, 2) + margin).all(axis=1)
    return points[is_in & (points[:, 2] > box.center[2] - box.size[2] / 2 + 0.1)]


def share_held(surface, points, within):
    return np.mean(cKDTree(points).query(surface, distance_upper_bound=within)[0] < within)
