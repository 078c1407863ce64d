"""Picking colours and labels out of a cloud's named fields, and naming what is left."""

from collections.abc import Iterable, Mapping

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import RejectedScanError
from optmap_ros.sources.columns import INTENSITY_NAMES
from optmap_ros.sources.point_times import TIME_NAMES

PACKED_NAMES = ("rgb", "rgba")
_CHANNELS = (
    ("red", "green", "blue"),
    ("r", "g", "b"),
    ("diffuse_red", "diffuse_green", "diffuse_blue"),
)
_LABEL_NAMES = ("label", "scalar_label", "classification", "scalar_classification", "class")
FIELD_NAMES = (*PACKED_NAMES, *(name for names in _CHANNELS for name in names), *_LABEL_NAMES)
# What drivers, odometry nodes and file formats add unasked, and nobody expects in a map.
_USUAL = {
    *("x", "y", "z", *INTENSITY_NAMES, *TIME_NAMES, "a", "alpha", "w", "_", "padding"),
    *("ring", "line", "tag", "channel", "laser_id", "layer", "echo", "index", "return_type"),
    *("range", "distance", "azimuth", "elevation", "ambient", "noise", "signal", "near_ir"),
    *("flags", "feature", "confidence", "stamps", "velocity", "curvature"),
    *("normal_x", "normal_y", "normal_z", "nx", "ny", "nz"),
}


def _whole(values: Array) -> Array | None:
    """As uint32, in which -1 is the highest. None if they are not whole numbers of that size."""
    if values.dtype.kind in "biu" and values.itemsize <= 4:
        return values.astype("<u4")
    with np.errstate(invalid="ignore"):
        values = np.where(np.isnan(values), 0, values)  # As a cloud's no-returns may have.
        fits = (values >= -(2**31)) & (values < 2**32) & (values == np.rint(values))
    return values.astype(np.int64).astype("<u4") if fits.all() else None


def _unpacked(values: Array) -> Array | None:
    """From 0xAARRGGBB, which PCL keeps in the bits of a float."""
    if values.itemsize < 4:
        return None
    is_bits = values.dtype.kind == "f" and values.itemsize == 4
    words = _whole(values.view(values.dtype.byteorder + "u4") if is_bits else values)
    return None if words is None else words.view(np.uint8).reshape(-1, 4)[:, [2, 1, 0]]


def _in_bytes(channels: Array) -> Array | None:
    """From 0 to 1, to 255 or to 65,535. Many LAS files have 8 bits in their 16."""
    if channels.dtype != np.uint8:
        is_float, channels = channels.dtype.kind == "f", np.nan_to_num(channels)
        if channels.min(initial=0) < 0 or (top := channels.max(initial=0)) > 65535:
            return None
        scale = 1 / 256 if top > 255 else 255 if is_float and top <= 1 else 1
        channels = channels * float(scale) + 0.5 * (top <= 255)
    return channels.astype(np.uint8)


def kept_fields(columns: Mapping[str, Array]) -> tuple[dict[str, Array], set[str]]:
    """`rgb` and `label`, and the columns that they were made from, in lower case."""
    named = {key.lower(): values for key, values in columns.items() if key.lower() in FIELD_NAMES}
    fields, used = {}, set[str]()
    for field, names, convert in (
        *(("rgb", (name,), _unpacked) for name in PACKED_NAMES),
        *(("rgb", names, _in_bytes) for names in _CHANNELS),
        *(("label", (name,), _whole) for name in _LABEL_NAMES),
    ):
        if field not in fields and named.keys() >= set(names):
            given = [named[name].reshape(-1) for name in names]
            values = convert(np.column_stack(given) if len(given) > 1 else given[0])
            if values is not None:
                fields[field] = values
                used.update(names)
    return fields, used


def dropped_names(names: Iterable[str], used: set[str]) -> tuple[str, ...]:
    # pypcd4 numbers the values of a field with several, and gives padding random names.
    plain = (name.partition("__")[0] for name in names if not name.startswith("#"))
    return tuple({name: 0 for name in plain if name and name.lower() not in _USUAL | used})


def given_fields(given: Mapping[str, Array], count: int) -> dict[str, Array]:
    """A caller's, of which none may be dropped. A colour may also be a row of three or four."""
    columns: dict[str, Array] = {}
    for name, values in ((name, np.asarray(values)) for name, values in given.items()):
        is_rows = name in PACKED_NAMES and values.shape in ((count, 3), (count, 4))
        if values.dtype.kind not in "biuf" or not (is_rows or values.shape == (count,)):
            raise RejectedScanError(
                "bad_cloud",
                f"the field {name!r} must be numbers for each of the {count:,} points, "
                f"not {values.shape} of {values.dtype}",
            )
        columns.update(zip(_CHANNELS[0], values.T, strict=False) if is_rows else [(name, values)])
    fields, used = kept_fields(columns)
    if unused := [name for name in columns if name.lower() not in used]:
        raise RejectedScanError(
            "bad_cloud",
            f"the field {unused[0]!r} cannot be stored: only a colour 'rgb' and a whole-number "
            "'label' can",
        )
    return fields
