"""The use case 'ingest a scan', shared by the recorder, the CLI and the library."""

import time
from pathlib import Path
from types import TracebackType
from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError, RejectedScanError
from optmap_ros.core.files import PathLike, user_path
from optmap_ros.core.geometry import MAX_COORDINATE
from optmap_ros.core.points import measured_points
from optmap_ros.core.settings import IngestSettings
from optmap_ros.core.stamps import show
from optmap_ros.core.trajectory import Trajectory
from optmap_ros.descriptor.describer import Describer
from optmap_ros.select.reduced_set import Reducer
from optmap_ros.store.index import pack_pose, unpack_poses
from optmap_ros.store.writer import NewScan, StoreWriter

COMMIT_INTERVAL = 0.4  # Seconds. A power cut loses this and the time that a sync takes.


class Scan(NamedTuple):
    stamp: int
    points: Array  # Float32 x y z intensity in the sensor's frame, all of them returns.
    pose: Array  # The sensor in the world...
    mount: Array  # ...and on the body, whose poses the odometry gives.
    frame: str = ""  # The world's.
    run: int = 0  # Goes up when the odometry restarts.


def load_describer(settings: IngestSettings) -> Describer:
    return Describer(user_path(settings.weights) if settings.weights else None, settings.device)


class Recording:
    """Adds scans to a store, new or not. Leaving a `with` block commits and closes it."""

    def __init__(
        self,
        store: PathLike,
        settings: IngestSettings | None = None,
        describer: Describer | None = None,
    ) -> None:
        self._settings = settings or IngestSettings()
        self._describer = describer or load_describer(self._settings)
        self.writer = StoreWriter(user_path(store))
        meta, identity = self.writer.meta, self._describer.identity
        if len(self.writer) and meta["weights"] != identity:
            self.writer.close()
            raise OptMapError(
                f"{self.folder} was described with the weights {meta['weights']}, not {identity}; "
                "give those weights, or run `optmap redescribe` on it"
            )
        meta.update(weights=identity, reduction_threshold=self._settings.reduction_threshold)
        self._reducer = Reducer.restored(meta)
        self._last_commit = time.monotonic()
        newest = self.writer.index.execute("SELECT mount FROM scans ORDER BY id DESC LIMIT 1")
        self._mount = unpack_poses(newest.fetchone() or [pack_pose(np.eye(4))])[0]

    @property
    def folder(self) -> Path:
        return self.writer.folder

    def require_frame(self, frame: str) -> None:
        """Name the poses' parent frame. A store has only one."""
        known = self.writer.meta.get("frame")
        if known and frame and known != frame:
            raise RejectedScanError(
                "other_frame", f"the pose is in the frame {frame!r}, but the store is in {known!r}"
            )
        self.writer.meta["frame"] = known or frame or None

    def note_mount(self, mount: Array) -> None:
        """The sensor in the frame that corrected trajectories describe, for every scan."""
        self._mount = np.array(mount, np.float64)
        self.commit()
        with self.writer.transaction():
            self.writer.index.execute("UPDATE scans SET mount = ?", (pack_pose(self._mount),))

    def add(self, stamp: int, points: Array, pose: Array, in_world: bool = False) -> None:
        """Store n x 3 or n x 4 points, given the sensor's 4 x 4 pose and a stamp in nanoseconds.

        Raises RejectedScanError, and leaves the store as it was, for a scan that cannot be stored.
        """
        stamp, pose = int(stamp), np.array(pose, np.float64)
        if pose.shape != (4, 4) or not (np.abs(pose) < MAX_COORDINATE).all():
            raise RejectedScanError("bad_pose", "the pose is not a finite 4 x 4 matrix")
        measured = measured_points(np.asarray(points), pose if in_world else None)
        self.add_scan(Scan(stamp, measured, pose, self._mount))

    def add_scan(self, scan: Scan) -> None:
        if self.writer.odometry_at(scan.stamp) is not None:
            raise RejectedScanError(
                "duplicate", f"the scan at {show(scan.stamp)} s is already stored"
            )
        descriptor, threshold = (
            self._describer.describe(scan.points),
            self._settings.reduction_threshold,
        )
        reducer, verdict = self._reducer.after(descriptor, scan.pose, threshold)
        kept = scan.points if verdict.reduced or not self._settings.reduced_only else None
        self.writer.append(
            NewScan(scan.stamp, scan.pose, kept, descriptor, *verdict, 0, scan.mount)
        )
        self._reducer = reducer

    def correct(self, keyframes: Trajectory, frame: str = "") -> None:
        """Follow a loop-closed trajectory from the next commit on. Maps are then in its frame."""
        known = self.writer.meta.get("corrected_frame")
        if known and frame and known != frame:
            raise RejectedScanError(
                "other_frame", f"the Path is in the frame {frame!r}, but was in {known!r} before"
            )
        self.writer.correct(keyframes, frame)

    @property
    def commit_is_due(self) -> bool:
        return time.monotonic() - self._last_commit >= COMMIT_INTERVAL

    def commit(self) -> int | None:
        """Make the scans so far safe and visible. See `StoreWriter.commit` for the result."""
        self._last_commit = time.monotonic()
        self.writer.meta.update(self._reducer.saved())
        return self.writer.commit()

    def __enter__(self) -> "Recording":
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        try:
            # An interrupt may have fallen between a scan and its weight; resuming redoes both.
            if error is None or isinstance(error, Exception):
                self.commit()
        finally:
            self.writer.close()
