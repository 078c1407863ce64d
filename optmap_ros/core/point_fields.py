"""Colours and labels, which go with the points that they belong to."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from optmap_ros.core.arrays import Array

PointFields = Mapping[str, Array]  # By name, with a row for each point.
FIELD_TYPES = {"rgb": np.dtype(("u1", 3)), "label": np.dtype("<u4")}


def blank_fields(names: Collection[str], count: int) -> dict[str, Array]:
    """Black, and label 0: what a point takes that has none."""
    return {name: np.zeros(count, kind) for name, kind in FIELD_TYPES.items() if name in names}


def rows_of(fields: PointFields, rows: Array) -> dict[str, Array]:
    """`rows` is a mask or indices."""
    return {name: values[rows] for name, values in fields.items()}


def in_words(name: str) -> str:
    return {"rgb": "colours", "label": "labels"}[name]


@dataclass(frozen=True, eq=False)
class PointCloud:
    points: Array  # Float32 x y z intensity.
    fields: PointFields = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.points)

    def take(self, rows: Array) -> "PointCloud":
        return PointCloud(self.points.take(rows, axis=0), rows_of(self.fields, rows))

    def compress(self, mask: Array) -> "PointCloud":
        return PointCloud(self.points.compress(mask, axis=0), rows_of(self.fields, mask))

    def without(self, rows: Array) -> "PointCloud":
        return self.take(np.delete(np.arange(len(self)), rows))

    def packed(self) -> tuple[list[str], Array]:
        """The columns' names, and four bytes for each, as PCD and PointCloud2 have them."""
        names = ["x", "y", "z", "intensity", *self.fields]
        words = np.ascontiguousarray(self.points, "<f4").view("<u4")
        # No alpha: with one, half of all colours would be NaN as floats, and readers drop those.
        more = [
            values.astype("<u4") @ np.array([1 << 16, 1 << 8, 1], "<u4")
            if name == "rgb"
            else values
            for name, values in self.fields.items()
        ]
        return names, np.column_stack([words, *more]) if more else words


def joined_fields(parts: Sequence[PointFields], counts: Sequence[int]) -> dict[str, Array]:
    """Of clouds of so many points, one after another."""
    joined, ends = blank_fields(set().union(*parts), sum(counts)), np.cumsum(counts)
    for fields, count, end in zip(parts, counts, ends, strict=True):
        for name, values in fields.items():
            joined[name][end - count : end] = values
    return joined
