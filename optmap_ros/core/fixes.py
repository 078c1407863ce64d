"""GNSS fixes, as topics, bags, files and the store all have them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array


class Fix(NamedTuple):
    stamp: int
    latitude: float  # Degrees, in WGS 84.
    longitude: float
    altitude: float  # Metres; NaN if there is none.
    sigma: float  # The horizontal standard deviation that the receiver states; NaN if none.

    @property
    def is_valid(self) -> bool:
        """Receivers with no fix give NaN, or zero for both angles."""
        is_on_earth = abs(self.latitude) <= 90 and abs(self.longitude) <= 360
        return is_on_earth and bool(self.latitude or self.longitude)


class Fixes(NamedTuple):
    stamps: Array  # Ascending and distinct.
    geodetic: Array  # Rows of latitude, longitude and altitude.
    sigmas: Array
    height: str = "ellipsoid"  # A key of `georeference.HEIGHTS`.
    antenna: Sequence[float] | None = None  # Its place in the poses' child frame, if it is known.
    offset: float = 0.0  # Seconds to add to the stamps, which puts them on the scans' clock.

    @classmethod
    def of(cls, fixes: Sequence[Fix], height: str = "ellipsoid") -> "Fixes":
        stamps, rows = np.unique(np.array([fix[0] for fix in fixes], np.int64), return_index=True)
        values = np.array([fix[1:] for fix in fixes], np.float64).reshape(-1, 4)[rows]
        return cls(stamps, values[:, :3], values[:, 3], height)

    def rows(self) -> list[Fix]:
        return list(map(Fix, self.stamps.tolist(), *self.geodetic.T.tolist(), self.sigmas.tolist()))
