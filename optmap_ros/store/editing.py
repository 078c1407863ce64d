"""Cutting, moving and removing the scans of a site's draft. Each needs a transaction."""

from collections.abc import Iterable

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.point_fields import PointCloud
from optmap_ros.store import codec
from optmap_ros.store.index import pack_pose
from optmap_ros.store.point_files import Location, read_block, segment_path
from optmap_ros.store.writer import StoreWriter

_LOCATION = "segment = ?, start = ?, length = ?, checksum = ?"


def replace_points(writer: StoreWriter, scan: int, points: Array | PointCloud) -> None:
    location = writer.add_block(codec.encode(points).block)
    query = f"UPDATE scans SET points = ?, {_LOCATION}, stale = 1 WHERE id = ?"
    writer.index.execute(query, (len(points), *location, scan))


def set_site_poses(writer: StoreWriter, ids: Array, poses: Array) -> None:
    """A site has no odometry to go back to."""
    rows = [(pack_pose(pose), scan) for pose, scan in zip(poses, ids.tolist(), strict=True)]
    writer.index.executemany(
        "UPDATE scans SET odometry = ?1, pose = ?1, stale = 1 WHERE id = ?2", rows
    )


def add_weights(writer: StoreWriter, ids: Array, weights: Array) -> None:
    rows = [(float(weights[i]), int(ids[i])) for i in np.flatnonzero(weights)]
    query = "UPDATE scans SET step = step + ?1, weight = weight + ?1 WHERE id = ?2"
    writer.index.executemany(query, rows)


def remove_scans(writer: StoreWriter, ids: Iterable[int]) -> None:
    rows = [(int(scan),) for scan in ids]
    for table in ("scans", "descriptors", "samples"):
        writer.index.executemany(f"DELETE FROM {table} WHERE id = ?", rows)


def compact(writer: StoreWriter, least_used: float) -> None:
    """Move the blocks out of each point file of which a lesser share is in use."""
    used = "SELECT segment, sum(length) FROM scans WHERE points GROUP BY segment"
    segments = writer.index.execute(used).fetchall()
    sizes = {
        segment: segment_path(writer.folder, segment).stat().st_size for segment, _ in segments
    }
    if wasteful := [
        segment for segment, length in segments if length < least_used * sizes[segment]
    ]:
        writer.begin_segment()
    for segment in wasteful:
        blocks = "SELECT id, segment, start, length, checksum FROM scans WHERE segment = ?"
        for scan, *old in writer.index.execute(blocks, (segment,)).fetchall():
            new = writer.add_block(bytearray(read_block(writer.folder, Location(*old)).data))
            writer.index.execute(f"UPDATE scans SET {_LOCATION} WHERE id = ?", (*new, scan))


def shrink_index(writer: StoreWriter) -> None:
    """Outside any transaction: give back the pages of removed scans."""
    writer.index.execute("VACUUM")
    writer.index.execute("PRAGMA wal_checkpoint(TRUNCATE)")
