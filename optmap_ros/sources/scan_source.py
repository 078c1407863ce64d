"""What `ingest` reads from, whether a folder or a bag."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path

from optmap_ros.core.arrays import Array
from optmap_ros.core.trajectory import Trajectory


@dataclass(frozen=True)
class SourceOptions:
    poses: Path | None = None
    times: Path | None = None
    calib: Path | None = None
    quaternion_order: str | None = None
    world_frame: str | None = None
    computes_poses: bool = False


@dataclass(frozen=True)
class SourceScan:
    stamp: int
    read: Callable[[], Array]  # Called only for a scan that is needed.
    pose: Array | None  # Of the sensor.
    in_world: bool = False
    mount: Array | None = None


@dataclass(frozen=True)
class ScanSource:
    scans: Iterable[SourceScan]
    total: int
    frame: str = ""
    notes: list[str] = field(default_factory=list)
    corrected: Trajectory | None = None
    corrected_frame: str = ""
