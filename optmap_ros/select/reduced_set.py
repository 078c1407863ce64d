"""The paper's Algorithm 2, one scan at a time."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.descriptors import spreads
from optmap_ros.core.geometry import separation

# Steps are measured from the last scan that counted, so slow creep adds up and noise does not.
DEAD_BAND = 0.005
# While the pose stays put, only a change in the scene as large as this counts.
STANDING_DEAD_BAND = 0.6  # Of the descriptor's spread.
STANDING_WITHIN = 0.2  # Metres, as `separation` gives them.


class Verdict(NamedTuple):
    step: float  # The descriptor path length that this scan adds.
    weight: float  # Its CEBC weight if it joins the reduced set, else 0.
    reduced: bool


@dataclass(frozen=True)
class Reducer:
    """Immutable, so that a scan that fails to be stored leaves no trace."""

    anchor: Array | None = None  # The descriptor and pose of the last scan that counted.
    anchor_pose: Array | None = None
    pending_weight: float = 0.0  # Path since the last member; the newest scan stands for it.

    def after(self, descriptor: Array, pose: Array, threshold: float) -> tuple["Reducer", Verdict]:
        if self.anchor is None or self.anchor_pose is None:
            return Reducer(descriptor, pose), Verdict(0.0, 0.0, True)
        step = float(np.linalg.norm(descriptor - self.anchor))
        standing = separation(pose, self.anchor_pose) < STANDING_WITHIN
        if step < (STANDING_DEAD_BAND * spreads(self.anchor) if standing else DEAD_BAND):
            return self, Verdict(0.0, 0.0, False)
        weight = self.pending_weight + step
        if weight >= threshold:
            return Reducer(descriptor, pose), Verdict(step, weight, True)
        return Reducer(descriptor, pose, weight), Verdict(step, 0.0, False)

    def saved(self) -> dict[str, Any]:
        """As JSON values, from which `restored` carries on exactly."""
        if self.anchor is None or self.anchor_pose is None:
            return {}
        return {
            "anchor": self.anchor.tolist(),
            "anchor_pose": self.anchor_pose.tolist(),
            "pending_weight": self.pending_weight,
        }

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "Reducer":
        if "anchor" not in saved:
            return cls()
        anchor = np.array(saved["anchor"], np.float32)
        return cls(anchor, np.array(saved["anchor_pose"]), saved["pending_weight"])
