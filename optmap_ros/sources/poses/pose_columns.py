"""What each column of a pose table means, from its header or from their number."""

import re
from typing import NamedTuple

from optmap_ros.core.errors import OptMapError
from optmap_ros.core.geometry import MAX_COORDINATE
from optmap_ros.sources.text_files import TextTable, is_number

POSITION = ("x", "y", "z")
QUATERNION = ("qx", "qy", "qz", "qw")
ANGLES = ("roll", "pitch", "yaw")
MATRIX = tuple(f"m{place}" for place in range(12))
QUATERNION_ORDERS = ("xyzw", "wxyz")
NAME_THE_COLUMNS = (
    "name the columns in a first line, in their order, such as `time x y z qx qy qz qw` or "
    "`index x y z roll pitch yaw time`; columns of other names are ignored"
)

_ROTATION_WORDS = {"q", "quat", "quaternion", "orientation", "ori", "rotation", "rot"}
_OTHER_WORDS = {"twist", "v", "vel", "velocity", "linear", "angular", "b", "cov", "std", "sigma"}
_TIME_WORDS = {"t", "ts", "time", "times", "timestamp", "timestamps", "stamp"}
_FRAME_WORDS = {"id", "idx", "index", "frame"}
_BOREAS = {"easting": "x", "northing": "y", "altitude": "z", "heading": "yaw"}
_BOREAS_TIMES = {"gpstime": "time", "rostime": "time"}
_WORD = re.compile(r"[a-z][\w.]*(?:\[\w*\]|\(\w*\))?")
_FILE_NAME = re.compile(r".+\.(pcd|ply|bin|las|laz)", re.I)


class Columns(NamedTuple):
    places: dict[str, int]  # By meaning.
    words: dict[str, set[str]]  # Of each one's heading, for its unit.
    order: str = ""  # The quaternion's, by the layout's habit; empty if that is unknown.
    is_transposed: bool = False

    @property
    def has_quaternion(self) -> bool:
        return set(QUATERNION) <= self.places.keys()

    @property
    def has_pose(self) -> bool:
        turns = self.has_quaternion or set(ANGLES) <= self.places.keys()
        return turns and set(POSITION) <= self.places.keys()

    def in_order(self, order: str) -> "Columns":
        places = sorted(self.places[name] for name in QUATERNION)
        moved = {"q" + axis: place for axis, place in zip(order, places, strict=True)}
        return self._replace(places={**self.places, **moved})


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
    if len(words) == 1 and words[0] in _FRAME_WORDS:
        return "frame"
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


def _in_sentence(headings: list[str], width: int) -> list[Columns]:
    """Names among other words, as in 'format: time x y z qw qx qy qz (world frame)'."""
    text = " ".join(headings).lower()[:2000]
    words, listed = _WORD.findall(text), _WORD.findall(text.rpartition(":")[2])
    runs = [_named(words[start : start + width]) for start in range(len(words) - width + 1)]
    whole = [columns for columns in runs if len(columns.places) == width]
    whole.sort(key=lambda columns: "time" not in columns.places)
    return [*whole, _named(listed)] if len(listed) == width else whole


def _by_header(table: TextTable) -> Columns | None:
    for headings in table.headings:
        found = [_named(headings)] if len(headings) == table.width else []
        letters = [re.sub("[^a-z]", "", heading.lower()) for heading in headings]
        if found and {*_BOREAS, "angvelz"} <= set(letters):
            boreas = _named([(_BOREAS | _BOREAS_TIMES).get(word, word) for word in letters])
            found = [boreas._replace(is_transposed=True)]
        for columns in (*found, *_in_sentence(headings, table.width)):
            if columns.has_pose:
                return columns
    return None


def header_fault(table: TextTable) -> str:
    """Why a header that seems meant for the rows does not fit them; empty if none does so."""
    for headings in table.headings:
        named = _named(headings).places.keys()
        if len(named) >= 2 and len(headings) == table.width + 1 and ":" not in "".join(headings):
            return f"names {len(headings)} columns, but its lines have {table.width} values"
        if len(headings) == table.width and len(lacking := set(QUATERNION) - named) == 1:
            return f"names no column {lacking.pop()}"
    return ""


def _order_in_comments(table: TextTable) -> str:
    text = re.sub(r"[^a-z]|q", "", " ".join(map(" ".join, table.headings)).lower())
    if "wxyz" in text:  # Before the other, which 'x y z w x y z' holds too.
        return "wxyz"
    return "xyzw" if "xyzw" in text else ""


def _is_time(text: str) -> bool:
    return is_number(text) and float(text) > MAX_COORDINATE


def _unnamed(table: TextTable) -> tuple[list[str], str]:
    """The columns' meanings, and the order that the quaternion usually has there."""
    first, pose = table.rows[0], [*POSITION, *QUATERNION]
    if table.width == 7 and any(_is_time(row[0]) for row in table.rows[:10]):
        return ["time", *POSITION, *ANGLES], ""  # NCLT.
    if table.width == 8 and _FILE_NAME.fullmatch(first[0]):
        return ["file", *pose], "wxyz"  # FASTLIO2_ROS2.
    if table.width == 9 and first[0] in ("0", "1") and "." in first[1] and _is_time(first[1]):
        return ["frame", "time", *pose], "xyzw"
    layouts = {
        7: (pose, ""),
        8: (["time", *pose], "xyzw"),
        9: (["time", "nanoseconds", *pose], "xyzw"),
        12: ([*MATRIX], ""),
        13: (["time", *MATRIX], ""),
        16: ([*MATRIX], ""),
        17: (["time", *MATRIX], ""),
        26: (["time", *pose], "xyzw"),  # Voxel-SLAM.
    }
    if table.width not in layouts:
        raise OptMapError(
            f"{table.path} has {table.width} values a line; poses have 8 (TUM), 12 (KITTI), "
            f"or a header: {NAME_THE_COLUMNS}"
        )
    return layouts[table.width]


def columns_of(table: TextTable, quaternion_order: str | None) -> Columns:
    """As the file has them; `words` is empty unless a header names them."""
    if quaternion_order not in (None, *QUATERNION_ORDERS):
        raise OptMapError(f"the quaternion order must be xyzw or wxyz, not {quaternion_order!r}")
    if columns := _by_header(table):
        return columns
    fitting = [headings for headings in table.headings if len(headings) == table.width]
    is_matrix = table.width in (12, 13, 16, 17)
    if fitting and table.has_plain_heading and not is_matrix and quaternion_order is None:
        raise OptMapError(
            f"the header of {table.path} ({' '.join(fitting[0])[:120]}) does not name x, y, z and "
            "either qx, qy, qz, qw or roll, pitch, yaw; rename them, or give --quaternion-order"
        )
    names, order = _unnamed(table)
    if names[0] != "file":
        table.column(0)  # A badly written time hides the layout.
    places = {name: place for place, name in enumerate(names)}
    columns = Columns(places, {}, _order_in_comments(table) or order)
    return columns.in_order(columns.order or "xyzw") if columns.has_quaternion else columns
