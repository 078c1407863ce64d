"""A store's scans as a Python sequence."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import overload

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.files import PathLike, user_path
from optmap_ros.core.point_fields import PointFields
from optmap_ros.store import codec
from optmap_ros.store.index import frame_of
from optmap_ros.store.point_files import read_block
from optmap_ros.store.runs import named_run
from optmap_ros.store.scan_rows import StoredScans


@dataclass(frozen=True, eq=False)
class StoredScan:
    stamp: int  # Nanoseconds.
    pose: Array  # 4 x 4: the sensor in the map's frame.
    points: Array  # Float32 x y z intensity in the sensor's frame.
    fields: PointFields  # `rgb` (n x 3 uint8) and `label` (uint32), if the scan has them.
    sensor: str
    suspect: bool  # Whether its pose is doubted.


class Scans(Sequence[StoredScan]):
    """Those whose points are stored, in recording order. Each is read when it is asked for."""

    def __init__(self, _stored: StoredScans, _rows: range) -> None:
        self._stored, self._rows, self._suspect = _stored, _rows, _stored.suspect

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        return f"<{len(self):,} scans of {self._stored.folder}>"

    @overload
    def __getitem__(self, index: int) -> StoredScan: ...
    @overload
    def __getitem__(self, index: slice) -> "Scans": ...
    def __getitem__(self, index: int | slice) -> "StoredScan | Scans":
        if isinstance(index, slice):
            return Scans(self._stored, self._rows[index])
        if not -len(self) <= index < len(self):
            raise IndexError(f"there is no scan {index} among {len(self):,}")
        stored, row = self._stored, self._rows[index]
        cloud = codec.decode_cloud(read_block(stored.folder, stored.locations[row]))
        return StoredScan(
            int(stored.stamps[row]),
            stored.poses[row].copy(),
            cloud.points,
            cloud.fields,
            stored.sensor_names[stored.sensors[row]],
            bool(self._suspect[row]),
        )

    @property
    def frame(self) -> str:
        return frame_of(self._stored.meta) or "map"

    @property
    def stamps(self) -> Array:
        """In nanoseconds. Like `poses`, this reads no points."""
        return self._stored.stamps[np.array(self._rows, int)]

    @property
    def poses(self) -> Array:
        return self._stored.poses[np.array(self._rows, int)]


def read_scans(store: PathLike, run: int = 0) -> Scans:
    """The scans that a store holds now. Reading one whose points are damaged raises OptMapError."""
    stored = StoredScans(named_run(user_path(store), run))
    return Scans(stored, range(len(stored)))
