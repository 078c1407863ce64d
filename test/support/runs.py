"""Small simulated runs, their files, and the truth to check maps against."""

import os
import re
import subprocess
import sys
import tarfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial import cKDTree

from optmap_ros import IngestSettings, Recording
from optmap_ros.core.geometry import (
    invert,
    pose_from_euler,
    pose_from_vector,
    pose_to_vector,
    transform,
)
from optmap_ros.lab.simulation import scenarios
from optmap_ros.lab.simulation.sensors import Sensor

ROOT = Path(__file__).parents[2]
SHARED_DATA = Path(os.environ.get("OPTMAP_DATA", ROOT.parent / "shared" / "data"))
SMALL_SENSOR = Sensor(16, 256, (-15, 15))
CLI = [sys.executable, "-c", "from optmap_ros.cli.main import main; main()"]


@cache
def small_drive():
    """120 scans of about 3,000 points, 6 m apart: (stamp, points, pose)."""
    return list(replace(scenarios.drive(step=6.0), sensor=SMALL_SENSOR).scans())


@cache
def close_drive():
    """120 scans, 0.7 m apart, of a sensor that sways and turns a corner, far from the origin."""
    run, turns = scenarios.drive(step=0.7), np.arange(120)[:, None] * [0.21, 0.13, 0.17]
    poses = run.poses[85:205] @ pose_from_euler(
        np.zeros((120, 3)), np.sin(turns) * [0.05, 0.05, 0.3]
    )
    return list(replace(run, poses=poses, sensor=Sensor(24, 240, (-22, 18))).scans())


def with_yaw_drift(scans, per_scan=0.0005):
    """The scans with the poses of an odometry that veers a little at every step."""
    drifted, veer = [scans[0]], pose_from_euler([0, 0, 0], [0, 0, per_scan])
    for (_, _, before), (stamp, points, pose) in zip(scans, scans[1:], strict=False):
        drifted.append((stamp, points, drifted[-1][2] @ invert(before) @ pose @ veer))
    return drifted


def record(store, scans, **settings):
    with Recording(store, IngestSettings(**settings)) as recording:
        for scan in scans:
            recording.add(*scan)
    return store


def tum_lines(scans):
    return [
        " ".join([f"{stamp // 10**9}.{stamp % 10**9:09d}", *map(repr, vector)])
        for stamp, _, pose in scans
        for vector in [pose_to_vector(pose).tolist()]
    ]


def write_folder(folder, scans):
    (folder / "scans").mkdir(parents=True)
    for number, (_, points, _) in enumerate(scans):
        points.tofile(folder / "scans" / f"{number:06d}.bin")
    (folder / "poses.txt").write_text("\n".join(tum_lines(scans)))
    return folder


def read_folder(folder):
    """The reverse of `write_folder`, without the readers under test."""
    files, rows = sorted((folder / "scans").iterdir()), np.loadtxt(folder / "poses.txt")
    return [
        (round(row[0] * 1e9), np.fromfile(file, "<f4").reshape(-1, 4), pose_from_vector(row[1:]))
        for file, row in zip(files, rows, strict=True)
    ]


def real_files(name, folder):
    """Unpacks a real run into a folder."""
    if not SHARED_DATA.exists():
        pytest.skip("OPTMAP_DATA names no real data")
    with tarfile.open(SHARED_DATA / "runs" / f"{name}.tar.xz") as archive:
        archive.extractall(folder)
    return folder / name


def world_points(scans):
    return np.concatenate([transform(pose, points) for _, points, pose in scans])


def map_error(points, scans, stamps=None):
    """The farthest that a map's point is from the true scans, of all or of those stamps."""
    if stamps is not None:
        scans = [scan for scan in scans if np.abs(np.subtract(stamps, scan[0])).min() < 10**6]
        assert len(scans) == len(stamps)
    return cKDTree(world_points(scans)).query(points[:, :3])[0].max()


def optmap(*arguments, **options):
    command = [*CLI, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    done.stderr = re.sub("compiling for the first use.*\n", "", done.stderr)  # Up to the cache.
    return done
