"""Visits to one place, and what a site's map holds."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from optmap_ros import distill, merge
from optmap_ros.core.geometry import invert, pose_from_euler
from optmap_ros.core.sampling import downsample
from optmap_ros.lab.simulation import worlds
from optmap_ros.lab.simulation.disturbances import drifting
from optmap_ros.lab.simulation.routes import poses_along, through
from optmap_ros.lab.simulation.scenarios import START, Run
from optmap_ros.lab.simulation.scene import Box
from optmap_ros.lab.simulation.sensors import Sensor
from optmap_ros.store.scan_rows import StoredScans
from support import tracking
from support.places import ELSEWHERE
from support.runs import record, world_points

WEEK = 7 * 86_400 * 10**9
SENSOR = Sensor(24, 360, (-25, 15), max_range=45)


def crate(x, y):
    return Box((x, y, worlds.GROUND + 0.5), (1.0, 1.0, 1.0))


def in_unrelated_frame(scans, seed):
    rng = np.random.default_rng(seed)
    frame = pose_from_euler(rng.uniform(-200, 200, 3), rng.uniform(-1, 1, 3) * [0.1, 0.1, 3])
    return [(stamp, points, frame @ pose) for stamp, points, pose in scans]


def in_own_frame(scans, seed):
    """As an odometry would give them: drifting, and in a frame that says nothing of the site's."""
    return in_unrelated_frame(drifting(scans), seed)


def cut_into_visits(scans, count):
    """The first keeps the run's frame."""
    cuts = np.linspace(0, len(scans), count + 1).astype(int)
    parts = [scans[start:end] for start, end in zip(cuts, cuts[1:], strict=False)]
    return [in_unrelated_frame(part, seed) if seed else part for seed, part in enumerate(parts)]


def poses_in_site(site, visits):
    """A scan that went is placed by the odometry from one within two scans of it, or is NaN."""
    stored, found = StoredScans(site), []
    for visit in visits:
        stamps, given = (np.array([scan[column] for scan in visit]) for column in (0, 2))
        _, kept, rows = np.intersect1d(stamps, stored.stamps, return_indices=True)
        gaps, nearest = cKDTree(kept[:, None]).query(np.arange(len(visit))[:, None])
        found.append((stored.poses[rows] @ invert(given[kept]))[nearest] @ given)
        found[-1][gaps > 2] = np.nan
    return np.concatenate(found)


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


def elsewhere(number):
    """A street as long as the car park's aisles, in a town of its own 500 m on."""
    route = through([(0, 0), (98, 0)], 1.0) + [500 * number, 0]
    town = worlds.town(route, np.random.default_rng(number))
    return Run(town, poses_along(route), SENSOR, start=START + number * 10**11)


def bytes_in(folder):
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())


class Week(NamedTuple):
    scans: int
    bytes: int  # With the undo.
    ghosts: float  # Of last week's points on cars that have left.
    new: float  # Of what the visit saw of cars that have come.
    unchanged: float  # Of last week's other surface, within 30 cm.
    warnings: list[str]
    tracked: tracking.Score  # Of a drive a day later.


def _on_any(points, boxes):
    return np.concatenate([on_box(points, box) for box in boxes])


def _in_other_bays(cars, others):
    taken = cKDTree([car.center for car in others])
    return [car for car in cars if taken.query(car.center)[0] > 1]


def weeks(folder, count):
    """The car park's site after each week but the first."""
    site, last = folder / "car_park", car_park(0)
    merge(site, record(folder / "week_0", last.scans()))
    before = whole_map(site)
    for week in range(1, count):
        scans = list((run := car_park(week)).scans())
        result = merge(site, record(folder / f"week_{week}", in_own_frame(scans, week)))
        after, gone = whole_map(site), _in_other_bays(last.boxes, run.boxes)
        seen = _on_any(world_points(scans), _in_other_bays(run.boxes, last.boxes))
        surface = downsample(before, 10**6, 0.3)
        for car in last.boxes:
            surface = surface[
                (np.abs(surface - car.center) > np.add(car.size, 0.4) / 2).any(axis=1)
            ]
        drive = tracking.again(run)
        yield Week(
            result.scans,
            bytes_in(site),
            len(_on_any(after, gone)) / len(_on_any(before, gone)),
            share_held(downsample(seen, 10**5, 0.05), after, 0.1),
            share_held(surface, after, 0.3),
            result.warnings,
            tracking.measure(site, scans, drive, ELSEWHERE @ [pose for _, _, pose in drive]),
        )
        before, last = after, run
