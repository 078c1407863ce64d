"""Driving the tracker, and the tracking measure."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from optmap_ros.core.geometry import pose_from_euler
from optmap_ros.localization.tracker import State
from optmap_ros.outputs.cloud_files import write_cloud
from optmap_ros.recording.scan import Scan
from support.places import ELSEWHERE
from support.runs import world_points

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
