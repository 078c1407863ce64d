"""Removing what moved, beside DUFOMap, and refining, beside Open3D's multiway registration."""

import os
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import open3d
from scipy.spatial import cKDTree

from benchmarks.inputs import FOLDER, kept, real_run
from benchmarks.report import duration, print_table
from optmap_ros import Distiller, Query
from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import invert
from optmap_ros.lab.simulation import disturbances, scenarios
from optmap_ros.lab.simulation.disturbances import CAR, PERSON, Scan, shaken, with_leader
from optmap_ros.lab.simulation.sensors import SENSORS, Sensor
from support.cleaning import chosen_from, poses_of, removed_and_kept, voxels, with_car_passing
from support.runs import read_folder, record


def _timed(work: Callable[[], Any]) -> tuple[Any, float, float]:
    """The answer, and the seconds on the clock and of CPU."""
    clock, cpu = time.perf_counter(), time.process_time()
    return work(), time.perf_counter() - clock, time.process_time() - cpu


def _both(clock: float, cpu: float) -> str:
    return f"{duration(clock)} ({cpu:.1f})"


def _real(name: str) -> list[Scan]:
    return read_folder(FOLDER / f"{name}_files" / name) if real_run(name) else []


def _street(sensor: Sensor, count: int) -> list[Scan]:
    return list(replace(scenarios.street(40 / count), sensor=sensor).scans())


def _runs_with_a_mover() -> Iterator[tuple[str, list[Scan]]]:
    yield "street, car", with_leader(_street(Sensor(64, 2000, (-25, 2), noise=0.02), 40), CAR, 10)
    yield "street vlp16, person", with_leader(_street(SENSORS["vlp16"], 80), PERSON, 3)
    for name in ("hall_os0", "hku_visit_1", "hku_visit_2", "hku_avia", "nclt_hdl32"):
        if scans := _real(name):
            yield f"{name}, person", with_leader(scans, PERSON, 3 if name == "hall_os0" else 4)
    if scans := _real("kitti_traffic"):
        yield "kitti_traffic, car", with_car_passing(scans)


def _dufomap(scans: list[Scan], chosen: list[Scan]) -> Array:
    """The labels of the points that it keeps. Rays over 50 m would only slow it."""
    os.environ.setdefault("GLOG_minloglevel", "2")
    from dufomap import dufomap

    voids = dufomap(resolution=0.1, d_s=0.2, d_p=2)
    for _, points, pose in scans:
        voids.run(points[np.linalg.norm(points[:, :3], axis=1) < 50, :3], pose)
    voids.oncePropagateCluster(if_propagate=True)
    return np.concatenate([p[voids.segment(p[:, :3], pose) == 0, 3] for _, p, pose in chosen])


def _removal(name: str, scans: list[Scan]) -> list[str]:
    folder = "moving_" + name.replace(",", "").replace(" ", "_")
    distiller = Distiller(kept(folder, partial(record, scans=scans)))
    ours = partial(distiller.distill, Query(k=25, remove_moving=True))
    ours()  # Compiles, or loads what was compiled.
    result, *our_time = _timed(ours)
    chosen = chosen_from(scans, result)
    left, *their_time = _timed(partial(_dufomap, scans, chosen))
    labels = np.concatenate([points[:, 3] for _, points, _ in chosen])
    shares = (removed_and_kept(scans, result), disturbances.removed_and_kept(labels, left))
    return [
        name,
        *(f"{removed:.3f} × {stayed:.3f} = {removed * stayed:.3f}" for removed, stayed in shares),
        _both(*our_time),
        _both(*their_time),
        f"{their_time[0] / our_time[0]:.0f}× ({their_time[1] / our_time[1]:.0f}×)",
    ]


def _multiway(scans: list[Scan]) -> Array:
    """Point-to-plane ICP from each scan to the next and its four nearest, then the pose graph."""
    tools, poses, clouds = open3d.pipelines.registration, poses_of(scans), []
    graph = tools.PoseGraph()
    for _, points, pose in scans:
        xyz = open3d.utility.Vector3dVector(points[:, :3].astype(np.float64))
        clouds.append(open3d.geometry.PointCloud(xyz).voxel_down_sample(0.25))
        clouds[-1].estimate_normals(open3d.geometry.KDTreeSearchParamKNN(12))
        graph.nodes.append(tools.PoseGraphNode(pose))
    nearest = cKDTree(poses[:, :3, 3]).query(poses[:, :3, 3], 5)[1].tolist()
    pairs = {(min(i, j), max(i, j)) for i, row in enumerate(nearest) for j in row if i != j}
    for i, j in sorted(pairs | {(i, i + 1) for i in range(len(scans) - 1)}):
        motion, planes = invert(poses[j]) @ poses[i], tools.TransformationEstimationPointToPlane()
        for reach in (0.6, 0.2):
            fit = tools.registration_icp(clouds[i], clouds[j], reach, motion, planes)
            motion = fit.transformation
        weight = tools.get_information_matrix_from_point_clouds(clouds[i], clouds[j], 0.2, motion)
        graph.edges.append(tools.PoseGraphEdge(i, j, motion, weight, uncertain=j != i + 1))
    tools.global_optimization(
        graph,
        tools.GlobalOptimizationLevenbergMarquardt(),
        tools.GlobalOptimizationConvergenceCriteria(),
        tools.GlobalOptimizationOption(max_correspondence_distance=0.2, reference_node=0),
    )
    return np.array([node.pose for node in graph.nodes])


def _refinement(name: str, scans: list[Scan], k: int) -> list[str]:
    drifting = shaken(scans)
    distiller = Distiller(kept(f"shaken_{name}", partial(record, scans=drifting)))
    distiller.distill(Query(k=3, refine=True))
    result, *our_time = _timed(partial(distiller.distill, Query(k=k, refine=True)))
    chosen = chosen_from(drifting, result)
    theirs, *their_time = _timed(partial(_multiway, chosen))
    own = voxels(chosen_from(scans, result))
    return [
        f"{name}, k = {k}",
        *(f"{voxels(chosen, poses) / own:.3f}" for poses in (None, result.poses, theirs)),
        _both(*our_time),
        _both(*their_time),
    ]


def _refinements() -> Iterator[list[str]]:
    yield _refinement("street", _street(Sensor(128, 1024, max_range=120), 100), 100)
    for name, k in (("hall_os0", 25), ("hall_os0", 89), ("kitti_traffic", 25), ("hku_avia", 100)):
        if scans := _real(name):
            yield _refinement(name, scans, k)


def run() -> None:
    print_table(
        "Removing what moved, k = 25: removed × kept, and time (CPU seconds)",
        ["Run", "OptMap", "DUFOMap", "OptMap's time", "DUFOMap's time", "Faster by"],
        [_removal(*case) for case in _runs_with_a_mover()],
    )
    print_table(
        "Refining shaken poses: voxels against the run's own poses, and time (CPU seconds)",
        ["Run", "Shaken", "OptMap", "Open3D", "OptMap's time", "Open3D's time"],
        _refinements(),
    )
