"""GNSS fixes from a table in a text file."""

import re
from datetime import datetime
from pathlib import Path

import numpy as np

from optmap_ros.core.errors import OptMapError
from optmap_ros.core.fixes import Fix, Fixes
from optmap_ros.core.stamps import parse_stamps
from optmap_ros.sources.gnss import fix_from
from optmap_ros.sources.text_files import TextTable, parse_table, read_lines

_NAMES = {
    "nanoseconds": r"n(ano)?sec(ond)?s?",
    "time": r"t|ts|(gps|ros|unix|utc|u)?time(stamp)?s?|stamp|sec(ond)?s?",
    "latitude": r"lat(itude)?",
    "longitude": r"lon(g|gitude)?|lng",
    "altitude": r"alt(itude)?|h|height|ele(v|vation)?|h?msl|hae",
    "status": r"status",
}
_IGNORED = {"std", "sd", "sigma", "err", "error", "acc", "accuracy", "cov", "var", "service"}
_HEIGHTS = {"ellipsoid": r"ellips|hae|wgs", "sea_level": r"msl|sea|ortho"}
_PLAIN = ("time", "latitude", "longitude", "altitude")
_FOOT = 0.3048
_DATE = re.compile(r"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d)(\.\d+)?(?:Z|([-+]\d\d):?(\d\d))?")


def _seconds(date: re.Match[str]) -> str:
    """Of an ISO 8601 time, which is in UTC unless it says otherwise."""
    try:
        time = datetime.fromisoformat(f"{date[1]}{date[3] or '+00'}:{date[4] or '00'}")
    except ValueError:
        return date[0]
    return f"{time.timestamp():.0f}{date[2] or ''}"


def _places(headings: list[str]) -> dict[str, int]:
    places: dict[str, int] = {}
    for place, heading in enumerate(headings):
        words = re.findall(r"[a-z]+", re.sub(r"[\[(].*", "", heading))
        meanings = [m for m, name in _NAMES.items() for w in words if re.fullmatch(name, w)]
        # A header's stamp is when the fix was made; another time is when it was received.
        if (
            meanings
            and not _IGNORED & {*words}
            and (meanings[0] not in places or "header" in words)
        ):
            places[meanings[0]] = place
    return places


def _columns(table: TextTable) -> tuple[dict[str, int], list[str]]:
    """Each meaning's place, and the headings in lower case."""
    for line in table.headings:
        headings = [re.sub(r"(?<=[a-z])(?=[A-Z])", "_", cell).lower() for cell in line]
        if len(line) == table.width and {*_PLAIN[:3]} <= (places := _places(headings)).keys():
            return places, headings
    is_named = table.has_plain_heading and any(len(line) == table.width for line in table.headings)
    is_named |= any({"x", "y"} <= {*line} for line in table.headings)
    if is_named or table.width not in (3, 4):
        raise OptMapError(
            f"{table.path} must have the columns time, latitude, longitude and altitude: alone and "
            "in that order, or named so in a first line"
        )
    return dict(zip(_PLAIN, range(table.width), strict=False)), [""] * table.width


def read_fixes(path: Path) -> Fixes:
    """Rows with no fix, by their status or by an empty, NaN or zero position, are left out."""
    lines = [(number, _DATE.sub(_seconds, line)) for number, line in read_lines(path)]
    table = parse_table(path, lines, may_be_blank=True)
    places, headings = _columns(table)

    def column(name: str, default: float = np.nan) -> np.ndarray:
        if name not in places:
            return np.full(len(table.rows), default)
        return np.array(table.column(places[name]), np.float64)

    table.require(np.isfinite(column("time")), "the time is missing")
    try:
        stamps = np.array(parse_stamps(table.column(places["time"])))
    except ValueError as error:
        raise OptMapError(f"{path}: {error}") from error
    if (stamps % 10**9 == 0).all():  # Else they are a time of their own, and no part of this one.
        stamps += np.nan_to_num(column("nanoseconds", 0)).astype(np.int64) % 10**9
    latitude, longitude = (
        np.degrees(column(name)) if "rad" in headings[places[name]] else column(name)
        for name in _PLAIN[1:3]
    )
    table.require(
        ~((np.abs(latitude) > 90) | (np.abs(longitude) > 360)),
        "that is no latitude and longitude in degrees; the order is time, latitude, longitude",
    )
    heading = headings[places["altitude"]] if "altitude" in places else ""
    altitude = column("altitude") * (_FOOT if re.search(r"(?<![a-z])(ft|feet)", heading) else 1)
    is_numbered = "status" in places and table.rows[0][places["status"]].lstrip("-").isdigit()
    status = column("status") if is_numbered else np.zeros(len(stamps))
    rows = zip(stamps.tolist(), status, latitude, longitude, altitude, strict=True)
    fixes: list[Fix] = [fix for row in rows if (fix := fix_from(*row))]
    height = next((kind for kind, name in _HEIGHTS.items() if re.search(name, heading)), "unknown")
    return Fixes.of(fixes, height)
