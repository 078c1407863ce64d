"""Reading trajectories and times, each in the format that its content shows."""

import re
from dataclasses import replace
from datetime import datetime, timezone
from pathlib import Path

import numpy as np

from optmap_ros.core.errors import OptMapError
from optmap_ros.core.geometry import MAX_COORDINATE, pose_from_euler
from optmap_ros.core.stamps import SECOND
from optmap_ros.sources.pcd import read_pcd
from optmap_ros.sources.poses.pose_columns import (
    ANGLES,
    POSITION,
    QUATERNION_ORDERS,
    Columns,
    columns_of,
    header_fault,
)
from optmap_ros.sources.poses.pose_table import (
    PoseTable,
    is_rigid,
    nearest_poses,
    pose_table,
    stamps_from,
)
from optmap_ros.sources.text_files import (
    TextTable,
    cells_of,
    decode_text,
    numbered_lines,
    parse_table,
    read_bytes,
    read_lines,
)

_DATE = re.compile(r"(\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d)(\.\d+)?Z?")


def _from_g2o(path: Path, vertices: list[tuple[int, str]]) -> PoseTable:
    table = parse_table(
        path, [(number, line.partition("QUAT")[2].lstrip(",;")) for number, line in vertices]
    )
    if table.width != 8:
        raise OptMapError(f"{path}: a VERTEX_SE3:QUAT must have an id and seven numbers")
    order = np.argsort(np.array(table.column(0), np.float64), kind="stable")
    return PoseTable(pose_table(table, columns_of(table, "xyzw")).poses[order], None)


def _from_pcd(path: Path) -> PoseTable:
    fields = read_pcd(path)
    if not {*POSITION, *ANGLES} <= fields.keys():
        raise OptMapError(
            f"{path} has the fields {' '.join(fields)}; poses need x y z roll pitch yaw, as in "
            "LIO-SAM's transformations.pcd"
        )
    values = np.column_stack([fields[name] for name in (*POSITION, *ANGLES)]).astype(np.float64)
    if not len(values) or not (np.abs(values) < MAX_COORDINATE).all():
        raise OptMapError(f"{path} holds no poses, or one with NaN or a huge number")
    times = fields.get("time", np.empty(0))
    # PCL's ascii writer keeps eight digits, which rounds today's times to 100 s.
    usable = len(np.unique(times)) == len(values)
    stamps = stamps_from(path, [repr(time) for time in times.tolist()]) if usable else None
    return PoseTable(pose_from_euler(values[:, :3], values[:, 3:]), stamps)


def _from_npy(path: Path) -> PoseTable | TextTable:
    try:  # Mapped, so that a header cannot claim more than the file holds.
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception as error:  # NumPy lets those of Python's tokenizer through.
        raise OptMapError(f"{path} is not a whole .npy array of plain numbers") from error
    if array.dtype.kind in "fiu" and array.size:
        if array.ndim == 2:
            rows = [list(map(repr, row)) for row in array.tolist()]
            return TextTable(path, [], False, list(range(1, len(rows) + 1)), rows)
        if array.shape[1:] in ((3, 4), (4, 4)):
            with np.errstate(invalid="ignore"):
                matrices = np.array(array, np.float64)
            valid = is_rigid(matrices) & (np.abs(matrices[:, 3:, :3]) < 1e-3).all(axis=(1, 2))
            if not valid.all():
                raise OptMapError(f"{path}: matrix {valid.argmin()} is not a rigid pose")
            return PoseTable(nearest_poses(matrices), None, is_kitti=True)
    raise OptMapError(
        f"{path} holds {array.dtype} of shape {array.shape}; poses are n x 4 x 4, n x 3 x 4, or "
        "rows as in a text file"
    )


def _joined_matrices(table: TextTable) -> TextTable:
    """A 4 x 4 matrix on four lines as one row. BALM keeps the time in the last cell."""
    lasts = table.only(range(3, len(table.rows), 4))
    if table.width != 4 or not lasts.rows:
        return table
    corners = np.array([lasts.column(place) for place in range(4)], np.float64).T
    if corners[0, :3].any():
        return table
    lasts.require(~corners[:, :3].any(axis=1), "a matrix's fourth line must start 0 0 0")
    if len(table.rows) % 4:
        raise OptMapError(f"{table.path} ends within a matrix of four lines")
    has_times = len(set(corners[:, 3])) > 1
    rows = [
        [*last[3:] * has_times, *(cell for row in table.rows[4 * n : 4 * n + 3] for cell in row)]
        for n, last in enumerate(lasts.rows)
    ]
    return TextTable(table.path, [], False, table.line_numbers[:-3:4], rows)


def _ends_early(text: str, lines: list[tuple[int, str]]) -> bool:
    """Whether its writer was stopped within the last line."""
    if len(lines) < 3 or text[-1] in "\r\n" or not re.match(r"[-\d]", lines[-1][1]):
        return False
    rows = [cells_of(line) for _, line in lines[-9:]]
    if len(rows[-1]) != len(rows[-2]):
        return len(rows[-1]) < len(rows[-2]) == len(rows[-3])
    has_exponent = [bool(row and re.search(r"\.\d{6,}e[-+]\d\d", row[-1])) for row in rows]
    return has_exponent == [True] * 8 + [False]


def _parse(path: Path, notes: list[str]) -> PoseTable | TextTable:
    content = read_bytes(path)
    if content.startswith(b"\x93NUMPY"):
        return _from_npy(path)
    text = decode_text(content)
    lines = numbered_lines(text)
    if any(line.startswith("FIELDS") for _, line in lines[:20]):
        return _from_pcd(path)
    if vertices := [entry for entry in lines if entry[1].startswith("VERTEX_SE3:QUAT")]:
        return _from_g2o(path, vertices)
    if any(line.startswith("VERTEX_") for _, line in lines):
        raise OptMapError(f"{path} has no VERTEX_SE3:QUAT lines; only 3-D g2o graphs are read")
    if _ends_early(text, lines):
        notes.append(f"line {lines.pop()[0]} of {path.name} is cut short, and was left out")
    return parse_table(path, lines)


def _without_gaps(table: TextTable, columns: Columns, notes: list[str]) -> TextTable:
    """NCLT's ground truth has NaN where it is unknown."""
    if "yaw" not in columns.places or columns.words:
        return table
    known = [n for n, row in enumerate(table.rows) if "nan" not in "".join(row).lower()]
    if known and len(known) < len(table.rows):
        notes.append(f"{len(table.rows) - len(known):,} poses are NaN, and were left out")
    return table.only(known) if known else table


def read_each_order(path: Path, stated: str | None) -> tuple[dict[str, PoseTable], bool]:
    """The poses by quaternion order, likeliest first, and whether anything prefers the first.

    Where the file leaves no choice, the only key is empty.
    """
    notes: list[str] = []
    table = _parse(path, notes)
    if isinstance(table, PoseTable):
        return {"": table}, True
    try:
        return _each_order(_joined_matrices(table), stated, notes)
    except OptMapError as error:
        if fault := header_fault(table):
            raise OptMapError(f"the header of {path} {fault}") from error
        raise


def _each_order(
    table: TextTable, stated: str | None, notes: list[str]
) -> tuple[dict[str, PoseTable], bool]:
    columns = columns_of(table, stated)
    table = _without_gaps(table, columns, notes)
    choices = {"": columns}
    if columns.has_quaternion and not columns.words:
        orders = sorted(QUATERNION_ORDERS, key=lambda order: order != (stated or columns.order))
        choices = {order: columns.in_order(order) for order in orders}
    elif columns.has_quaternion and stated and columns.in_order(stated) != columns:
        other = next(order for order in QUATERNION_ORDERS if order != stated)
        choices = {stated: columns.in_order(stated), other: columns}
    tables = {
        order: replace(pose_table(table, choice), notes=tuple(notes))
        for order, choice in choices.items()
    }
    return tables, "" in tables or bool(stated or columns.order)


def read_poses(path: Path, quaternion_order: str | None = None) -> PoseTable:
    """The one way to read a file where no scans can settle its quaternions' order."""
    tables, is_settled = read_each_order(path, quaternion_order)
    if not is_settled:
        raise OptMapError(
            f"{path} has seven numbers a line, x y z and a quaternion whose w could be "
            "first or last; settle it with --quaternion-order wxyz or xyzw"
        )
    return next(iter(tables.values()))


def read_times(path: Path) -> list[int]:
    """One time a line: a number, an index and a number, the first of a pose's, or a UTC date."""
    lines = read_lines(path)
    dates = [match for _, line in lines if (match := _DATE.fullmatch(line))]
    if dates:
        try:
            days = [datetime.fromisoformat(d[1]).replace(tzinfo=timezone.utc) for d in dates]
        except ValueError as error:
            raise OptMapError(f"cannot read the times in {path}: {error}") from error
        texts = [f"{day.timestamp():.0f}{d[2] or ''}" for day, d in zip(days, dates, strict=True)]
        return stamps_from(path, texts, SECOND)
    if all(re.fullmatch(r"\d+,\d+", line) for _, line in lines if line[0].isdigit()):
        firsts = [int(line.partition(",")[0]) for _, line in lines if line[0].isdigit()]
        if not _counts_up(firsts):  # Then the comma is a decimal one.
            lines = [(number, line.replace(",", ".")) for number, line in lines]
    table = parse_table(path, lines)
    indexed = table.width == 2 and _counts_up([float(text) for text in table.column(0)])
    return stamps_from(path, table.column(1 if indexed else 0))


def _counts_up(values: list[int] | list[float]) -> bool:
    return len(values) > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())
