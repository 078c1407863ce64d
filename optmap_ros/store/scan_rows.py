"""The poses and points of a store's scans, without what selecting needs."""

from pathlib import Path

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import invert
from optmap_ros.core.limits import DESCRIPTOR_SIZE
from optmap_ros.store.corrections import unoptimized_poses
from optmap_ros.store.doubts import suspects
from optmap_ros.store.index import read_meta, rig_columns, snapshot, unpack_poses
from optmap_ros.store.point_files import Location, read_block


class StoredScans:
    """Rows in recording order: of the scans whose points are stored, or with `every_row` of all.

    All three kinds of pose are the sensor's: `odometry` as it was received, `unoptimized` after
    a SLAM's loop closures, if there were any, and `poses` as maps use them.
    """

    def __init__(self, folder: Path, every_row: bool = False, after_id: int = 0) -> None:
        self.folder = folder
        with snapshot(folder) as index:
            self.meta = read_meta(index)
            rows = index.execute(
                f"SELECT id, stamp, points, {rig_columns(index)}, odometry, pose, segment, start, "
                "length, checksum FROM scans WHERE (points OR ?) AND id > ? ORDER BY id",
                (every_row, after_id),
            ).fetchall()
            numbers = np.array([row[:4] for row in rows], np.int64).reshape(-1, 4)
            self.ids, self.stamps, self.counts, self.sensors = numbers.T
            self.mounts, self.odometry, self.poses = (
                unpack_poses([row[i] for row in rows]) for i in (4, 5, 6)
            )
            self.unoptimized = self.poses
            if "optimization" in self.meta:
                self.unoptimized = unoptimized_poses(index, self.ids, self.odometry)
        self.sensor_names: list[str] = self.meta.get("sensors") or [""]
        self.locations = [Location(*row[7:]) for row in rows]

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def bodies(self) -> Array:
        return self.poses @ invert(self.mounts)

    @property
    def suspect(self) -> Array:
        return suspects(self.meta, self.stamps, self.sensors)

    def descriptors(self, rows: Array) -> Array:
        """Of rows whose count is not 0; zero where thinning has given one up since."""
        wanted = dict.fromkeys(self.ids[rows].tolist(), bytes(4 * DESCRIPTOR_SIZE))
        with snapshot(self.folder) as index:
            found = index.execute("SELECT id, descriptor FROM descriptors")
            wanted.update(row for row in found if row[0] in wanted)
        return np.frombuffer(b"".join(wanted.values()), "<f4").reshape(-1, DESCRIPTOR_SIZE)

    def points(self, row: int) -> Array:
        """Of a row whose count is not 0. Raises DamagedScanError."""
        from optmap_ros.store import codec  # It loads numba, which `optmap info` does without.

        return codec.decode(read_block(self.folder, self.locations[row]))
