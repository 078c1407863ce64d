"""What a user asks for, checked before any work is done."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.georeference import parse_crs
from optmap_ros.core.limits import MAX_CONSTRAINTS
from optmap_ros.core.settings import METHOD_NAMES, MapSettings, check_voxel_size
from optmap_ros.outputs.formats import MAP_FORMATS

Rows = Sequence[Sequence[float]]


def table(rows: Any, name: str, columns: str) -> Array:
    """`rows` as a float array with the named columns and no NaN."""
    width = len(columns.split())
    try:
        values = np.array(rows, np.float64).reshape(len(rows), width)
    except (TypeError, ValueError):
        raise OptMapError(f"each {name} must be {width} numbers: {columns}") from None
    if np.isnan(values).any():
        raise OptMapError(f"a {name} holds NaN; it must be {width} numbers: {columns}")
    return values


@dataclass(frozen=True, kw_only=True)
class Region:
    """A scan qualifies if it was taken in any ball or the polygon, and in any window."""

    balls: Rows = ()  # x y z radius.
    polygon: Rows = ()  # x y.
    polygon_margin: float = 0.0
    windows: Rows = ()  # Start and end, in the scans' own seconds.
    # Seconds from the run's start or, if negative, from its end. An end of 0 is the run's end.
    relative_windows: Rows = ()
    crop: Sequence[float] | None = None  # Keeps the points from x y z to x y z.

    def __post_init__(self) -> None:
        count = sum(map(len, (self.balls, self.polygon, self.windows, self.relative_windows)))
        if count > MAX_CONSTRAINTS:
            raise OptMapError(
                f"{count:,} balls, windows and vertices are above the limit of {MAX_CONSTRAINTS:,}"
            )
        self._check_places()
        self._check_times()

    def widened(self, metres: float) -> "Region":
        balls = table(self.balls, "ball", "x y z radius") + [0, 0, 0, metres]
        return replace(self, balls=balls.tolist(), polygon_margin=self.polygon_margin + metres)

    def _check_places(self) -> None:
        balls = table(self.balls, "ball", "x y z radius")
        vertices = table(self.polygon, "polygon vertex", "x y")
        if (balls[:, 3] < 0).any():
            raise OptMapError(f"a ball has a negative radius, {balls[:, 3].min():g}")
        if not np.isfinite(balls).all() or not np.isfinite(vertices).all():
            raise OptMapError("a ball or a polygon vertex holds infinity")
        if 0 < len(vertices) < 3:
            raise OptMapError(f"a polygon needs at least 3 vertices, not {len(vertices)}")
        if not 0 <= self.polygon_margin < math.inf:
            raise OptMapError(f"polygon_margin must be 0 or more, not {self.polygon_margin}")
        if self.crop is not None:
            (box,) = table([self.crop], "crop box", "x0 y0 z0 x1 y1 z1")
            if (box[:3] >= box[3:]).any():
                raise OptMapError("the crop box's minimum must be below its maximum on each axis")

    def _check_times(self) -> None:
        relative = table(self.relative_windows, "relative window", "start end")
        same_end = (relative[:, 0] < 0) == (relative[:, 1] <= 0)
        for start, end in (*table(self.windows, "window", "start end"), *relative[same_end]):
            if end < start:
                raise OptMapError(f"a window ends ({end:.3f}) before it starts ({start:.3f})")


@dataclass(frozen=True, kw_only=True)
class Query(Region, MapSettings):
    """Of k, `max_bytes` and `min_coverage`, the first to be reached counts.

    With none of them, the map has the fewest scans with which the whole route can be localised.
    """

    k: int = 0
    method: str = "optmap"
    voxel_size: float = 0.0
    max_bytes: int = 0
    min_coverage: float = 0.0
    seed: int = 0
    format: str = "pcd"  # The suffix of the file whose size `max_bytes` bounds.
    crs: str = ""  # Of a .las or .laz file, as EPSG:N. Empty: a georeferenced map's UTM zone.

    def __post_init__(self) -> None:
        Region.__post_init__(self)
        MapSettings.__post_init__(self)
        for name in ("max_bytes", "seed"):
            value = getattr(self, name)
            if not isinstance(value, Integral) or int(value) < 0:
                raise OptMapError(f"{name} must be a whole number, 0 or more, not {value!r}")
        if not 0 <= self.min_coverage <= 1:
            raise OptMapError(f"min_coverage must be from 0 to 1, not {self.min_coverage}")
        if not isinstance(self.k, Integral) or self.k < 0:
            raise OptMapError(f"k must be a whole number, at least 1 or left out, not {self.k!r}")
        if self.method not in METHOD_NAMES:
            raise OptMapError(
                f"unknown method {self.method[:40]!r}; the methods are {', '.join(METHOD_NAMES)}"
            )
        if self.format not in MAP_FORMATS:
            raise OptMapError(
                f"format must be one of {', '.join(MAP_FORMATS)}, not {self.format!r}"
            )
        check_voxel_size(self.voxel_size)
        if self.crs:
            parse_crs(self.crs)

    @property
    def has_budget(self) -> bool:
        return bool(self.max_bytes or self.min_coverage)
