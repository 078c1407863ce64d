"""Changing a finished store: corrected poses, and descriptors from other weights."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import DamagedScanError, OptMapError
from optmap_ros.core.files import PathLike, user_path
from optmap_ros.core.geometry import invert, separation
from optmap_ros.core.progress import Progress, silently
from optmap_ros.core.settings import IngestSettings
from optmap_ros.core.trajectory import Trajectory
from optmap_ros.recording.checking.diagnosis import BASELINE
from optmap_ros.recording.checking.store_check import find_doubts
from optmap_ros.select.reduced_set import Reducer
from optmap_ros.select.spacing import metres_moved
from optmap_ros.sources.poses.pose_files import read_poses, read_times
from optmap_ros.store.damage import damage_in
from optmap_ros.store.doubts import UNCHECKED, doubts_in
from optmap_ros.store.index import exported_scans, meta_of, save_reducer
from optmap_ros.store.loop_closure import KEYFRAME_TOLERANCE
from optmap_ros.store.runs import named_run
from optmap_ros.store.scan_rows import StoredScans
from optmap_ros.store.writer import StoreWriter, existing_store

_DOUBTS_LISTED = 5


def settle(writer: StoreWriter, progress: Progress = silently) -> None:
    """Finish what a correction has left to do, in this process or in one that was killed."""
    if any(doubt.cause == UNCHECKED for doubt in doubts_in(writer.meta)):
        writer.meta["doubts"] = find_doubts(StoredScans(writer.folder), progress)
        writer.commit()
    writer.resample_all(progress)


def warnings_on(store: PathLike, run: int = 0) -> list[str]:
    doubts = doubts_in(meta_of(named_run(user_path(store), run)))
    lines = [f"suspect scans {doubt}" for doubt in doubts[:_DOUBTS_LISTED]]
    return lines + [
        f"and {len(doubts) - len(lines)} more stretches, which `optmap check` lists"
    ] * (len(doubts) > len(lines))


def _of_the_body(keyframes: Trajectory, stored: StoredScans) -> Trajectory:
    """A file does not say whose poses it has. A sensor's own move otherwise than its body's."""
    if not len(stored.stamps):
        return keyframes
    bodies = Trajectory.of(stored.stamps, stored.odometry @ invert(stored.mounts))
    odometry, found = bodies.at(keyframes.stamps, tolerance=KEYFRAME_TOLERANCE)
    if not found.any():
        return keyframes
    odometry, given = odometry[found], keyframes.poses[found]
    along = np.cumsum(metres_moved(odometry[:, :3, 3]))
    later = np.minimum(np.searchsorted(along, along + BASELINE), len(along) - 1)

    def misfit(mount: Array) -> float:
        """In the moves over a few metres and, faintly, at the start, which is least moved."""
        old, new = odometry, given @ invert(mount)
        moves = separation(invert(old) @ old[later], invert(new) @ new[later])
        return float(np.median(moves) + 0.1 * np.minimum(separation(old[0], new[0]), 1)) + 0.005

    mount = min(stored.mounts[np.unique(stored.sensors, return_index=True)[1]], key=misfit)
    is_of_sensor = misfit(mount) < 0.5 * misfit(np.eye(4))
    return (
        Trajectory(keyframes.stamps, keyframes.poses @ invert(mount)) if is_of_sensor else keyframes
    )


def correct(
    store: PathLike,
    poses: PathLike | None = None,
    *,
    times: PathLike | None = None,
    quaternion_order: str | None = None,
    progress: Progress = silently,
    run: int = 0,
) -> int:
    """Move the scans onto a loop-closed trajectory, and return how many moved.

    Without `poses`, only finishes an earlier correction: its check and its voxel samples.
    """
    with existing_store(named_run(user_path(store), run)) as writer:
        if poses is not None:
            table = read_poses(user_path(poses), quaternion_order)
            stamps = table.stamps if times is None else read_times(user_path(times))
            if stamps is None or len(stamps) != len(table.poses):
                raise OptMapError(f"give the times of the {len(table.poses)} poses with --times")
            keyframes = _of_the_body(Trajectory.of(stamps, table.poses), StoredScans(writer.folder))
            writer.correct(keyframes, needs_check=True)
        moved = writer.commit()
        if moved is None:
            raise OptMapError(
                f"no time in {poses} falls among the store's scans; `optmap info` shows theirs"
            )
        settle(writer, progress)
        return moved


def redescribe(
    store: PathLike,
    *,
    weights: PathLike | None = None,
    reduction_threshold: float | None = None,
    device: str = IngestSettings.device,
    progress: Progress = silently,
    run: int = 0,
) -> str:
    """Remake every descriptor and the reduced set, all or nothing. Returns the weights' name."""
    from optmap_ros.descriptor.describer import Describer

    describer = Describer(user_path(weights) if weights else None, device)
    reducers = defaultdict[int, Reducer](Reducer)

    def described(stored: StoredScans, threshold: float) -> Iterator[tuple[int, Array, Any]]:
        # An export's weights stand for scans that it does not hold, so they cannot be made anew.
        exported = exported_scans(stored.meta, stored.ids.max(initial=0))
        for row in progress(range(len(stored)), len(stored), "Describing"):
            try:
                descriptor, verdict = describer.describe(stored.points(row)), None
            except DamagedScanError as error:
                raise OptMapError(f"cannot describe: {damage_in(stored.folder, True)}") from error
            if stored.ids[row] > exported:
                sensor, pose = int(stored.sensors[row]), stored.odometry[row]
                reducers[sensor], verdict = reducers[sensor].after(descriptor, pose, threshold)
            yield int(stored.ids[row]), descriptor, verdict

    with existing_store(named_run(user_path(store), run)) as writer, writer.transaction():
        if reduction_threshold is None:
            default = IngestSettings.reduction_threshold
            reduction_threshold = writer.meta.get("reduction_threshold", default)
        threshold = IngestSettings(reduction_threshold=reduction_threshold).reduction_threshold
        writer.set_descriptors(described(StoredScans(writer.folder), threshold))
        for sensor, reducer in reducers.items():
            save_reducer(writer.meta, sensor, reducer.saved())
        writer.meta.update(weights=describer.identity, reduction_threshold=threshold)
    return describer.identity
