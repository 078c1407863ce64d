"""The coordinate system that a georeferenced map's LAS file is written in."""

import math
import warnings
from typing import TYPE_CHECKING

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.georeference import HEIGHTS, Georeference, parse_crs

if TYPE_CHECKING:
    from pyproj import CRS

STEP = 0.001  # Of a metre or a foot.
_ANGLE_STEP = 1e-8  # Degrees: 1.1 mm at most.
_AREA_MARGIN = 6.0  # Degrees. A site may well be surveyed in the next UTM zone.
# The name, datum and datum type of each kind of height in WKT 1, which LAS 1.4 prescribes. It has
# no third axis, so heights above the ellipsoid are a vertical system of type 2002, as PROJ has it.
_VERTICAL = {
    "ellipsoid": ("WGS 84 ellipsoidal height", "Ellipsoid", 2002),
    "sea_level": ("MSL height", "Mean Sea Level", 2005),
    "unknown": ("Receiver's height", "Unknown", 2000),
    "local": ("Height above the first scan", "Local", 2000),
}


def _require_within_area(system: "CRS", place: Georeference) -> None:
    if area := system.area_of_use:
        width = (area.east - area.west) % 360 or 360
        east_of = (place.longitude - area.west + _AREA_MARGIN) % 360
        is_level = area.south - _AREA_MARGIN <= place.latitude <= area.north + _AREA_MARGIN
        if not is_level or east_of > width + 2 * _AREA_MARGIN:
            raise OptMapError(
                f"the map, at {place}, lies far outside the area of {system.name}; "
                f"its own UTM zone is EPSG:{place.utm_epsg}"
            )


def _datum_accuracy(system: "CRS", place: Georeference) -> float:
    """In metres. With no known shift, PROJ would apply none, and be off by up to hundreds."""
    from pyproj.transformer import AreaOfInterest, TransformerGroup

    here = AreaOfInterest(place.longitude, place.latitude, place.longitude, place.latitude)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About grids that would do better, but are not installed.
        ways = TransformerGroup(
            "EPSG:4326", system.geodetic_crs, area_of_interest=here, allow_ballpark=False
        ).transformers
    if not ways:
        raise OptMapError(
            f"PROJ knows no shift from WGS 84 to the datum of {system.name} at {place}; "
            f"choose another crs, such as EPSG:{place.utm_epsg}"
        )
    return float(ways[0].accuracy)


def _vertical(system: "CRS", place: Georeference) -> tuple[str, str, int]:
    """Readers take type 2002 as the system's own ellipsoid, which may lie 50 m from WGS 84's."""
    from pyproj import Transformer

    shift = Transformer.from_crs("EPSG:4979", system.to_3d()).transform
    if place.height == "ellipsoid" and abs(shift(place.latitude, place.longitude, 0)[2]) > STEP:
        return _VERTICAL["ellipsoid"][0], "WGS 84 ellipsoid", 2000
    return _VERTICAL[place.height]


class Projection:
    """Heights are in the system's unit of length, so that a viewer shows the map undistorted."""

    def __init__(self, georeference: Georeference, crs: str = "") -> None:
        from pyproj.exceptions import CRSError

        self._georeference, system = georeference, parse_crs(crs or georeference.utm_epsg)
        self._system = system = system if system.is_geocentric else system.to_2d()
        _require_within_area(system, georeference)
        self._accuracy, axis = (
            _datum_accuracy(system, georeference) if crs else 0,
            system.axis_info[0],
        )
        self._unit, self._metres = (
            ("metre", 1.0)
            if system.is_geographic
            else (axis.unit_name, axis.unit_conversion_factor)
        )
        step = STEP * 10.0 ** -math.ceil(math.log10(self._metres) - 1e-3)  # Links and chains exist.
        self.scales = np.array([*[_ANGLE_STEP if system.is_geographic else step] * 2, step])
        try:
            self.wkt = system.to_wkt("WKT1_GDAL")
        except CRSError:
            self.wkt = ""
        if not self.wkt or (system.is_geocentric and georeference.height != "ellipsoid"):
            cause = "it needs heights above the ellipsoid" if self.wkt else "WKT 1 cannot name it"
            raise OptMapError(f"a LAS file cannot be written in {system.name}: {cause}")
        if not system.is_geocentric:
            name, datum, kind = _vertical(system, georeference)
            self.wkt = (
                f'COMPD_CS["{system.name.replace(chr(34), "")} + {name}",{self.wkt},'
                f'VERT_CS["{name}",VERT_DATUM["{datum}",{kind}],'
                f'UNIT["{self._unit}",{self._metres:.15g}],AXIS["Up",UP]]]'
            )

    def of(self, points: Array) -> Array:
        """From true coordinates in the map's frame."""
        return self._georeference.to_crs(points, self._system) / [1, 1, self._metres]

    @property
    def note(self) -> str:
        code = self._system.to_authority()
        text = f"the file is in {self._system.name}" + (f" ({':'.join(code)})" if code else "")
        if not self._system.is_geocentric:
            unit = "" if self._metres == 1 else f" (unit: {self._unit})"
            text += f", with heights {HEIGHTS[self._georeference.height]}{unit}"
        if self._accuracy > 0:
            text += f"; the shift from WGS 84 to its datum is good to {self._accuracy:g} m"
        return text
