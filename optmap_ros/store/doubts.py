"""The stretches of a run whose poses are not to be trusted."""

from typing import Any, NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.stamps import show

# Covers a whole store from the commit that corrects its poses until they have been checked anew.
UNCHECKED = "the poses were corrected but not yet checked; `optmap correct STORE` finishes that"


class Doubt(NamedTuple):
    start: int  # Stamps, both included.
    end: int
    cause: str  # Empty withdraws the doubts within.
    sensor: str = ""  # Empty: all.

    def __str__(self) -> str:
        return f"from {show(self.start)} to {show(self.end)} s, {self.cause}"


def doubts_in(meta: dict[str, Any]) -> list[Doubt]:
    return [Doubt(*values) for values in meta.get("doubts", ())]


def with_doubt(doubts: list[Doubt], new: Doubt) -> list[Doubt]:
    """A doubt takes the place of those that it spans, so one that grows stays one."""
    kept = [
        old
        for old in doubts
        if not (new.start <= old.start and old.end <= new.end and new.sensor in ("", old.sensor))
    ]
    return sorted([*kept, new] if new.cause else kept)


def covered_by(doubt: Doubt, meta: dict[str, Any], stamps: Array, sensors: Array) -> Array:
    within = (doubt.start <= stamps) & (stamps <= doubt.end)
    names = meta.get("sensors", [])
    is_of_one = doubt.sensor and doubt.sensor in names
    return within & (sensors == names.index(doubt.sensor)) if is_of_one else within


def suspects(meta: dict[str, Any], stamps: Array, sensors: Array) -> Array:
    found = np.zeros(len(stamps), bool)
    for doubt in doubts_in(meta):
        found |= covered_by(doubt, meta, stamps, sensors)
    return found
