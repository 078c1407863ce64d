"""The use case 'ingest a scan', shared by the recorder, the CLI and the library."""

import time
from pathlib import Path
from types import TracebackType

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError, RejectedScanError
from optmap_ros.core.files import PathLike, user_path
from optmap_ros.core.geometry import MAX_COORDINATE
from optmap_ros.core.point_fields import PointFields
from optmap_ros.core.points import measured_sweep
from optmap_ros.core.settings import IngestSettings
from optmap_ros.core.stamps import show
from optmap_ros.core.trajectory import Trajectory
from optmap_ros.descriptor.describer import Describer
from optmap_ros.descriptor.weights import included_weights
from optmap_ros.recording.scan import Scan
from optmap_ros.select.reduced_set import Reducer
from optmap_ros.sources.field_columns import given_fields
from optmap_ros.store.catalog import SAVED_FROM, Catalog
from optmap_ros.store.index import exported_scans, reducer_in, save_reducer
from optmap_ros.store.packing import ScanRecord
from optmap_ros.store.writer import StoreWriter

COMMIT_INTERVAL = 0.4  # Seconds. A power cut loses this and the time that a sync takes.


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
        self.describer = describer or load_describer(self._settings)
        self.writer = StoreWriter(user_path(store))
        meta = self.writer.meta
        if "visits" in meta:
            self.writer.close()
            raise OptMapError(f"{self.folder} is a site; record into a new store, and merge that")
        is_other = len(self.writer) and meta["weights"] != self.describer.identity
        if is_other and {meta["weights"], self.describer.identity} <= included_weights().keys():
            # A store goes on with the weights that it began with.
            self.describer = Describer(included_weights()[meta["weights"]], self._settings.device)
        identity = self.describer.identity
        if len(self.writer) and meta["weights"] != identity:
            self.writer.close()
            raise OptMapError(
                f"{self.folder} was described with the weights {meta['weights']}, not {identity}; "
                "give those weights, or run `optmap redescribe` on it"
            )
        meta.update(weights=identity, reduction_threshold=self._settings.reduction_threshold)
        if exported := exported_scans(meta, len(self.writer)):
            meta["exported"] = exported
        self._reducers: dict[int, Reducer] = {}  # Each sensor has a path of its own.
        self._first_own = len(self.writer) + 1
        self._last_commit = time.monotonic()
        self._mount = self.writer.newest_mount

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
        if np.array_equal(mount, self._mount):
            return
        self._mount = np.array(mount, np.float64)
        self.commit()
        self.writer.set_every_mount(self._mount)

    def add(
        self,
        stamp: int,
        points: Array,
        pose: Array,
        in_world: bool = False,
        fields: PointFields | None = None,
    ) -> None:
        """Store n x 3 or n x 4 points, given the sensor's 4 x 4 pose and a stamp in nanoseconds.

        `fields` may hold `rgb` (n x 3, or packed) and `label` (n whole numbers).
        Raises RejectedScanError, and leaves the store as it was, for a scan that cannot be stored.
        """
        stamp, pose = int(stamp), np.array(pose, np.float64)
        if pose.shape != (4, 4) or not (np.abs(pose) < MAX_COORDINATE).all():
            raise RejectedScanError("bad_pose", "the pose is not a finite 4 x 4 matrix")
        points = np.atleast_1d(points)
        fields = given_fields(fields, len(points)) if fields else {}
        cloud, _ = measured_sweep(points, None, fields, pose if in_world else None)
        self.add_scan(Scan(stamp, cloud.points, pose, self._mount, fields=cloud.fields))

    def sensor_number(self, name: str) -> int:
        return self.writer.sensor_number(name)

    def odometry_at(self, stamp: int, sensor: str) -> Array | None:
        return self.writer.odometry_at(stamp, sensor)

    def add_scan(self, scan: Scan) -> None:
        meta, sensor = self.writer.meta, self.sensor_number(scan.sensor)
        if self.odometry_at(scan.stamp, scan.sensor) is not None:
            raise RejectedScanError(
                "duplicate", f"the scan at {show(scan.stamp)} s is already stored"
            )
        descriptor = scan.descriptors.get(self.describer.identity)
        if descriptor is None:
            descriptor = self.describer.describe(scan.points)
        reducer = self._reducers.get(sensor) or Reducer.restored(reducer_in(meta, sensor))
        reducer, verdict = reducer.after(descriptor, scan.pose, self._settings.reduction_threshold)
        is_kept = verdict.reduced or not self._settings.reduced_only
        points = (scan.packed or scan.cloud) if is_kept else None
        self.writer.append(
            ScanRecord(scan.stamp, scan.pose, points, descriptor, *verdict, scan.sensor, scan.mount)
        )
        self._reducers[sensor] = reducer

    def remount(self, sensor: str, mount: Array) -> int:
        """Move the committed scans that this recording has added of a sensor. Returns how many."""
        return self.writer.remount(sensor, mount, self._first_own)

    def correct(self, keyframes: Trajectory, frame: str = "", needs_check: bool = False) -> None:
        """Follow a loop-closed trajectory from the next commit on. Maps are then in its frame."""
        known = self.writer.meta.get("corrected_frame")
        if known and frame and known != frame:
            raise RejectedScanError(
                "other_frame", f"the Path is in the frame {frame!r}, but was in {known!r} before"
            )
        self.writer.correct(keyframes, frame, needs_check)

    @property
    def commit_is_due(self) -> bool:
        return time.monotonic() - self._last_commit >= COMMIT_INTERVAL

    def commit(self) -> int | None:
        """Make the scans so far safe and visible. See `StoreWriter.commit` for the result."""
        self._last_commit = time.monotonic()
        for sensor, reducer in self._reducers.items():
            save_reducer(self.writer.meta, sensor, reducer.saved())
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
        if error is None:
            self.prepare_for_readers()

    def prepare_for_readers(self) -> None:
        """Once closed, after many scans: so that the first query too opens the store at once."""
        if self.writer.committed_scans - self._first_own + 1 >= SAVED_FROM:
            Catalog([self.folder])
