"""What changed between two passes, and the ways to save it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.files import PathLike, user_path
from optmap_ros.outputs.change_preview import draw_changes
from optmap_ros.outputs.cloud_files import write_cloud

_BLUE, _RED = 0xFF0000FF, 0xFFFF0000


@dataclass(frozen=True, eq=False)
class ChangedObject:
    center: list[float]
    size: list[float]
    points: int
    xyz: Array = field(repr=False)  # Relative to the origin of its `Changes`.

    @classmethod
    def around(cls, xyz: Array, origin: Array) -> "ChangedObject":
        low, high = xyz.min(axis=0), xyz.max(axis=0)
        return cls(((low + high) / 2 + origin).tolist(), (high - low).tolist(), len(xyz), xyz)

    def summary(self) -> dict[str, Any]:
        return {"center": self.center, "size": self.size, "points": self.points}


def object_lines(appeared: list[ChangedObject], disappeared: list[ChangedObject]) -> list[str]:
    return [
        "{:<12} at {:.2f} {:.2f} {:.2f}, {:.2f} x {:.2f} x {:.2f} m, {} points".format(
            kind, *changed.center, *changed.size, changed.points
        )
        for kind, objects in (("appeared", appeared), ("disappeared", disappeared))
        for changed in objects
    ]


def _joined(objects: list[ChangedObject]) -> Array:
    return np.concatenate([np.empty((0, 3)), *(changed.xyz for changed in objects)])


@dataclass(frozen=True, eq=False)
class Changes:
    appeared: list[ChangedObject]  # Largest first.
    disappeared: list[ChangedObject]
    origin: Array
    frame: str
    compare_ms: float
    notes: list[str]
    _background: Array = field(repr=False)
    warnings: list[str] = field(default_factory=list)  # Reasons to doubt the answer.

    @property
    def message(self) -> str:
        headline = f"{len(self.appeared)} appeared, {len(self.disappeared)} disappeared"
        return "; ".join([headline, *self.notes, *(f"warning: {text}" for text in self.warnings)])

    @property
    def cloud(self) -> Array:
        """Float32 x y z and a packed colour: blue appeared, red disappeared."""
        appeared, gone = _joined(self.appeared), _joined(self.disappeared)
        cloud = np.empty((len(appeared) + len(gone), 4), np.float32)
        cloud[:, :3] = np.concatenate([appeared, gone])
        cloud.view(np.uint32)[:, 3] = np.repeat([_BLUE, _RED], [len(appeared), len(gone)])
        return cloud

    def summary(self) -> dict[str, Any]:
        return {
            "appeared": [each.summary() for each in self.appeared],
            "disappeared": [each.summary() for each in self.disappeared],
            "origin": self.origin.tolist(),
            **{
                name: getattr(self, name) for name in ("frame", "compare_ms", "message", "warnings")
            },
        }

    def save(self, path: PathLike, overwrite: bool = True) -> None:
        """The coloured cloud as binary .pcd or .ply."""
        write_cloud(user_path(path), self.cloud, self.origin, overwrite, coloured=True)

    def preview(self, path: PathLike) -> None:
        objects = ([each.xyz for each in kind] for kind in (self.appeared, self.disappeared))
        draw_changes(user_path(path), self._background, next(objects), next(objects), self.origin)
