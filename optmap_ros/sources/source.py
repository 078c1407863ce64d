"""A bag or a folder as messages, all known ahead."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from optmap_ros.sources.gnss import FixMessage
from optmap_ros.sources.messages import Cloud, CorrectedPath, StampedPose, Transforms


@dataclass(frozen=True)
class SourceOptions:
    poses: Path | None = None
    times: Path | None = None
    calib: Path | None = None
    quaternion_order: str | None = None
    computes_poses: bool = False


@dataclass(frozen=True)
class Interpretation:
    """One way to understand the input."""

    clouds: Sequence[Cloud]  # Each can be read at any time, and most cheaply in this order.
    poses: Sequence[StampedPose] = ()  # In any order. With none, they come from TF...
    world_frame: str = ""  # ...in this frame.
    notes: Sequence[str] = ()  # Said if it is taken.
    name: str = ""  # Ends 'the scans agree best with ...', such as 'the quaternions as w x y z'.
    flag: str = ""  # What the user would add to state it, such as '--quaternion-order wxyz'.
    is_allowed: bool = True  # Not if the user has stated otherwise: then it is only suggested.
    is_guess: bool = False  # Nothing in the input prefers it, so the scans must.
    in_world: bool | None = None  # Whether the points are, where the layout or the scans tell.


@dataclass(frozen=True)
class Source:
    interpretations: list[Interpretation]  # The likeliest first.
    transforms: Sequence[Transforms] = ()
    path: CorrectedPath | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # What was lost, or may be wrong.
    fixes: Sequence[FixMessage] = ()
