"""Runs as faulty odometry reports them, and what the check makes of a run."""

import re
from typing import NamedTuple

import numpy as np

from optmap_ros.core.geometry import invert, parse_pose, pose_from_euler
from optmap_ros.core.points import measured_points
from optmap_ros.recording.checking.checker import Checker, NewRun
from optmap_ros.recording.scan import Scan
from optmap_ros.store.doubts import Doubt, with_doubt


def rigid(x=0.0, y=0.0, z=0.0, roll=0.0, pitch=0.0, yaw=0.0):
    """Angles in degrees."""
    return pose_from_euler([x, y, z], np.radians([roll, pitch, yaw]))


def reposed(scans, change, start=0, end=None):
    """`change` takes a pose and how far through the stretch it is, from above 0 to below 1."""
    end = len(scans) if end is None else end
    return [
        (
            stamp,
            points,
            change(pose, (n - start + 1) / (end - start + 1)) if start <= n < end else pose,
        )
        for n, (stamp, points, pose) in enumerate(scans)
    ]


def reset_at(scans, start, first_pose=None):
    origin = (np.eye(4) if first_pose is None else first_pose) @ invert(scans[start][2])
    return reposed(scans, lambda pose, _: origin @ pose, start)


FLIGHTS = {
    "ever faster": lambda pose, u: (
        rigid(300 * u**2, -100 * u**2, 40 * u**2) @ pose @ rigid(yaw=90 * u)
    ),
    "out and back": lambda pose, u: rigid(*np.sin(np.pi * u) * np.array([50, 80, 20])) @ pose,
    "displaced": lambda pose, u: rigid(60, -40, 10) @ pose,
    "at random": lambda pose, u: (
        rigid(*np.random.default_rng(int(1e6 * u)).normal(0, 20, 6)) @ pose
    ),
}


def advised_flag(warning):
    return re.search("--sensor-pose '(.*?)'", warning)[1]


def advised_mount(warning):
    return parse_pose(advised_flag(warning).rpartition(":")[2], "the advice")


class Verdict(NamedTuple):
    suspects: list[int]  # Numbers of scans.
    new_runs: list[int]
    causes: list[str]
    notes: list[str]


def judge(scans, looks_ahead=True):
    def ahead(after):
        return [(s, pose[:3, 3]) for s, _, pose in scans if s >= after and looks_ahead]

    checker = Checker(ahead)
    events = checker.take(Scan(s, measured_points(p), pose, np.eye(4)) for s, p, pose in scans)
    doubts, new_runs, stamps = [], [], []
    for event in (events := events + checker.flush(is_final=True)):
        if isinstance(event, Doubt):
            doubts = with_doubt(doubts, event)
        elif isinstance(event, NewRun):
            new_runs.append(len(stamps))
        elif isinstance(event, Scan):
            stamps.append(event.stamp)
    assert stamps == [scan[0] for scan in scans]
    suspects = [n for n, s in enumerate(stamps) if any(d.start <= s <= d.end for d in doubts)]
    notes = [event for event in events if isinstance(event, str)]
    return Verdict(suspects, new_runs, [doubt.cause for doubt in doubts], notes)
