"""Driving the tracker, and the tracking measure."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from optmap_ros.core.geometry import pose_from_euler, pose_from_vector
from optmap_ros.core.points import measured_points
from optmap_ros.localization.reference import open_map
from optmap_ros.localization.tracker import State, Tracker
from optmap_ros.outputs.cloud_files import write_cloud
from optmap_ros.recording.scan import Scan
from support.places import ELSEWHERE
from support.runs import read_folder, world_points
from support.variants import VARIANTS

ON_THE_MAP, WRONG = 4.0, 2.0  # Metres.


def again(run, aside=0.4):
    """The run's scans on a later day, a little to the side."""
    poses = run.poses @ pose_from_euler([0.3, aside, 0], [0, 0, 0.05])
    return list(replace(run, poses=poses, start=run.start + 10**12).scans())


def as_cloud(path, scans):
    points = world_points(scans)
    write_cloud(path, np.column_stack([points, np.zeros(len(points))]), np.zeros(3))
    return path


def drive(tracker, scans, odometry=None):
    """Each scan's estimate. By default the odometry is exact, but in a frame of its own."""
    odometry = [ELSEWHERE @ pose for _, _, pose in scans] if odometry is None else odometry
    pairs = zip(scans, odometry, strict=True)
    return [
        tracker.step(Scan(stamp, points, pose, np.eye(4))) for (stamp, points, _), pose in pairs
    ]


def errors(estimates, scans):
    """In metres; NaN for a scan that is not reported as tracked."""
    return np.array(
        [
            np.linalg.norm((found.pose - true)[:3, 3]) if found.state == State.TRACKING else np.nan
            for found, (_, _, true) in zip(estimates, scans, strict=True)
        ]
    )


class Score(NamedTuple):
    on_the_map: int
    localised: int  # Of those.
    median: float
    wrong: int  # Of all the scans.


def score(errors, scans, mapped):
    route = cKDTree([pose[:3, 3] for _, _, pose in mapped])
    on_map = errors[route.query([pose[:3, 3] for _, _, pose in scans])[0] < ON_THE_MAP]
    found = on_map[np.isfinite(on_map)]
    median = float(np.median(found)) if len(found) else np.nan
    return Score(len(on_map), len(found), median, int((errors > WRONG).sum()))


def halves(folder, variant="as it is"):
    """A real run's first half, its second, and the second's odometry in a frame of its own."""
    scans, file = read_folder(folder), folder / "odometry.txt"
    scans, half = [(t, measured_points(points), pose) for t, points, pose in scans], len(scans) // 2
    posed = scans
    if file.exists():
        odometry = pose_from_vector(np.loadtxt(file)[:, 1:])
        posed = [(*scan[:2], pose) for scan, pose in zip(scans, odometry, strict=True)]
    if variant == "drifted":  # That is the odometry's fault, and not the truth's.
        posed = VARIANTS[variant](posed)
    else:
        scans = VARIANTS[variant](scans)
    return scans[:half], scans[half:], ELSEWHERE @ [pose for _, _, pose in posed[half:]]


def abridged(mapped, scans, odometry):
    """Over 25 m from the first half's route, only every eighth scan: a quarter of the time."""
    route = cKDTree([pose[:3, 3] for _, _, pose in mapped])
    is_near = route.query([pose[:3, 3] for _, _, pose in scans])[0] < 25
    rows = np.flatnonzero(is_near | (np.arange(len(scans)) % 8 == 0))
    return [scans[row] for row in rows], odometry[rows]


def measure(map_file, mapped, scans, odometry):
    estimates = drive(Tracker(open_map(map_file)), scans, odometry)
    return score(errors(estimates, scans), scans, mapped)
