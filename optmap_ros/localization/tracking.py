"""The use case 'track a bag or a folder of scans in a map'."""

import time
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.files import PathLike, user_path
from optmap_ros.core.geometry import parse_pose, transform
from optmap_ros.core.progress import Progress, silently
from optmap_ros.core.sampling import spread
from optmap_ros.localization.reference import ReferenceMap, open_map
from optmap_ros.localization.tracker import Estimate, State, Tracker
from optmap_ros.outputs.cloud_files import write_tum
from optmap_ros.outputs.preview import draw_pair
from optmap_ros.recording.front_end import Sink
from optmap_ros.recording.input_files import open_input
from optmap_ros.recording.scan import Scan
from optmap_ros.sources.poses.pose_table import is_rigid

_POINTS_DRAWN, _DRAWN_A_SCAN = 500_000, 100


@dataclass(frozen=True, eq=False)
class Track:
    """The arrays are of the localised scans only."""

    stamps_ns: Array
    poses: Array  # 4 x 4, the sensor in `frame`.
    covariances: Array  # 6 x 6, of a turn about the sensor and a shift, along the axes of `frame`.
    states: list[str]  # Of every scan: searching, tracking, or on odometry alone.
    frame: str
    track_ms: float
    notes: list[str]
    warnings: list[str]
    unreadable: list[str]  # Each file's error.
    _reference: ReferenceMap = field(repr=False)
    _outline: Array = field(repr=False)

    @property
    def message(self) -> str:
        headline = f"localised {len(self.poses):,} of {len(self.states):,} scans"
        others = Counter(state for state in self.states if state != State.TRACKING)
        return "; ".join(
            [
                ", ".join([headline, *(f"{count:,} {state}" for state, count in others.items())]),
                *self.notes,
                *(f"warning: {text}" for text in self.warnings),
            ]
        )

    def summary(self) -> dict[str, Any]:
        names = ("frame", "track_ms", "message", "warnings", "unreadable")
        return {
            "scans": len(self.states),
            "localised": len(self.poses),
            "states": {state.value: self.states.count(state.value) for state in State},
            **{name: getattr(self, name) for name in names},
        }

    def save_poses(self, path: PathLike) -> None:
        """As TUM."""
        write_tum(user_path(path), self.stamps_ns, self.poses)

    def preview(self, path: PathLike) -> None:
        """A picture from above of the map and of the localised scans, in two colours."""
        reference = self._reference
        origin = reference.placement[:3, 3]
        clouds = reference.points(_POINTS_DRAWN, origin, True)[:, :3] + origin, self._outline
        routes = np.empty((0, 3)), self.poses[:, :3, 3]
        if reference.catalog:
            routes = reference.catalog.positions[reference.rows], routes[1]
        elif not len(self.poses):
            routes = origin[None], routes[1]
        title = self.message.partition(";")[0]
        draw_pair(user_path(path), clouds, routes, (reference.name, "localised"), title)


class _Collector(Sink):
    def __init__(self, tracker: Tracker) -> None:
        self._tracker, self.outlines = tracker, [np.empty((0, 3))]
        self.estimates: list[tuple[int, Estimate]] = []

    def take(self, scan: Scan) -> None:
        self.estimates.append((scan.stamp, estimate := self._tracker.step(scan)))
        if estimate.state == State.TRACKING and estimate.pose is not None:
            self.outlines.append(transform(estimate.pose, spread(scan.points, _DRAWN_A_SCAN)))


def _initial(pose: Array | str) -> Array:
    if isinstance(pose, str):
        return parse_pose(pose, "the initial pose")
    matrix = np.asarray(pose, np.float64)
    if matrix.shape != (4, 4) or not is_rigid(matrix[None])[0]:
        raise OptMapError("the initial pose must be a rigid 4 x 4 matrix")
    return matrix


def track(
    map: PathLike,
    source: PathLike,
    *,
    initial_pose: Array | str | None = None,
    run: int = 0,
    progress: Progress = silently,
    **options: Any,
) -> Track:
    """Localise each scan of a bag or a folder in a map. `options` are those of `ingest`.

    `initial_pose` is the first scan's sensor in the map, to within a few metres and 45°.
    """
    first = None if initial_pose is None else _initial(initial_pose)
    reference = open_map(user_path(map), run, progress)
    tracker, started = Tracker(reference), time.perf_counter()
    if first is not None:
        tracker.set_pose(first)
    with open_input(source, **options) as opened:
        intake, sink = opened.intake(), _Collector(tracker)
        opened.play(intake, sink, progress, "Tracking")
    tally = intake.tally
    skips = [
        f"skipped {count:,} as {reason} ({tally.first_causes[reason]})"
        for reason, count in tally.dropped.items()
    ]
    if not sink.estimates:
        raise OptMapError(f"no scan could be tracked: {'; '.join(skips + tally.unreadable[:1])}")
    found = [(stamp, each) for stamp, each in sink.estimates if each.state == State.TRACKING]
    warnings = [
        *reference.warnings,
        *opened.warnings,
        *tally.warnings,
        *filter(None, [opened.fault]),
    ]
    if not found:
        ((cause, _),) = Counter(each.cause for _, each in sink.estimates).most_common(1)
        warnings.append(f"no scan was localised in {reference.name}, mostly as {cause}")
    return Track(
        stamps_ns=np.array([stamp for stamp, _ in found], np.int64),
        poses=np.array([each.pose for _, each in found]).reshape(-1, 4, 4),
        covariances=np.array([each.covariance for _, each in found]).reshape(-1, 6, 6),
        states=[each.state.value for _, each in sink.estimates],
        frame=reference.frame or "map",
        track_ms=1000 * (time.perf_counter() - started),
        notes=[*reference.notes, *opened.notes, *tally.notes, *skips],
        warnings=warnings,
        unreadable=tally.unreadable,
        _reference=reference,
        _outline=np.concatenate(sink.outlines),
    )
