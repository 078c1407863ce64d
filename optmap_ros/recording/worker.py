"""The thread that takes paired clouds from the intake and stores them."""

import threading
import time
import traceback
from collections.abc import Callable

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError, RejectedScanError
from optmap_ros.core.geometry import separation
from optmap_ros.core.settings import RecorderSettings
from optmap_ros.core.stamps import show
from optmap_ros.recording.intake import Intake, Log
from optmap_ros.recording.live_store import LiveStore
from optmap_ros.recording.pairing import Paired
from optmap_ros.sources.frames import Frames, Placement
from optmap_ros.sources.point_cloud2 import decode_cloud
from optmap_ros.sources.pose_messages import frame_name, parse_path

_TF_PATIENCE = 3.0  # Seconds that the first clouds wait for their sensor's transform.
_PATH_STAMP_END = 12  # A serialised Path's bytes up to the end of its header's stamp.
_RESAMPLED_AT_ONCE = 8


class Worker(threading.Thread):
    """`listen_to_tf` starts feeding `frames` with transforms, and says whether it can."""

    def __init__(
        self,
        intake: Intake,
        store: LiveStore,
        frames: Frames,
        settings: Callable[[], RecorderSettings],
        listen_to_tf: Callable[[], bool],
        warn: Log,
    ) -> None:
        super().__init__(name="store")
        self._intake, self._store, self._frames, self._settings = intake, store, frames, settings
        self._listen_to_tf, self._warn, self._tally = listen_to_tf, warn, intake.tally
        self._run = self._uncommitted = 0
        self._commit_failure: OptMapError | None = None
        self._tf_deadline: float | None = None
        self._assumption, self._path = "", b""

    def run(self) -> None:
        is_behind = False
        while True:
            is_last_turn = self._intake.is_closed
            paired = self._intake.take_scan(patience=0 if is_behind else 0.1)
            is_last_turn &= paired is None
            if paired:
                self._take(paired)
            if self._store.recording.commit_is_due or is_last_turn:
                self._guarded(self._follow_path)
                self._guarded(self._commit)
            if is_last_turn:
                return
            # Samples that a loop closure has outdated are refreshed in the gaps between scans.
            is_behind = bool(paired) or bool(
                not self._commit_failure and self._guarded(self._resample)
            )

    def _resample(self) -> int:
        return self._store.recording.writer.resample(_RESAMPLED_AT_ONCE)

    def _guarded(self, step: Callable[[], int | None]) -> int | None:
        try:
            return step()
        except RejectedScanError as rejection:
            self._tally.ignore(rejection)
        except OptMapError as error:
            self._tally.note_fault(str(error))
        except Exception:
            self._warn(traceback.format_exc())
        return None

    def _take(self, paired: Paired) -> None:
        try:
            self._store_scan(paired)
        except RejectedScanError as rejection:
            self._intake.drop(rejection)
        except OptMapError as error:
            self._intake.drop(RejectedScanError("write_failed", str(error)))
        except Exception as error:
            self._warn(traceback.format_exc())
            self._intake.drop(RejectedScanError("internal_error", repr(error)))

    def _store_scan(self, paired: Paired) -> None:
        cloud, settings = paired.cloud, self._settings()
        points = decode_cloud(cloud.message)
        self._store.require_room(8 * len(points), settings.min_free_mb, settings.max_store_mb)
        if self._commit_failure:
            raise self._commit_failure
        in_world, mount, _ = self._placement(paired)
        if paired.source.run != self._run:
            self._enter_run(paired, mount)
        recording = self._store.recording
        recording.require_frame(paired.source.parent)
        recording.note_mount(mount)
        recording.add(cloud.stamp, points, paired.pose @ mount, in_world)
        self._uncommitted += 1
        self._tally.note("stored")

    def _placement(self, paired: Paired) -> Placement:
        frame, source = frame_name(paired.cloud.message.header.frame_id), paired.source
        while True:
            placement = self._frames.place(frame, source.parent, source.child, paired.cloud.stamp)
            if placement.assumption and self._tf_deadline is None:
                self._tf_deadline = time.monotonic() + _TF_PATIENCE * self._listen_to_tf()
            if not placement.assumption or time.monotonic() >= (self._tf_deadline or 0):
                break
            time.sleep(0.05)
        if placement.assumption and placement.assumption != self._assumption:
            self._assumption = placement.assumption
            self._warn(placement.assumption)
        return placement

    def _enter_run(self, paired: Paired, mount: Array) -> None:
        """After the odometry has restarted: a new store, unless this is the same bag again."""
        self._commit()
        writer, pose = self._store.recording.writer, paired.pose @ mount
        stored = writer.odometry_at(paired.cloud.stamp)
        if stored is not None and separation(stored, pose) < 1e-3:
            if separation(paired.pose, np.eye(4)) > 2:  # All runs agree at the origin.
                self._run = paired.source.run
            raise RejectedScanError(
                "duplicate", f"the scan at {show(paired.cloud.stamp)} s is replayed"
            )
        if len(writer):
            self._store.start_new_run()
            self._warn(
                f"the odometry restarted, so a new run begins in {self._store.recording.folder}"
            )
        self._run, self._path = paired.source.run, b""

    def _follow_path(self) -> None:
        path = self._intake.take_path()
        if path and path[_PATH_STAMP_END:] != self._path:
            self._path = path[_PATH_STAMP_END:]
            frame, keyframes = parse_path(path)
            if keyframes:
                self._store.recording.correct(keyframes, frame)

    def _commit(self) -> None:
        try:
            moved = self._store.recording.commit()
        except OptMapError as error:
            self._commit_failure = error
            raise
        self._tally.stored += self._uncommitted
        self._tally.corrected_scans += moved or 0
        self._uncommitted, self._commit_failure = 0, None
        if moved is None and self._tally.is_recent("stored"):
            self._tally.note_fault("the Path's stamps miss the scans', so it corrects nothing")
