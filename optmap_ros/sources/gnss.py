"""GNSS fixes from sensor_msgs/NavSatFix."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from optmap_ros.core.fixes import Fix
from optmap_ros.sources.serialised import Fields

FIX_TYPE = "sensor_msgs/msg/NavSatFix"
_NO_FIX = -1  # Since Jazzy, a status that the driver never set is -2, and may be a fix.
_ALTITUDES = (-1e4, 1e5)  # Metres. Beyond them a number stands for "none".


class FixMessage(NamedTuple):
    fix: Fix | None  # None while the receiver has none.
    frame: str  # The antenna's.


def fix_from(
    stamp: int,
    status: float,
    latitude: float,
    longitude: float,
    altitude: float,
    variances: Sequence[float] = (),
) -> Fix | None:
    """`variances` are east and north. An altitude of exactly 0 is a field that was not filled."""
    variance = sum(variances) / 2
    fix = Fix(
        stamp,
        float(latitude),
        float(longitude),
        float(altitude) if altitude and _ALTITUDES[0] < altitude < _ALTITUDES[1] else math.nan,
        math.sqrt(variance) if 0 < variance < math.inf else math.nan,
    )
    return fix if status != _NO_FIX and fix.is_valid else None


def parse_fix(serialised: bytes, is_ros1: bool = False) -> FixMessage:
    fields = Fields(serialised, is_ros1)
    stamp, frame = fields.header()
    (status,), _ = fields.numbers("b", 1), fields.numbers("H", 2)
    latitude, longitude, altitude, *covariance = fields.numbers("12d", 8)
    (is_known,) = fields.numbers("B", 1)
    variances = covariance[:5:4] if is_known else ()
    return FixMessage(fix_from(stamp, status, latitude, longitude, altitude, variances), frame)
