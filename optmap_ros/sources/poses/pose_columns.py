"""What each column of a pose table means, from its header or from their number."""

import re
from typing import NamedTuple

from optmap_ros.core.errors import OptMapError
from optmap_ros.sources.text_files import TextTable

POSITION = ("x", "y", "z")
QUATERNION = ("qx", "qy", "qz", "qw")
ANGLES = ("roll", "pitch", "yaw")
MATRIX = tuple(f"m{place}" for place in range(12))
QUATERNION_ORDERS = ("xyzw", "wxyz")

_ROTATION_WORDS = {"q", "quat", "quaternion", "orientation", "ori", "rotation", "rot"}
_OTHER_WORDS = {"twist", "v", "vel", "velocity", "linear", "angular", "b", "cov", "std", "sigma"}
_TIME_WORDS = {"t", "ts", "time", "times", "timestamp", "timestamps", "stamp"}


class Columns(NamedTuple):
    places: dict[str, int]  # By meaning.
    words: dict[str, set[str]]  # Of each one's heading, for its unit.


def _meaning(heading: str) -> str | None:
    words = re.findall(r"[a-z]+", re.sub(r"[\[(].*", "", heading))
    if len(words) > 1 and words[-1] in ("m", "deg", "rad"):
        words.pop()
    if not words or _OTHER_WORDS & set(words):
        return None
    if match := re.fullmatch(r"([tpq]|pos|quat)?([xyzw])", words[-1]):
        rotates = match[2] == "w" or _ROTATION_WORDS & {match[1], *words}
        return "q" + match[2] if rotates else match[2]
    if words[-1] in ("nsec", "nsecs", "nanosec", "nanosecs", "nanoseconds"):
        return "nanoseconds"
    if words[-1] in ("sec", "secs", "seconds") or _TIME_WORDS & set(words):
        return "time"
    return words[-1] if words[-1] in ANGLES else None


def _named(headings: list[str]) -> Columns:
    columns = Columns({}, {})
    for place, heading in enumerate(heading.lower() for heading in headings):
        meaning = _meaning(heading)
        if heading in POSITION and heading in columns.places:  # x y z x y z w.
            meaning = "q" + heading
        # `rostopic echo -p` gives the time of arrival first, and the header's own later.
        if meaning and (meaning not in columns.places or "header" in heading):
            columns.places[meaning] = place
            columns.words[meaning] = set(re.findall(r"[a-z]+", heading))
    if "time" not in columns.places and "nanoseconds" in columns.places:
        columns.places["time"], columns.words["time"] = columns.places.pop("nanoseconds"), {"ns"}
    return columns


def _unnamed(table: TextTable, quaternion_order: str | None) -> Columns:
    if table.width == 7 and quaternion_order is None:
        raise OptMapError(
            f"{table.path} has seven numbers a line, x y z and a quaternion whose w could be "
            "first or last; settle it with --quaternion-order wxyz or xyzw"
        )
    pose = [*POSITION, *("q" + axis for axis in quaternion_order or "xyzw")]
    layouts = {
        7: pose,
        8: ["time", *pose],
        9: ["time", "nanoseconds", *pose],
        12: [*MATRIX],
        13: ["time", *MATRIX],
        16: [*MATRIX],
    }
    if table.width not in layouts:
        raise OptMapError(
            f"{table.path} has {table.width} values a line; poses have 8 (TUM), 12 (KITTI), "
            "or a header that names them, such as time,x,y,z,qx,qy,qz,qw"
        )
    return Columns({name: place for place, name in enumerate(layouts[table.width])}, {})


def columns_of(table: TextTable, quaternion_order: str | None) -> Columns:
    if quaternion_order not in (None, *QUATERNION_ORDERS):
        raise OptMapError(f"the quaternion order must be xyzw or wxyz, not {quaternion_order!r}")
    fitting = [headings for headings in table.headings if len(headings) == table.width]
    for columns in map(_named, fitting):
        if any({*POSITION, *turn} <= columns.places.keys() for turn in (QUATERNION, ANGLES)):
            return columns
    is_matrix = table.width in (12, 13, 16)
    if fitting and table.has_plain_heading and not is_matrix and quaternion_order is None:
        raise OptMapError(
            f"the header of {table.path} ({' '.join(fitting[0])[:120]}) does not name x, y, z and "
            "either qx, qy, qz, qw or roll, pitch, yaw; rename them, or give --quaternion-order"
        )
    return _unnamed(table, quaternion_order)
