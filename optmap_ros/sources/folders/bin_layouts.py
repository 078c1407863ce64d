"""Telling how a .bin file lays out its points, which only their values show."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.geometry import MAX_COORDINATE
from optmap_ros.core.limits import MIN_RANGE
from optmap_ros.sources.point_times import LONGEST_SWEEP
from optmap_ros.sources.text_files import read_bytes

_SAMPLE_POINTS, _FEW_POINTS = 5000, 50
_ALIKE, _NEARLY_ALIKE = 0.12, 0.25  # As `_unevenness` gives them.
_NEIGHBOURS = np.radians(3)


class BinLayout(NamedTuple):
    name: str
    record: np.dtype
    scale: float = 1.0
    offset: float = 0.0

    def fields(self, records: Array) -> dict[str, Array]:
        fields = {name: records[name] for name in records.dtype.names or ()}
        if self.scale != 1:
            fields |= {a: (fields[a] * self.scale + self.offset).astype(np.float32) for a in "xyz"}
        return fields

    def read(self, path: Path) -> dict[str, Array]:
        content = read_bytes(path)
        if len(content) % self.record.itemsize:
            raise OptMapError(
                f"cannot read {path}: {len(content):,} bytes are not whole points of {self.name}"
            )
        return self.fields(np.frombuffer(content, self.record))


def _record(kind: str, rest: str) -> np.dtype:
    others = [(name, "<" + of) for word in rest.split() for name, of in [word.split(":")]]
    return np.dtype([*((axis, "<" + kind) for axis in "xyz"), *others])


def _floats(count: int, size: int) -> BinLayout:
    names = ["intensity", *(f"column{place}" for place in range(4, count))][: count - 3]
    rest = " ".join(f"{name}:f{size}" for name in names)
    return BinLayout(f"{count} float{8 * size}", _record(f"f{size}", rest))


KITTI, GLIM = _floats(4, 4), _floats(3, 4)
_NUSCENES = BinLayout("5 float32", _record("f4", "intensity:f4 ring:f4"))
NCLT = BinLayout("NCLT's 8 bytes", _record("u2", "intensity:u1 ring:u1"), 0.005, -100.0)
_HELIPR = (
    ("Ouster", "intensity:f4 t:u4 reflectivity:u2 ring:u2 ambient:u2"),
    ("Velodyne", "intensity:f4 ring:u2 time:f4"),
    ("Avia", "reflectivity:u1 tag:u1 line:u1 offset_time:u4"),
    ("Aeva", "reflectivity:f4 velocity:f4 time_offset:i4 line:u1 intensity:f4"),
    ("early Aeva", "reflectivity:f4 velocity:f4 time_offset:i4 line:u1"),
)
# Twice a true length fits too, so the shorter comes first.
_LAYOUTS = (
    *(_floats(count, 4) for count in (4, 3, 5, 6, 7, 8)),
    *(BinLayout(f"HeLiPR's {sensor} records", _record("f4", rest)) for sensor, rest in _HELIPR),
    *(_floats(count, 8) for count in (4, 3, 5, 6, 7, 8)),
    NCLT,
)


def _sample(layout: BinLayout, content: bytes) -> Array:
    """Records in a row, from the middle: an organised cloud may start with the sky."""
    records = np.frombuffer(content, layout.record, len(content) // layout.record.itemsize)
    start = max(len(records) - _SAMPLE_POINTS, 0) // 2
    return records[start : start + _SAMPLE_POINTS]


def _unevenness(values: Array, places: Array) -> float:
    """How unlike every n-th value is to those between, from 0 to 1, less what chance gives.

    With the wrong length, x is in turn an x, a y, a z and an intensity.
    """
    ranks = np.searchsorted(np.quantile(values, np.arange(1, 16) / 16), values)
    worst = 0.0
    for period in range(2, 9):
        counts = np.bincount(places % period * 16 + ranks, minlength=16 * period).reshape(-1, 16)
        counts = counts[counts.any(axis=1)]
        shares = counts.cumsum(axis=1) / counts.sum(axis=1, keepdims=True)
        worst = max(worst, np.ptp(shares, axis=0).max() - 2.4 / counts.sum(axis=1).min() ** 0.5)
    return worst


def _misfit(layout: BinLayout, content: bytes) -> float:
    """From 0 to 1; NaN if the sample holds no returns."""
    if len(content) % layout.record.itemsize:
        return 1.0
    fields = layout.fields(_sample(layout, content))
    with np.errstate(invalid="ignore"):
        points = np.column_stack([fields[axis].astype(np.float64) for axis in "xyz"])
    reach = np.abs(points).max(axis=1)
    places = np.flatnonzero(np.isfinite(reach) & (reach > 0))
    if not len(places):
        return np.nan
    points, reach = points[places], reach[places]
    if layout is NCLT:  # Any bytes give numbers, but those of a scan lie near the ground.
        return 0.0 if np.mean((np.abs(points[:, 2]) < 30) & (reach < 99.9)) > 0.9 else 1.0
    if np.mean((reach > MIN_RANGE / 1000) & (reach < MAX_COORDINATE)) < 0.9:
        return 1.0
    # The low half of a float64 that was once a float32 has just its top three bits set.
    if fields["x"].itemsize == 4 and not (fields["x"][places].view("<u4") << 3).any():
        return float(len(places) > _FEW_POINTS)
    if np.mean(np.abs(np.linalg.norm(points, axis=1) - 1) < 1e-3) > 0.4:  # Half are normals.
        return float(len(places) > _FEW_POINTS)
    # A spinning sensor's beams take turns, which is uneven; but then the bearing hardly changes.
    turns = np.abs(np.diff(np.arctan2(points[:, 1], points[:, 0])))
    if len(turns) and np.median(turns) < _NEIGHBOURS:
        return 0.0
    return max(_unevenness(points[:, axis], places) for axis in (0, 1))


def _with_spare_columns(layout: BinLayout, content: bytes) -> BinLayout:
    """Names a last column that holds the points' times, and the intensity after PCL's padding."""
    records, names = _sample(layout, content), list(layout.record.names or ())
    if "column4" not in names or not len(records):
        return layout
    last = records[names[-1]]
    if (records["intensity"] == 1).all() and len(names) == 8:
        names[3:] = "padding", "intensity", "#5", "#6", "#7"
    elif np.isfinite(last).all() and 0 < float(last.max()) - float(last.min()) < LONGEST_SWEEP:
        names[-1] = "time"
    return layout._replace(record=np.dtype([(name, last.dtype) for name in names]))


def bin_layout(files: Sequence[Path]) -> BinLayout:
    """The one that fits most of these files, so that one damaged file decides nothing."""
    if files[0].name.lower().endswith(".pcd.bin"):
        return _NUSCENES
    contents = [read_bytes(file) for file in files]

    def misfit(layout: BinLayout) -> float:
        each = sorted(m for content in contents if not np.isnan(m := _misfit(layout, content)))
        return each[(len(each) - 1) // 2] if each else np.nan

    misfits: dict[BinLayout, float] = {}
    for layout in _LAYOUTS:
        misfits[layout] = misfit(layout)
        if misfits[layout] < _ALIKE or (layout is KITTI and np.isnan(misfits[layout])):
            break
    best = min(misfits, key=lambda layout: np.nan_to_num(misfits[layout], nan=1))
    if misfits[best] > _NEARLY_ALIKE or (best is not KITTI and np.isnan(misfits[best])):
        raise OptMapError(
            f"cannot read {files[0]}: its {len(contents[0]):,} bytes fit no known layout (3 to 8 "
            "float32 or float64 a point, NCLT's or HeLiPR's); if it is whole, convert it to .pcd"
        )
    for layout, fit in misfits.items():
        if fit < _NEARLY_ALIKE and best.record.itemsize == 2 * layout.record.itemsize:
            best = layout
    return _with_spare_columns(best, max(contents, key=len))
