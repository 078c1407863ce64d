"""How far each threshold of the check can move before a verdict changes.

python -m benchmarks.thresholds [MODULE...]
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from importlib import import_module
from unittest.mock import patch

import numpy as np

from benchmarks.inputs import FOLDER, real_run
from optmap_ros import IngestSettings
from optmap_ros.core.geometry import invert, transform
from optmap_ros.core.points import measured_points
from optmap_ros.matching import agreement
from optmap_ros.recording.checking import checker, diagnosis, extrinsic, track
from optmap_ros.recording.checking.run_statistics import SpeedLimit
from optmap_ros.recording.interpreting.choice import choose_interpretation
from optmap_ros.sources.messages import Cloud, Sweep, stamped_poses
from optmap_ros.sources.source import Interpretation, Source
from support import faults
from support.faults import FLIGHTS, judge, reposed, reset_at, rigid
from support.runs import close_drive, read_folder
from support.sound_runs import SOUND

Cases = dict[str, Callable[[], object]]
CHECKING = ["track", "run_statistics", "jumps", "tracking", "recovery", "diagnosis", "consistency"]
INTERPRETING = ["ranking", "clocks", "sample", "choice"]
REAL = ["nclt_hdl32", "hku_avia", "hall_os0", "kitti00_loops", "imm_vlp16"]
# Sizes that time or memory sets, facts, and thresholds with evidence of their own.
_NO_THRESHOLDS = (
    "SECOND LEVER MAX_RANGE SAME_INSTANT LONGEST_SWEEP LEAP_SECONDS _COVERED _LANDMARKS _LOOSE "
    "_LANDMARK_SPACING _SHARPEST _LATEST _LEAST_TURNING _GROWTH _HUGE_REACH _POINTS _PAIRS "
    "_FINE_PAIRS _DIAGNOSED_PAIRS _REGISTERED_PAIRS _FINE_RIVALS"
)
FACTORS = ((0.5, 0.7), (2, 1.4))  # The nearer is tried only where the farther fails.


def _runs() -> dict[str, list]:
    real = {name: read_folder(FOLDER / f"{name}_files" / name) for name in REAL if real_run(name)}
    runs = {name: scans[:600] for name, scans in real.items()} | {"a drive": close_drive()}
    return {name: _measured(scans) for name, scans in runs.items()}


def _measured(scans: list) -> list:
    return [(stamp, measured_points(points), pose) for stamp, points, pose in scans]


def _faults(scans: list) -> Iterator[tuple[str, list]]:
    half, shifted = len(scans) // 2, lambda pose, _: rigid(2, 3) @ pose
    yield "a reset", reset_at(scans, half, rigid(yaw=90))
    for name, flight in FLIGHTS.items():
        yield f"a flight {name}", reposed(scans, flight, half, half + 15)
    yield "a wild first pose", reposed(scans, lambda pose, _: rigid(1e5) @ pose, 0, 1)
    yield "frozen", reposed(scans, lambda *_: scans[half][2], half, half + 25)
    yield "a loop closure", reposed(scans, shifted, half)
    yield "a glitch", reposed(scans, shifted, half, half + 20)
    yield "a turned mount", reposed(scans, lambda pose, _: pose @ rigid(yaw=90))


def _checking_cases() -> Cases:
    inputs = {name: _measured(make()) for name, make in SOUND.items()}
    for name, scans in _runs().items():
        inputs |= {name: scans[:200], f"keyframes of {name}": scans[::6]}
        if name in ("a drive", "nclt_hdl32", "hku_avia"):
            inputs |= {f"{name} with {fault}": run for fault, run in _faults(scans[:100])}
    return {name: partial(judge, scans) for name, scans in inputs.items()}


def _interpreting_cases() -> Cases:
    def chosen(scans: list, route: list) -> object:
        clouds = [Cloud(stamp, partial(Sweep, points)) for stamp, points, _ in scans]
        poses = stamped_poses([scan[0] for scan in route], np.array([scan[2] for scan in route]))
        found = choose_interpretation(Source([Interpretation(clouds, poses)]), IngestSettings())
        return [note.rstrip("0123456789")[:45] for note in found.notes], bool(found.fault)

    cases = {}
    for name, run in _runs().items():
        scans, delay = run[:150], 5 * (run[1][0] - run[0][0])
        inputs = {"": (scans, scans)}
        if name in ("a drive", "hku_avia"):
            world = [(s, np.c_[transform(pose, p), p[:, 3]], pose) for s, p, pose in scans]
            inputs |= {
                " inverted": (scans, reposed(scans, lambda pose, _: invert(pose))),
                " in the world": (world, scans),
                " turned": (scans, reposed(scans, lambda pose, _: pose @ rigid(yaw=90))),
                " late": ([(stamp + delay, *rest) for stamp, *rest in scans[:-9:3]], scans),
            }
        cases |= {name + fault: partial(chosen, *pair) for fault, pair in inputs.items()}
    return cases


def _remembering(function: Callable) -> Callable:
    """Most settings ask the same of the same scans."""
    known = {}

    def key(value: object) -> object:
        if isinstance(value, agreement.Backdrop):
            return key(value._others)
        if isinstance(value, agreement.Sketch):
            return value.reach, len(value.points), len(value.probes)
        return value.tobytes() if isinstance(value, np.ndarray) else tuple(map(key, value))

    def remembered(*arguments: object) -> object:
        if (found := known.get(asked := key(arguments))) is None:
            found = known[asked] = function(*arguments)
        return found

    return remembered


def _is_same(first: object, second: object) -> bool:
    if not isinstance(first, faults.Verdict):
        return first == second
    differing = set(first.suspects) ^ set(second.suspects)
    is_as_alarmed = bool(first.suspects) == bool(second.suspects)
    return is_as_alarmed and len(differing) <= 3 and first.new_runs == second.new_runs


def _scaled(value: object, factor: float) -> object:
    if isinstance(value, tuple):
        parts = [_scaled(part, factor) for part in value]
        return SpeedLimit(*parts) if isinstance(value, SpeedLimit) else tuple(parts)
    return max(round(value * factor), 1) if isinstance(value, int) else value * factor


def _sweep(package: str, names: list[str], cases: Cases) -> None:
    modules = [import_module(f"optmap_ros.recording.{package}.{name}") for name in names]
    expected, order = {name: case() for name, case in cases.items()}, list(cases)

    def upset_by(name: str, value: object, factor: float) -> str:
        with ExitStack() as changes:  # Also where it was imported by name.
            for user in (m for m in modules if vars(m).get(name) is value):
                if user is module or not name.startswith("_"):
                    changes.enter_context(patch.object(user, name, _scaled(value, factor)))
            upset = next((n for n in order if not _is_same(expected[n], cases[n]())), "")
        order.sort(key=lambda case: case != upset)
        return upset

    seen = set()
    for module in modules:
        for name, value in list(vars(module).items()):
            is_new = name.isupper() and (name.startswith("_") or name not in seen)
            if (
                is_new
                and isinstance(value, float | int | tuple)
                and name not in _NO_THRESHOLDS.split()
            ):
                seen.add(name)
                ends = []
                for far, near in FACTORS:
                    upset = upset_by(name, value, far)
                    holds = far if not upset else 1 if upset_by(name, value, near) else near
                    ends.append(f"×{holds}" + f" ({upset})" * bool(upset))
                print(
                    f"{module.__name__.rpartition('.')[2]}.{name}: {' to '.join(ends)}", flush=True
                )


def run(wanted: list[str]) -> None:
    sketches = {}

    def sketch(points: np.ndarray) -> agreement.Sketch:
        return sketches.get(id(points)) or sketches.setdefault(id(points), agreement.sketch(points))

    with ExitStack() as changes:
        for owner, name, replacement in (
            (faults, "measured_points", lambda points: points),
            (checker, "sketch", sketch),
            (extrinsic, "advice_on_mount", lambda *_: ""),  # It has evidence of its own.
            (agreement.Backdrop, "inlier_ratios", _remembering(agreement.Backdrop.inlier_ratios)),
            (track, "coarse_search", _remembering(agreement.coarse_search)),
            (diagnosis, "coarse_search", _remembering(agreement.coarse_search)),
        ):
            changes.enter_context(patch.object(owner, name, replacement))
        if names := [name for name in CHECKING if name in wanted or not wanted]:
            _sweep("checking", names, _checking_cases())
        if names := [name for name in INTERPRETING if name in wanted or not wanted]:
            _sweep("interpreting", names, _interpreting_cases())


if __name__ == "__main__":
    run(sys.argv[1:])
