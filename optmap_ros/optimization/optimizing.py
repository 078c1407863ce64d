"""The use case 'optimise a store': close its loops, level it, and save the poses."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.files import PathLike, user_path
from optmap_ros.core.fixes import Fixes
from optmap_ros.core.geometry import transform
from optmap_ros.core.georeference import HEIGHTS, Georeference
from optmap_ros.core.progress import Progress, silently
from optmap_ros.core.stamps import show
from optmap_ros.optimization.keyframes import Keyframes
from optmap_ros.optimization.optimizer import Optimizer, Solution
from optmap_ros.optimization.survey import DOUBLED
from optmap_ros.outputs.pose_preview import draw_before_and_after
from optmap_ros.sources.gnss_files import read_fixes
from optmap_ros.store.damage import damage_in
from optmap_ros.store.fixes import fixes_in, set_given_fixes
from optmap_ros.store.loop_closure import georeference_of
from optmap_ros.store.runs import named_run, run_note
from optmap_ros.store.scan_rows import StoredScans
from optmap_ros.store.writer import StoreWriter, existing_store

_AXES = {
    sign + name: way * axis
    for name, axis in zip("xyz", np.eye(3), strict=True)
    for sign, way in (("", 1), ("+", 1), ("-", -1))
}
_DRAWN_SCANS, _DRAWN_POINTS = 500, 400


class GnssOptions(NamedTuple):
    """What the user says of the fixes. By default, the store's own are taken as they are."""

    is_used: bool = True
    given: Fixes | None = None
    antenna: Sequence[float] | None = None
    offset: float = 0.0  # Seconds.

    @property
    def changes_fixes(self) -> bool:
        return bool(self.given or self.antenna or self.offset)

    def fixes(self, folder: Path) -> Fixes | None:
        stored = fixes_in(folder) if self.is_used else None
        if not (fixes := self.given or stored):
            if self.changes_fixes:
                raise OptMapError(f"{folder} holds no GNSS fixes; give them with --gnss FILE")
            return None
        return fixes._replace(
            antenna=self.antenna or (stored.antenna if stored else None),
            offset=self.offset or fixes.offset,
        )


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
    georeference: Georeference | None = None
    gnss: dict[str, Any] | None = None  # The figures of a `Placement`.

    @property
    def message(self) -> str:
        return "; ".join([self.headline, *self.notes, *(f"warning: {w}" for w in self.warnings)])

    def summary(self) -> dict[str, Any]:
        names = ("loops", "revisits", "seam_before", "seam_after", "turned", "moved", "optimize_ms")
        values = {name: getattr(self, name) for name in (*names, "gnss", "message", "warnings")}
        return {**values, "georeference": self.georeference and self.georeference.to_json()}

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
        np.percentile(loops.seams(poses), [50, 90]).tolist()
        for poses in (
            solution.keyframes.poses,
            solution.placement.poses if solution.placement else solution.closed,
        )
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


def _placing(solution: Solution, was_placed: bool) -> tuple[list[str], list[str]]:
    """Notes and warnings."""
    if not (found := solution.placement):
        outcome = "the map is local again" if was_placed else "the map stays local"
        if solution.gnss_fault:
            return [], [f"{outcome}, as {solution.gnss_fault}"]
        return [outcome] * was_placed, []
    (across, height), place = found.error, found.place
    notes = [
        f"put the first scan at {place} (heights {HEIGHTS[place.height]}), with x east",
        f"{found.fixes - found.rejected:,} fixes lie about {across:.2f} m from the route"
        + f" and {height:.2f} m in height" * (place.height != "local")
        + f", and {found.rejected:,} wild ones were left out" * bool(found.rejected),
        f"they bent it by up to {found.bent:.2f} m" if found.bent else "it keeps its shape",
        f"the longest stretch without one is {found.longest_gap:,.0f} m",
    ]
    if found.delay is None:
        notes.append("the motion is too even to show whether the fixes are on the scans' clock")
    elif found.delay:
        way = "late" if found.delay > 0 else "early"
        notes.append(f"they are stamped {abs(found.delay):.2f} s {way}, which was allowed for")
    return notes, [
        f"{cause}, so the map's place on the Earth may be wrong" for cause in found.doubts
    ]


def _optimized(
    writer: StoreWriter, optimizer: Optimizer, gnss: GnssOptions, progress: Progress
) -> dict[str, Any]:
    fixes, was_placed = gnss.fixes(writer.folder), bool(georeference_of(writer.meta))
    if "georeference" in writer.meta:  # An export's poses are on the Earth, and it has no odometry.
        if gnss.changes_fixes:
            raise OptMapError(f"{writer.folder} is on the Earth already, as the run it came from")
        return {"headline": "an export that is on the Earth keeps its poses"}
    finder = optimizer.search(writer.folder, progress)
    solution = optimizer.solve(finder, fixes)
    if gnss.changes_fixes and solution.placement:
        set_given_fixes(writer, fixes)
    elif gnss.changes_fixes and was_placed:
        raise OptMapError(f"the map keeps the place that it has, as {solution.gnss_fault}")
    stored, poses = finder.keyframes.stored, solution.poses
    if np.array_equal(poses, stored.unoptimized) and not solution.placement:
        writer.undo_optimization()
    else:
        details = {**writer.meta.get("optimization", {})}
        details.pop("georeference", None)
        writer.set_optimized_poses(stored.ids, poses, {**details, **solution.details})
    headline, figures = _closing(solution)
    notes, warnings = _levelling(solution) if optimizer.levels else ([], [])
    if solution.placement and not solution.degrees:  # The fixes have turned it.
        notes.clear()
    for said, more in zip((notes, warnings), _placing(solution, was_placed), strict=True):
        said += more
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
        "gnss": solution.placement and solution.placement.figures(),
        "notes": notes,
        "warnings": warnings,
    }


def optimize_folder(
    folder: Path, optimizer: Optimizer | None, progress: Progress, gnss: GnssOptions | None = None
) -> Optimization:
    """With no optimiser, go back to the poses from before the first optimisation."""
    started = time.perf_counter()
    with existing_store(folder) as writer:
        before = StoredScans(folder, every_row=True)
        if "visits" in before.meta:
            if gnss and gnss.changes_fixes:
                raise OptMapError(
                    "a site keeps its frame; give the fixes to its first visit, before merging"
                )
            outcome: dict[str, Any] = {
                "headline": "a site keeps its frame, and its loops are closed as visits come"
            }
        elif optimizer:
            outcome = _optimized(writer, optimizer, gnss or GnssOptions(), progress)
        elif writer.undo_optimization():
            outcome = {"headline": "went back to the poses from before the optimisation"}
        else:
            outcome = {"headline": "there is no optimisation to undo"}
        if not optimizer and "given_fixes" in writer.meta:
            set_given_fixes(writer, None)
        writer.resample_all(progress)
        place = georeference_of(writer.meta)
        after = StoredScans(folder, every_row=True).poses
    return Optimization(
        moved=int((after != before.poses).any(axis=(1, 2)).sum()),
        optimize_ms=1000 * (time.perf_counter() - started),
        georeference=place,
        _before=before,
        _states=(before.unoptimized if optimizer else before.poses, after),
        **outcome,
    )


def optimize(
    store: PathLike,
    *,
    level: bool = True,
    up: str | None = None,
    gnss: PathLike | Literal[False] | None = None,
    antenna: Sequence[float] | None = None,
    gnss_offset: float = 0.0,
    undo: bool = False,
    run: int = 0,
    progress: Progress = silently,
) -> Optimization:
    """Close a store's loops and level its frame, all or nothing. Only poses change.

    It always begins from the odometry's poses, or those that a SLAM has closed, and `undo` goes
    back to them. `up` names the axis of their frame that is roughly up, such as "-z".

    GNSS fixes put the map on the Earth: the store's, or with `gnss` those of a file, or with False
    none. `antenna` is x y z in the poses' child frame, and `gnss_offset` is seconds to add to the
    fixes' stamps. The store keeps all three until `undo`.
    """
    if up is not None and up.lower() not in _AXES:
        raise OptMapError(f"up must be x, y, z, -x, -y or -z, not {up!r}")
    if up and (undo or not level):
        raise OptMapError("up says how to level the map, so it cannot go with undo or no level")
    if antenna is not None and not (np.shape(antenna) == (3,) and np.abs(antenna).max() < 1000):
        raise OptMapError(f"antenna must be three numbers, x y z in m, not {antenna}")
    if not abs(gnss_offset) < 4e9:
        raise OptMapError(f"gnss_offset must be a number of seconds, not {gnss_offset}")
    options = GnssOptions(
        gnss is not False,
        read_fixes(user_path(gnss)) if gnss else None,
        None if antenna is None else [float(value) for value in antenna],
        float(gnss_offset),
    )
    if options.changes_fixes and (undo or gnss is False):
        raise OptMapError("gnss, antenna and gnss_offset cannot go with undo or no gnss")
    optimizer = None if undo else Optimizer(level, _AXES[up.lower()] if up else None)
    folder = named_run(user_path(store), run)
    result = optimize_folder(folder, optimizer, progress, options)
    result.notes.extend(run_note(user_path(store), folder))
    return result
