"""The use case 'optimise a store': close its loops, level it, and save the poses."""

import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.files import PathLike, user_path
from optmap_ros.core.geometry import transform
from optmap_ros.core.progress import Progress, silently
from optmap_ros.core.stamps import show
from optmap_ros.optimization.keyframes import Keyframes
from optmap_ros.optimization.optimizer import Optimizer, Solution, seams
from optmap_ros.optimization.survey import DOUBLED
from optmap_ros.outputs.pose_preview import draw_before_and_after
from optmap_ros.store.damage import damage_in
from optmap_ros.store.runs import named_run, run_note
from optmap_ros.store.scan_rows import StoredScans
from optmap_ros.store.writer import StoreWriter, existing_store

_AXES = {
    sign + name: way * axis
    for name, axis in zip("xyz", np.eye(3), strict=True)
    for sign, way in (("", 1), ("+", 1), ("-", -1))
}
_DRAWN_SCANS, _DRAWN_POINTS = 500, 400


@dataclass(frozen=True, eq=False)
class Optimization:
    headline: str
    moved: int  # Scans whose stored pose has changed.
    optimize_ms: float
    _before: StoredScans = field(repr=False)
    _states: tuple[Array, Array] = field(repr=False)  # Every scan's pose, before and after.
    loops: int = 0
    revisits: int = 0  # Stretches of the route, each with several loops.
    # Metres by which the loops' two passes lie apart: the median and the 90th percentile.
    seam_before: list[float] | None = None
    seam_after: list[float] | None = None
    turned: float = 0.0  # Degrees by which the frame was turned to level it.
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def message(self) -> str:
        return "; ".join([self.headline, *self.notes, *(f"warning: {w}" for w in self.warnings)])

    def summary(self) -> dict[str, Any]:
        names = ("loops", "revisits", "seam_before", "seam_after", "turned", "moved", "optimize_ms")
        return {name: getattr(self, name) for name in (*names, "message", "warnings")}

    def preview(self, path: PathLike) -> None:
        """The map before and after, from above and from the side, coloured by time."""
        keyframes = Keyframes(self._before, self._states[0])
        drawn = [
            (keyframes.rows[n], v.sample(_DRAWN_POINTS)) for n, v in keyframes.sample(_DRAWN_SCANS)
        ]
        clouds = [
            [transform(poses[row], points) for row, points in drawn] for poses in self._states
        ]
        routes = [poses[keyframes.rows, :3, 3] for poses in self._states]
        draw_before_and_after(user_path(path), clouds, routes, self.headline)


def _closing(solution: Solution) -> tuple[str, dict[str, Any]]:
    """What was done about loops, in words and in figures."""
    loops, count = solution.loops, len(solution.loops.first)
    if not count:
        return "found no loop", {}
    before, after = (
        np.percentile(seams(poses, loops), [50, 90]).tolist()
        for poses in (solution.keyframes.poses, solution.closed)
    )
    found = f"{count:,} loops in {solution.revisits:,} revisit{'s' * (solution.revisits > 1)}"
    seam = "{:.2f} m (90% under {:.2f} m)".format
    text = f"closed {found}: the seam went from {seam(*before)} to {seam(*after)}"
    if solution.closed is solution.keyframes.poses:
        text = f"found {found}, which are closed already: the seam is {seam(*before)}"
    figures = {"loops": count, "revisits": solution.revisits}
    return text, {**figures, "seam_before": before, "seam_after": after}


def _levelling(solution: Solution) -> tuple[list[str], list[str]]:
    """Notes and warnings."""
    vertical, turned = solution.vertical, f"turned the frame by {solution.degrees:.1f}° to level it"
    if vertical is None:
        return ["the scans show no walls or ground, so the frame was not levelled"], []
    doubt = "up cannot be told from down in these scans; if the map is upside down or on its side, "
    return (
        [turned if solution.degrees else "the frame was not turned, as nothing shows it to lean"],
        [] if vertical.is_told_from_down else [doubt + "say which axis is up, as in --up=-z"],
    )


def _optimized(writer: StoreWriter, optimizer: Optimizer, progress: Progress) -> dict[str, Any]:
    finder = optimizer.search(writer.folder, progress)
    solution = optimizer.solve(finder)
    stored, poses = finder.keyframes.stored, solution.poses
    if np.array_equal(poses, stored.unoptimized):
        writer.undo_optimization()
    else:
        details = {**writer.meta.get("optimization", {}), **solution.details}
        writer.set_optimized_poses(stored.ids, poses, details)
    headline, figures = _closing(solution)
    notes, warnings = _levelling(solution) if optimizer.levels else ([], [])
    if solution.rejected:
        notes.append(f"left out {solution.rejected:,} loops that contradict the others")
    if finder.storeys:
        notes.append(
            f"places that look alike but lie {min(finder.storeys):.1f} m or more above each other "
            "were taken for different floors"
        )
    if figures and figures["seam_after"][1] > DOUBLED:
        warnings.append("the passes still lie apart at some loops, so the map is doubled there")
    if len(unresolved := finder.unresolved) > 1:
        stamp = stored.stamps[finder.keyframes.rows[unresolved[0]]]
        warnings.append(
            f"two passes see through each other, first at {show(stamp)} s, but no sure match was "
            "found, so the map may be doubled there"
        )
    warnings += filter(None, [damage_in(writer.folder)])
    return {
        **figures,
        "headline": headline,
        "turned": solution.degrees,
        "notes": notes,
        "warnings": warnings,
    }


def optimize_folder(folder: Path, optimizer: Optimizer | None, progress: Progress) -> Optimization:
    """With no optimiser, go back to the poses from before the first optimisation."""
    started = time.perf_counter()
    with existing_store(folder) as writer:
        before = StoredScans(folder, every_row=True)
        if "visits" in before.meta:
            outcome = {
                "headline": "a site keeps its frame, and its loops are closed as visits come"
            }
        elif optimizer:
            outcome = _optimized(writer, optimizer, progress)
        elif writer.undo_optimization():
            outcome = {"headline": "went back to the poses from before the optimisation"}
        else:
            outcome = {"headline": "there is no optimisation to undo"}
        writer.resample_all(progress)
        after = StoredScans(folder, every_row=True).poses
    return Optimization(
        moved=int((after != before.poses).any(axis=(1, 2)).sum()),
        optimize_ms=1000 * (time.perf_counter() - started),
        _before=before,
        _states=(before.unoptimized if optimizer else before.poses, after),
        **outcome,
    )


def optimize(
    store: PathLike,
    *,
    level: bool = True,
    up: str | None = None,
    undo: bool = False,
    run: int = 0,
    progress: Progress = silently,
) -> Optimization:
    """Close a store's loops and level its frame, all or nothing. Only poses change.

    It always begins from the odometry's poses, or those that a SLAM has closed, and `undo` goes
    back to them. `up` names the axis of their frame that is roughly up, such as "-z".
    """
    if up is not None and up.lower() not in _AXES:
        raise OptMapError(f"up must be x, y, z, -x, -y or -z, not {up!r}")
    if up and (undo or not level):
        raise OptMapError("up says how to level the map, so it cannot go with undo or no level")
    optimizer = None if undo else Optimizer(level, _AXES[up.lower()] if up else None)
    folder = named_run(user_path(store), run)
    result = optimize_folder(folder, optimizer, progress)
    result.notes.extend(run_note(user_path(store), folder))
    return result
