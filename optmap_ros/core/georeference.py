"""Where on the Earth a map's local frame is."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError

if TYPE_CHECKING:
    from pyproj import CRS, Transformer

# What the altitudes were measured from. No geoid model is applied, so they stay of their kind.
HEIGHTS = {
    "ellipsoid": "above the WGS 84 ellipsoid",
    "sea_level": "above mean sea level",
    "unknown": "as the receiver gave them",
    "local": "from the first scan, as the fixes had none",
}
_UTM_LATITUDES = (-80, 84)  # Degrees. The polar stereographic systems lie beyond.


def parse_crs(crs: "str | int | CRS") -> "CRS":
    """A horizontal or an earth-centred system, such as "EPSG:25832"."""
    from pyproj import CRS, exceptions

    try:
        system = CRS.from_user_input(crs)
    except exceptions.CRSError:
        raise OptMapError(
            f"crs must name a coordinate system, such as EPSG:25832, not {str(crs)[:80]!r}"
        ) from None
    if system.is_vertical or not (
        system.is_projected or system.is_geographic or system.is_geocentric
    ):
        raise OptMapError(
            f"crs must be a horizontal system, as heights are not converted; {system.name} is not"
        )
    return system


@dataclass(frozen=True)
class Georeference:
    """The origin, in WGS 84, of a metric frame with x east, y north and z up."""

    latitude: float  # Degrees.
    longitude: float
    altitude: float  # Metres.
    height: str = "ellipsoid"  # A key of `HEIGHTS`.

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> "Georeference":
        return cls(*(values[name] for name in ("latitude", "longitude", "altitude", "height")))

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    def __str__(self) -> str:
        return (
            f"{abs(self.latitude):.7f}° {'NS'[self.latitude < 0]}, "
            f"{abs(self.longitude):.7f}° {'EW'[self.longitude < 0]}, {self.altitude:.2f} m"
        )

    @property
    def utm_epsg(self) -> int:
        """Of the origin's 6° zone. A map that crosses the zone's edge stays in it."""
        is_south = self.latitude < 0
        if not _UTM_LATITUDES[0] <= self.latitude <= _UTM_LATITUDES[1]:
            return 5042 if is_south else 5041
        return (32701 if is_south else 32601) + int((self.longitude + 180) % 360 // 6)

    def _topocentric(self) -> "Transformer":
        from pyproj import Transformer

        return Transformer.from_pipeline(
            "+proj=pipeline +step +proj=unitconvert +xy_in=deg +xy_out=rad "
            "+step +proj=cart +ellps=WGS84 +step +proj=topocentric +ellps=WGS84 "
            f"+lat_0={self.latitude:.15f} +lon_0={self.longitude:.15f} +h_0={self.altitude:.9f}"
        )

    def to_local(self, geodetic: Array) -> Array:
        """Rows of x, y and z from rows of latitude, longitude and altitude."""
        latitude, longitude, altitude = _columns(geodetic)
        return np.column_stack(self._topocentric().transform(longitude, latitude, altitude))

    def to_geodetic(self, points: Array) -> Array:
        """Rows of latitude, longitude and altitude from rows that begin with x, y and z."""
        x, y, z = _columns(points)
        found = self._topocentric().transform(x, y, z, direction="INVERSE")
        return np.column_stack([found[1], found[0], found[2]])

    def to_crs(self, points: Array, crs: "str | int | CRS | None" = None) -> Array:
        """Rows of easting, northing and height, by default in the map's UTM zone.

        The first two are in the system's unit, and the height stays in metres. An earth-centred
        system gives its X, Y and Z.
        """
        from pyproj import Transformer

        system = parse_crs(crs or self.utm_epsg)
        latitude, longitude, altitude = self.to_geodetic(points).T
        project = Transformer.from_crs("EPSG:4979", system, always_xy=True).transform
        x, y, z = project(longitude, latitude, altitude)
        if not np.isfinite([x, y]).all():
            raise OptMapError(f"the map, at {self}, lies outside {system.name}")
        return np.column_stack([x, y, z if system.is_geocentric else altitude])


def _columns(rows: Array) -> Array:
    return np.ascontiguousarray(np.atleast_2d(rows)[:, :3].T, np.float64)
