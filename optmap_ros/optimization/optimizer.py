"""From a store's poses to closed and level ones. It writes nothing, and can follow a live run."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.fixes import Fixes
from optmap_ros.core.geometry import invert, separation
from optmap_ros.core.levelling import turn_upright
from optmap_ros.core.progress import Progress, silently
from optmap_ros.graph.outliers import solve_robustly
from optmap_ros.graph.solver import Factors
from optmap_ros.matching.vertical import Vertical, find_vertical
from optmap_ros.optimization.georeferencing import Placement, UnusableFixesError, georeference
from optmap_ros.optimization.keyframes import Keyframes
from optmap_ros.optimization.loop_finder import LoopFinder
from optmap_ros.optimization.odometry_model import OdometryModel
from optmap_ros.places.views import Views
from optmap_ros.store.fixes import fixes_in, has_fixes
from optmap_ros.store.loop_closure import georeference_of
from optmap_ros.store.scan_rows import StoredScans

_VERTICAL_SAMPLES = 100  # Scans. From half as many, the real runs' verticals differ by under 0.3°.
_LEVEL = 1.8  # Degrees. By their walls, the real runs' level frames seem to lean by up to 1.5°.
# Metres, at a revisit's median. Registration is no more exact, so such poses are left as they are.
_SOUND = 0.1
_GROWTH = 1.5  # Of the route, after which a live run's odometry and vertical are measured again.
_REFITTED = (1.02, 10.0)  # The same for its fixes: a factor, and metres more.


def vertical_of(
    keyframes: Keyframes, poses: Array, up: Array | None = None, samples: int = _VERTICAL_SAMPLES
) -> Vertical | None:
    scans = [(view.thinned, poses[node]) for node, view in keyframes.sample(samples)]
    return find_vertical(scans, poses, up)


def _levelled(vertical: Vertical | None, pivot: Array) -> Array:
    """The least turn about a place that brings the vertical to z."""
    turn = np.eye(4)
    if vertical and vertical.lean > _LEVEL:
        # Upside down, the least turn has no sure axis: roll over, which keeps x ahead.
        over = np.diag([1.0, -1.0, -1.0]) if vertical.up[2] < 0 else np.eye(3)
        axis = np.cross(up := over @ vertical.up, [0, 0, 1])
        angle = np.arctan2(np.linalg.norm(axis), up[2])
        turn[:3, :3] = Rotation.from_rotvec(axis / np.sinc(angle / np.pi)).as_matrix() @ over
        turn[:3, 3] = pivot - turn[:3, :3] @ pivot
    return turn


def _untilted(closed: Array, given: Array) -> Array:
    """The graph holds only its first pose, and may tip the rest: keep the odometry's mean tilt."""
    turn = np.eye(4)
    turn[:3, :3] = turn_upright((closed[:, :3, :3] @ given[:, 2, :3, None]).mean(axis=0)[:, 0])
    turn[:3, 3] = closed[0, :3, 3] - turn[:3, :3] @ closed[0, :3, 3]
    return turn @ closed


def close_loops(finder: LoopFinder) -> tuple[Array, Array]:
    """The keyframes' poses, and which loops they keep. Sound poses come back as they are."""
    given, (loops, revisits) = finder.keyframes.poses, finder.factors()
    apart = separation(invert(given[loops.first]) @ given[loops.second], loops.measured, 5.0)
    if all(np.median(apart[revisits == each]) <= _SOUND for each in np.unique(revisits)):
        return given, np.ones(len(revisits), bool)
    closed, kept = solve_robustly(given, finder.model.factors(finder.keyframes), loops, revisits)
    return _untilted(closed, given), kept


@dataclass(frozen=True, eq=False)
class Solution:
    keyframes: Keyframes  # Under the poses that it began with.
    closed: Array  # Their poses with the loops closed.
    turn: Array  # Then applied to all, to level the frame.
    vertical: Vertical | None
    loops: Factors  # Those that were kept.
    revisits: int
    rejected: int  # Loops that contradict the others.
    placement: Placement | None = None  # On the Earth. Its poses then replace the level ones.
    gnss_fault: str = ""  # Why there is none, though there are fixes.

    @property
    def poses(self) -> Array:
        """Of every scan, in the order of `keyframes.stored.ids`."""
        if self.placement:
            return self.keyframes.carried(self.placement.poses)
        if self.closed is self.keyframes.poses:
            return self.turn @ self.keyframes.stored.unoptimized
        return self.turn @ self.keyframes.carried(self.closed)

    @property
    def degrees(self) -> float:
        return float(np.degrees(np.arccos(np.clip(self.turn[2, 2], -1, 1))))

    @property
    def details(self) -> dict[str, Any]:
        """What the store keeps of it."""
        place = {"georeference": self.placement.place.to_json()} if self.placement else {}
        return {"loops": len(self.loops.first), "turned": round(self.degrees, 2), **place}


class Optimizer:
    def __init__(self, level: bool = True, up: Array | None = None) -> None:
        self.levels, self._up, self._views = level, up, Views()
        self.finder: LoopFinder | None = None
        self._vertical: Vertical | None = None
        self._measured_at = -np.inf  # The route's length then.
        self._given: tuple[int, Array] = (0, np.eye(4))  # The loops and turn of the last `step`.
        self._fitted_at = 0.0  # The route's length then.

    def search(self, folder: Path, progress: Progress = silently) -> LoopFinder:
        """Look for loops along the part of the route that is new."""
        stored = StoredScans(folder, every_row=True)
        if not (stored.counts * ~stored.suspect).any():
            what = "only suspect scans; see `optmap check`" if len(stored) else "no scans yet"
            raise OptMapError(f"there is nothing to optimise: {folder} holds {what}")
        keyframes = Keyframes(stored, stored.unoptimized, self._views)
        finder = self.finder = self.finder or LoopFinder(keyframes, OdometryModel())
        finder.keyframes, length = keyframes, keyframes.along[-1]
        if length > _GROWTH * self._measured_at:
            finder.model = OdometryModel.measure(keyframes)
            self._measured_at, self._vertical = length, None
        finder.search(progress)
        return finder

    def solve(self, finder: LoopFinder, fixes: Fixes | None = None) -> Solution:
        keyframes, (loops, revisits) = finder.keyframes, finder.factors()
        closed, kept = close_loops(finder)
        if self.levels and self._vertical is None:
            self._vertical = vertical_of(keyframes, closed, self._up)
        turn, count = _levelled(self._vertical, closed[0, :3, 3]), len(set(revisits[kept]))
        solution = Solution(
            keyframes, closed, turn, self._vertical, loops.only(kept), count, int((~kept).sum())
        )
        if not fixes:
            return solution
        factors = finder.model.factors(keyframes), solution.loops
        try:
            return replace(
                solution, placement=georeference(keyframes, turn @ closed, *factors, fixes)
            )
        except UnusableFixesError as fault:
            return replace(solution, gnss_fault=str(fault))

    def step(self, folder: Path) -> tuple[Array, Array, dict[str, Any]] | None:
        """For a store that grows: what `set_optimized_poses` takes, if there is anything new."""
        finder, (count, turn) = self.search(folder), self._given
        meta, length = finder.keyframes.stored.meta, finder.keyframes.along[-1]
        is_due = has_fixes(meta) and length > _REFITTED[0] * self._fitted_at + _REFITTED[1]
        if len(finder.loops) == count and (self._vertical or not self.levels) and not is_due:
            return None
        solution, self._fitted_at = self.solve(finder, fixes_in(folder)), length
        self._given = (len(finder.loops), solution.turn)
        is_as_it_was = solution.closed is solution.keyframes.poses and not solution.placement
        if is_as_it_was and np.array_equal(solution.turn, turn) and not georeference_of(meta):
            return None
        return finder.keyframes.stored.ids, solution.poses, solution.details
