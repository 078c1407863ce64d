"""Recognising places, locating scans and aligning runs, beside Scan Context and KISS-Matcher."""

import statistics
import tempfile
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.inputs import FOLDER, long_drive, long_route, real_run
from benchmarks.report import duration, print_table, seconds
from benchmarks.scan_context import best_match, scan_context
from optmap.srv import Locate
from optmap_ros import OptMapError, align, distill, locate
from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import invert, pose_from_euler, transform
from optmap_ros.core.points import measured_points
from optmap_ros.core.sampling import downsample
from optmap_ros.descriptor.describer import Describer
from optmap_ros.descriptor.weights import RANGE_WEIGHTS
from optmap_ros.lab.simulation import scenarios
from optmap_ros.lab.simulation.sensors import SENSORS
from optmap_ros.matching.registration import register
from optmap_ros.matching.submap import Submap
from support import places
from support.ros import Ros, cloud
from support.runs import read_folder, record, world_points

Scans = list[tuple[int, Array, Array]]
_RUNS = ("nclt_hdl32", "hku_visit_1", "hku_visit_2", "hku_avia", "hall_os0", "kitti_traffic")


def _real(name: str) -> Scans:
    scans = read_folder(FOLDER / f"{name}_files" / name)
    return [(stamp, measured_points(points), pose) for stamp, points, pose in scans]


def _there_and_back(sensor: str) -> Scans:
    """Through a town that no training has seen, and back in another lane."""
    run = replace(scenarios.drive(step=2.0, seed=21), sensor=SENSORS[sensor])
    back = run.poses[::-1] @ pose_from_euler([1, 1, 0], [0, 0, np.pi])
    return list(replace(run, poses=np.concatenate([run.poses, back])).scans())


def _recalls(runs: dict[str, Scans]) -> None:
    rows, describers = [], (Describer(), Describer(RANGE_WEIGHTS))
    for name, scans in runs.items():
        positions = np.array([pose[:3, 3] for _, _, pose in scans])
        tables = (np.array([each.describe(scan[1]) for scan in scans]) for each in describers)
        contexts = np.array([scan_context(scan[1]) for scan in scans])
        baseline = places.recall(positions, lambda i, n, c=contexts: best_match(c[i], c[:n]))
        recalls = (*(places.descriptor_recall(positions, table) for table in tables), baseline)
        rows.append([name, *(f"{value:.2f}" for value in recalls)])
    print_table("Recall", ["Run", "OptMap", "The range network", "Scan Context"], rows)


def _tally(name: str, poses: list[Array | None], scans: Scans) -> list[object]:
    errors = [places.error(p, s[2]) for p, s in zip(poses, scans, strict=True) if p is not None]
    right = [(metres, degrees) for metres, degrees in errors if metres < 1.5 and degrees < 5]
    typical = "{:.2f} m, {:.1f}°".format(*np.median(right, axis=0)) if right else ""
    return [name, len(right), len(scans) - len(errors), len(errors) - len(right), typical]


def _located(name: str, stored: Scans, scans: Scans) -> list[object]:
    with tempfile.TemporaryDirectory(dir=FOLDER) as store:
        return _tally(name, locate(record(store, stored), [s[1] for s in scans]).poses, scans)


def _in_the_server() -> tuple[list[object], float]:
    scans, poses, times = list(places.revisits(long_route(), 40, 2.0).scans()), [], []
    with tempfile.TemporaryDirectory() as folder, closing(Ros(Path(folder))) as ros:
        ros.start("server", store=long_drive())
        for stamp, points, _ in scans:
            request, replies = Locate.Request(cloud=cloud(stamp, points)), []
            call = partial(ros.call, Locate, "/optmap/locate", request)
            times.append(seconds(lambda call=call, replies=replies: replies.append(call())))
            poses.append(places.pose_of(replies[0].pose) if replies[0].success else None)
    return _tally("34,158 scans of a town, in the server", poses, scans), statistics.median(times)


def _locating(real: dict[str, Scans]) -> None:
    rows = []
    for name in sorted({"nclt_hdl32", "hku_avia"} & real.keys()):
        first, second = real[name][: len(real[name]) // 2], real[name][len(real[name]) // 2 :]
        revisits = places.revisits_of(first, second)
        others = [scan for scan in second if all(scan is not known for known in revisits)]
        rows.append(_located(f"{name}: the second half's revisits", first, revisits))
        rows.append(_located(f"{name}: the rest of the second half", first, others))
    lanes = list(places.orchard([1, 2, 3]).scans())
    for name, lane in (("a lane that is stored", 2), ("another lane", 5)):
        scans = list(places.revisits(places.orchard([lane]), 20).scans())
        rows.append(_located(f"An orchard: {name}", lanes, scans))
    ground = list(places.floor(0).scans())
    for name, floor in (("the floor that is stored", 0), ("another, with other furniture", 1)):
        scans = places.upstairs(places.revisits(places.floor(floor), 20, 0.2).scans(), floor)
        rows.append(_located(f"Offices: {name}", ground, scans))
    row, typical = _in_the_server()
    print_table("Locating", ["Scans", "Right", "Unknown", "Wrong", "Median error"], [*rows, row])
    print(f"\nA call to the server takes {duration(typical)}, as a median.")


def _pairs(real: dict[str, Scans]) -> Iterator[tuple[str, Scans, Scans, Array | None]]:
    """With the true transform, if they share a place."""
    visits = real["hku_visit_1"], real["hku_visit_2"]
    # The visits begin at nearly the same pose, from which a registration finds the truth.
    clouds = [world_points(scans[::4]) for scans in visits]
    first = Submap(downsample(clouds[0], 10**6))
    yield (
        "hku_visit_1, hku_visit_2",
        *visits,
        register(downsample(clouds[1], 10_000), first, np.eye(4), 4.0).pose,
    )
    for name in ("nclt_hdl32", "hall_os0", "hku_avia", "kitti_traffic"):
        half = len(real[name]) // 2
        yield f"{name}'s halves", real[name][:half], real[name][half:], np.eye(4)
    yield "hku_avia, hku_visit_2 (other places)", real["hku_avia"], visits[1], None


def _kiss_matcher(stores: list[Path], voxel_size: float) -> Array | None:
    """On the two whole maps, where under five inliers count as a refusal."""
    from kiss_matcher import KISSMatcher, KISSMatcherConfig

    first, second = (distill(store, 9999, voxel_size=voxel_size).points for store in stores)
    matcher = KISSMatcher(KISSMatcherConfig(voxel_size))
    solution, pose = matcher.estimate(second[:, :3], first[:, :3]), np.eye(4)
    pose[:3, :3], pose[:3, 3] = solution.rotation, solution.translation
    return pose if solution.valid and matcher.get_num_final_inliers() >= 5 else None


def _ours(stores: list[Path]) -> Array | None:
    with suppress(OptMapError):
        return align(*stores).transform
    return None


def _verdict(rival: partial, stores: list[Path], route: Array, truth: Array | None) -> str:
    answers: list[Array | None] = []
    took = duration(seconds(lambda: answers.append(rival(stores))))
    if answers[0] is None or truth is None:
        return f"{'refused' if answers[0] is None else 'wrong'}, {took}"
    off = np.linalg.norm(transform(answers[0] - truth, route), axis=1).max()
    return f"{off:.2f} m, {took}" if off < 5 else f"wrong, {took}"


def _aligning(real: dict[str, Scans]) -> None:
    rows = []
    rivals = (partial(_ours), *(partial(_kiss_matcher, voxel_size=size) for size in (0.3, 1.0)))
    for name, first, second, truth in _pairs(real):
        second = places.moved(second)
        truth = None if truth is None else truth @ invert(places.ELSEWHERE)
        route = np.array([pose[:3, 3] for _, _, pose in second])
        with tempfile.TemporaryDirectory(dir=FOLDER) as folder:
            stores = [record(Path(folder, n), s) for n, s in (("a", first), ("b", second))]
            cases = {name: stores}
            if len(first) > 300 and truth is not None:
                cases[f"{name}, exports of 40"] = [store.with_suffix(".40") for store in stores]
                for store in stores:
                    distill(store, 40).export(store.with_suffix(".40"))
            for case, pair in cases.items():
                rows.append([case, *(_verdict(rival, pair, route, truth) for rival in rivals)])
    print_table("Aligning", ["Pair", "OptMap", "KISS-Matcher, 0.3 m", "KISS-Matcher, 1 m"], rows)


def run() -> None:
    real = {name: _real(name) for name in _RUNS if real_run(name)}
    runs = {f"A simulated town, {s}": _there_and_back(s) for s in ("hdl32", "vlp16", "mid360")}
    for sensor in ("hdl32", "vlp16", "mid360"):
        runs[f"A plantation, {sensor}"] = list(places.twice(places.plantation(sensor)).scans())
    for sensor in ("vlp16", "mid360"):
        orchard = places.twice(places.orchard([1, 2, 3, 4], 0.3, sensor))
        runs[f"An endless orchard, {sensor}"] = list(orchard.scans())
    if len(real) == len(_RUNS):
        runs["nclt_hdl32"] = real["nclt_hdl32"]
        runs["hku_visit_1, then hku_visit_2"] = real["hku_visit_1"] + real["hku_visit_2"]
    _recalls(runs)
    _locating(real)
    if len(real) == len(_RUNS):
        _aligning(real)
