"""A budget in bytes and an occupancy grid, against one pass over the same scans."""

import resource
import statistics
import tempfile
from dataclasses import replace
from pathlib import Path

from benchmarks import inputs
from benchmarks.report import print_table
from optmap_ros.core.geometry import pose_from_euler
from optmap_ros.lab.simulation import scenarios
from optmap_ros.lab.simulation.sensors import Sensor
from support.runs import optmap, record

_SCANS, _ROUNDS = 456, 3
_QUERIES = {
    "One pass": f"-k {_SCANS} --voxel 0.2",
    "A budget": "--max-bytes 250000 -o map.omap",
    "A grid": "-o map.yaml",
}


def _streets() -> dict[str, Path]:
    drive, sensor = scenarios.drive(step=0.8), Sensor(64, 1900, (-24.8, 2), max_range=120)
    simulated = replace(drive, poses=drive.poses[:_SCANS], sensor=sensor)
    stores = {"Simulated": inputs.kept("dense_street", simulated.record)}
    if real := inputs.real_scans("kitti_traffic"):
        # No real run here is both dense and long, so a short one is laid end to end.
        shifts = (pose_from_euler([30.37 * n, 0.13 * n, 0], [0, 0, 0]) for n in range(12))
        laid = ((points, shift @ pose) for shift in shifts for _, points, pose in real[:38])
        scans = ((n * scenarios.PERIOD, *scan) for n, scan in enumerate(laid, 1))
        stores["kitti_traffic, 12 times"] = inputs.kept("real_street", lambda s: record(s, scans))
    return stores


def _cpu_seconds(store: Path, flags: str) -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    with tempfile.TemporaryDirectory() as folder:
        optmap("distill", store, *flags.split(), cwd=folder, check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def run() -> None:
    rows = []
    for name, store in _streets().items():
        turns = [
            [_cpu_seconds(store, flags) for flags in _QUERIES.values()] for _ in range(_ROUNDS)
        ]
        one_pass, *others = map(statistics.median, zip(*turns, strict=True))
        rows.append(
            [name, f"{one_pass:.1f} s", *(f"{t:.1f} s ({t / one_pass:.1f}×)" for t in others)]
        )
    print_table(f"CPU time of whole commands on {_SCANS} dense scans", ["Street", *_QUERIES], rows)
