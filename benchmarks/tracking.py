"""The tracker beside plain small_gicp on the real runs, and its speed and memory."""

import tempfile
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import small_gicp
from geometry_msgs.msg import PoseWithCovarianceStamped

from benchmarks.inputs import FOLDER, kept, long_route, real_run
from benchmarks.report import duration, print_table
from optmap_ros import distill
from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import invert, rigid
from optmap_ros.core.points import measured_points
from optmap_ros.lab.simulation.sensors import Sensor
from optmap_ros.outputs.preview import new_axes, save_picture
from optmap_ros.select.spacing import metres_moved
from optmap_ros.sources.folders.scan_files import read_scan
from support import places, tracking
from support.ros import Ros
from support.runs import ROOT, record

Scans = list[tuple[int, Array, Array]]
_RUNS = ("kitti00_loops", "nclt_hdl32", "imm_vlp16", "hku_visit_1", "hku_visit_2")
_BYTES_A_KILOMETRE = (25_000, 50_000, 100_000, 200_000)


def _cells(score: tracking.Score) -> list[str]:
    share = f"{score.localised / score.on_the_map:.0%}"
    return [share, f"{score.median:.3f} m", str(score.wrong)]


def _plain_gicp(map_file: Path, scans: Scans, odometry: Array) -> Array:
    """Its errors from the true start, in the whole map. It reports every scan."""
    target, tree = small_gicp.preprocess_points(read_scan(map_file)[:, :3].astype(float), 0.4)
    correction, errors = scans[0][2] @ invert(odometry[0]), []
    for (_, points, true), pose in zip(scans, odometry, strict=True):
        source, _ = small_gicp.preprocess_points(points[:, :3].astype(float), 0.4)
        found = small_gicp.align(target, source, tree, correction @ pose, "GICP", 1.0)
        correction = rigid(found.T_target_source) @ invert(pose)
        errors.append(np.linalg.norm((found.T_target_source - true)[:3, 3]))
    return np.array(errors)


def _measure(folder: Path) -> None:
    rows = []
    for name in filter(real_run, _RUNS):
        mapped, scans, odometry = tracking.halves(FOLDER / f"{name}_files" / name)
        store = kept(f"{name}_first_half", lambda store, mapped=mapped: record(store, mapped))
        (distilled := distill(store)).save(file := folder / f"{name}.pcd")
        ours = tracking.measure(file, mapped, scans, odometry)
        plain = tracking.score(_plain_gicp(file, scans, odometry), scans, mapped)
        size = f"{len(distilled.stamps)} of {len(mapped)}"
        rows.append([name, size, ours.on_the_map, *_cells(ours), *_cells(plain)[1:]])
    headings = ["Run", "The map's scans", "On the map", "Localised", "Median error", "Wrong"]
    print_table("Tracking", [*headings, "small_gicp's median", "Its wrong"], rows)


def _bytes(folder: Path) -> None:
    rows, (axes, shares) = [], new_axes(9, 3.4, 2)
    for name in filter(real_run, ["nclt_hdl32"]):
        mapped, scans, odometry = tracking.halves(FOLDER / f"{name}_files" / name)
        store = kept(f"{name}_first_half", lambda store, mapped=mapped: record(store, mapped))
        kilometres = metres_moved(np.array([pose[:3, 3] for _, _, pose in mapped])).sum() / 1000
        scans, odometry = tracking.abridged(mapped, scans, odometry)
        file, curve = folder / "map.omap", []
        for rate in _BYTES_A_KILOMETRE:
            budget = int(rate * kilometres)
            distill(store, method="localization", max_bytes=budget, format="omap").save(file)
            score = tracking.measure(file, mapped, scans, odometry)
            kilobytes = file.stat().st_size / kilometres / 1000
            curve.append((kilobytes, 100 * score.median, 100 * score.localised / score.on_the_map))
            rows.append([name, f"{kilobytes:.0f}", *_cells(score)])
        sizes, centimetres, localised = zip(*curve, strict=True)
        axes.semilogx(sizes, centimetres, "o-", label=name)
        shares.semilogx(sizes, localised, "o-")
    for panel, label in ((axes, "Median error (cm)"), (shares, "Localised (%)")):
        ticks = [rate // 1000 for rate in _BYTES_A_KILOMETRE]
        panel.set(xlabel="The packed map (kB/km)", ylabel=label, ylim=(0, None))
        panel.set_xticks(ticks, ticks)
        panel.minorticks_off()
    shares.set_ylim(0, 105)
    axes.legend()
    save_picture(axes, ROOT / "docs" / "tracking.png")
    print_table("Packed maps", ["Run", "kB/km", "Localised", "Median error", "Wrong"], rows)


def _large_map() -> Path:
    run = long_route()
    along = np.cumsum(metres_moved(run.poses[:, :3, 3]))
    rows = np.flatnonzero(np.diff(along // 4, prepend=-1) * (along < 10_000))
    return kept("ten_km", replace(run, poses=run.poses[rows], sensor=Sensor(32, 512)).record)


def _drive_in(folder: Path, store: Path, scans: Scans) -> list[str]:
    """The node's own CPU time and memory, with each scan sent once the last is answered."""
    with closing(Ros(folder)) as ros:
        node, heard = ros.start("localizer", map=store).wait_for_log("localising"), []
        process, robot = psutil.Process(node.process.pid), ros.odometry_node()
        ros.node.create_subscription(PoseWithCovarianceStamped, "/optmap/pose", heard.append, 10)
        spent, memory = [sum(process.cpu_times()[:2])], []
        marks = [(time.monotonic(), sum(process.cpu_times()[:2]))]
        for count, scan in enumerate(scans, 1):
            robot.play([scan], period=0)
            node.wait_for(lambda n=count: len(heard) == n)
            marks.append((time.monotonic(), sum(process.cpu_times()[:2])))
            memory.append(process.memory_info().rss)
        time.sleep(10)  # Its timers run by the wall clock, so their share is measured apart.
        idle = (sum(process.cpu_times()[:2]) - marks[-1][1]) / 10
    found = np.array([places.pose_of(message.pose.pose) for message in heard])
    assert np.abs(found - [pose for _, _, pose in scans]).max() < 0.3
    work = np.diff(marks, axis=0) @ [-idle, 1]
    load = f"{idle + 10 * work[1:].mean():.2f}"
    return [duration(spent[0]), duration(work[0]), load, f"{max(memory) / 1e6:.0f} MB"]


def _speed(folder: Path) -> None:
    """50 m at 10 m/s, with 131,072 rays a scan."""
    run, dense = long_route(), Sensor(128, 1024, (-25, 3))
    along = np.cumsum(metres_moved(run.poses[:, :3, 3]))
    small = replace(run, poses=run.poses[along < 300][::7], sensor=Sensor(32, 512))
    poses = run.poses[np.searchsorted(along, np.arange(100, 150))]
    scans = list(replace(run, poses=poses, sensor=dense).scans())
    maps = {"300 m": kept("300_m", small.record), "10 km": _large_map()}
    rows = [[name, *_drive_in(folder, store, scans)] for name, store in maps.items()]
    points = np.mean([len(measured_points(points)) for _, points, _ in scans])
    headings = ["Map", "Start", "First fix", "Cores at 10 Hz", "Memory"]
    print_table(f"The localizer's CPU time, at {points:,.0f} points a scan", headings, rows)


def run() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for part in (_measure, _bytes, _speed):
            part(Path(folder))
