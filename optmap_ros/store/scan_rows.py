"""The poses and points of a store's scans, without what selecting needs."""

from pathlib import Path

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import invert
from optmap_ros.store import codec
from optmap_ros.store.index import format_of, pack_pose, read_meta, snapshot, unpack_poses
from optmap_ros.store.point_files import Location, read_block


class StoredScans:
    """Rows are in recording order, and cover the scans whose points are stored."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        with snapshot(folder) as index:
            self.meta = read_meta(index)
            mount = pack_pose(np.array(self.meta.get("mount", np.eye(4))))
            rig = f"0, x'{mount.hex()}'" if format_of(index) == 1 else "sensor, mount"
            rows = index.execute(
                f"SELECT stamp, {rig}, odometry, pose, segment, start, length, checksum "
                "FROM scans WHERE points ORDER BY id"
            ).fetchall()
        self.stamps, self.sensors = (np.array([row[i] for row in rows], np.int64) for i in (0, 1))
        self.mounts, self.odometry, self.poses = (
            unpack_poses([row[i] for row in rows]) for i in (2, 3, 4)
        )
        self.sensor_names: list[str] = self.meta.get("sensors") or [""]
        self._locations = [Location(*row[5:]) for row in rows]

    @property
    def bodies(self) -> Array:
        return self.poses @ invert(self.mounts)

    def points(self, row: int) -> Array:
        return codec.decode(read_block(self._folder, self._locations[row]))
