"""Changing a finished store: corrected poses, and descriptors from other weights."""

from contextlib import closing

from optmap_ros.core.errors import DamagedScanError, OptMapError
from optmap_ros.core.files import PathLike, user_path
from optmap_ros.core.progress import Progress, silently
from optmap_ros.core.settings import IngestSettings
from optmap_ros.core.stamps import show
from optmap_ros.core.trajectory import Trajectory
from optmap_ros.select.reduced_set import Reducer
from optmap_ros.sources.poses.pose_files import read_poses, read_times
from optmap_ros.store import codec
from optmap_ros.store.index import require_index, unpack_poses
from optmap_ros.store.point_files import Location, read_block
from optmap_ros.store.runs import named_run
from optmap_ros.store.writer import StoreWriter

_RESAMPLED_AT_ONCE = 64


def _open_existing(store: PathLike) -> "closing[StoreWriter]":
    return closing(StoreWriter(require_index(named_run(user_path(store))).parent))


def refresh_samples(writer: StoreWriter, progress: Progress = silently) -> None:
    batches = range(0, writer.stale_count(), _RESAMPLED_AT_ONCE)
    for _ in progress(batches, len(batches), "Refreshing voxel samples"):
        writer.resample(_RESAMPLED_AT_ONCE)


def correct(
    store: PathLike,
    poses: PathLike | None = None,
    *,
    times: PathLike | None = None,
    quaternion_order: str | None = None,
    progress: Progress = silently,
) -> int:
    """Move the scans onto a loop-closed trajectory, and return how many moved.

    Without `poses`, only finishes refreshing the voxel samples after an earlier correction.
    """
    with _open_existing(store) as writer:
        if poses is not None:
            table = read_poses(user_path(poses), quaternion_order)
            stamps = table.stamps if times is None else read_times(user_path(times))
            if stamps is None or len(stamps) != len(table.poses):
                raise OptMapError(f"give the times of the {len(table.poses)} poses with --times")
            writer.correct(Trajectory.of(stamps, table.poses))
        moved = writer.commit()
        if moved is None:
            raise OptMapError(
                f"no time in {poses} falls among the store's scans; `optmap info` shows theirs"
            )
        refresh_samples(writer, progress)
        return moved


def redescribe(
    store: PathLike,
    *,
    weights: PathLike | None = None,
    reduction_threshold: float | None = None,
    device: str = IngestSettings.device,
    progress: Progress = silently,
) -> str:
    """Remake every descriptor and the reduced set, all or nothing. Returns the weights' name."""
    from optmap_ros.descriptor.describer import Describer

    describer = Describer(user_path(weights) if weights else None, device)
    with _open_existing(store) as writer, writer.transaction():
        if reduction_threshold is None:
            default = IngestSettings.reduction_threshold
            reduction_threshold = writer.meta.get("reduction_threshold", default)
        threshold = IngestSettings(reduction_threshold=reduction_threshold).reduction_threshold
        rows = writer.index.execute(
            "SELECT id, stamp, odometry, segment, start, length, checksum FROM scans "
            "WHERE points ORDER BY id"
        ).fetchall()
        reducer = Reducer()
        for scan, stamp, pose, *location in progress(rows, len(rows), "Describing"):
            try:
                points = codec.decode(read_block(writer.folder, Location(*location)))
            except DamagedScanError as error:
                raise OptMapError(
                    f"cannot describe the scan at {show(stamp)} s: {error}"
                ) from error
            descriptor = describer.describe(points)
            reducer, verdict = reducer.after(descriptor, unpack_poses([pose])[0], threshold)
            writer.index.execute(
                "UPDATE scans SET step = ?, weight = ?, reduced = ? WHERE id = ?", (*verdict, scan)
            )
            writer.index.execute(
                "UPDATE descriptors SET descriptor = ? WHERE id = ?",
                (descriptor.astype("<f4").tobytes(), scan),
            )
        writer.meta.update(reducer.saved(), weights=describer.identity)
        writer.meta.update(reduction_threshold=threshold, revision=writer.meta["revision"] + 1)
    return describer.identity
