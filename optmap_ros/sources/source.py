"""A bag or a folder as messages, all known ahead."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from optmap_ros.sources.messages import Cloud, Keyframes, StampedPose, Transforms


@dataclass(frozen=True)
class SourceOptions:
    poses: Path | None = None
    times: Path | None = None
    calib: Path | None = None
    quaternion_order: str | None = None
    computes_poses: bool = False


@dataclass(frozen=True)
class Reading:
    """One way to understand the input."""

    clouds: Sequence[Cloud]  # Each can be read at any time, and most cheaply in this order.
    poses: Sequence[StampedPose] = ()  # In any order. With none, they come from TF...
    world_frame: str = ""  # ...in this frame.
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class Source:
    readings: list[Reading]  # The likeliest first.
    transforms: Sequence[Transforms] = ()
    path: Keyframes | None = None
    notes: list[str] = field(default_factory=list)
