"""Reading tables of numbers from text, however it was saved."""

import codecs
import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A spreadsheet's error cell is no comment: its row would vanish unnoticed.
_COMMENT = re.compile(r"#(?!N/A|(?:DIV/0|VALUE|REF|NUM|NULL)!|NAME\?)|%|//|```")
_NUMBER = re.compile(r"[-+]?((\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?|nan|inf|infinity)", re.I | re.A)
_LIKE_NUMBER = re.compile(r"[^a-zA-Z]*\d\W*")
_UNIT_APART = re.compile(r"(?<!\s)\s+(?=[\[(])")
_PLAIN_ROW = re.compile(r"[-+.e\d]+(?:(?: +[-+.e\d]+)+|(?:, ?[-+.e\d]+)+)", re.A)


def read_bytes(path: Path, limit: int = -1) -> bytes:
    try:
        with path.open("rb") as stream:
            return stream.read(limit)
    except OSError as error:
        raise OptMapError(f"cannot read {path}: {error.strerror}") from error


def decode_text(content: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    # Only comments and names can hold other letters, so a wrong guess there costs nothing.
    text = content.decode(encoding, "replace")
    return text.replace("\ufeff", "").replace("\u2212", "-").rstrip("\x1a\0")


def numbered_lines(text: str) -> list[tuple[int, str]]:
    lines = (line.strip() for line in re.split(r"\r\n|\r|\n", text))
    return [(number, line) for number, line in enumerate(lines, 1) if line]


def read_lines(path: Path) -> list[tuple[int, str]]:
    return numbered_lines(decode_text(read_bytes(path)))


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def cells_of(line: str) -> list[str]:
    """Split at semicolons, commas or white space. Decimal commas become points."""
    words = _UNIT_APART.sub("", line).split()
    if ";" in line:
        cells = line.split(";")
    elif "," in line and not (len(words) > 1 and all(map(is_number, words)) and ", " not in line):
        cells = next(csv.reader([line.replace("\0", "")[:100_000]], skipinitialspace=True))
    else:
        cells = words
    cells = [cell.strip().strip("\"'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return [cell.replace(",", ".") if is_number(cell) else cell for cell in cells]


@dataclass(frozen=True)
class TextTable:
    path: Path
    headings: list[list[str]]  # The lines above the first row, nearest first.
    has_plain_heading: bool  # One of them is not a comment.
    line_numbers: list[int]
    rows: list[list[str]]

    @property
    def width(self) -> int:
        return len(self.rows[0])

    def column(self, place: int) -> list[str]:
        for number, row in zip(self.line_numbers, self.rows, strict=True):
            if not is_number(row[place]):
                raise OptMapError(f"{self.path} line {number}: {row[place][:40]!r} is not a number")
        return [row[place] for row in self.rows]

    def require(self, valid: Array | np.bool_, fault: str) -> None:
        """`valid` has one value a row."""
        if not valid.all():
            raise OptMapError(f"{self.path} line {self.line_numbers[int(valid.argmin())]}: {fault}")

    def only(self, places: Sequence[int]) -> "TextTable":
        numbers = [self.line_numbers[place] for place in places]
        return replace(self, line_numbers=numbers, rows=[self.rows[place] for place in places])


def _is_heading(cells: list[str]) -> bool:
    """Not a row of badly written numbers, whose loss would shift every other."""
    is_like_number = _LIKE_NUMBER.fullmatch if len(cells) > 3 else is_number  # Else maybe a date.
    numbers = sum(bool(is_number(cell) or is_like_number(cell[:40])) for cell in cells)
    return 2 * numbers < max(len(cells), 1)


def parse_table(path: Path, lines: list[tuple[int, str]], may_be_blank: bool = False) -> TextTable:
    """With `may_be_blank`, the empty cells of a CSV are NaN."""
    headings: list[list[str]] = []
    line_numbers: list[int] = []
    rows: list[list[str]] = []
    has_plain_heading = False
    for number, line in lines:
        if _PLAIN_ROW.fullmatch(line):  # Ten times faster, for ground truth at 100 Hz.
            cells = line.replace(",", " ").split()
        else:
            cells = cells_of(_COMMENT.split(line, maxsplit=1)[0])
            if may_be_blank and cells and is_number(cells[0]):
                blanks = len(re.findall("[,;]", line[len(line.rstrip(",; ")) :]))
                width = len(rows[0]) if rows else max(map(len, headings[:1]), default=0)
                cells = [cell or "nan" for cell in cells + [""] * min(blanks, width - len(cells))]
        if not rows and _is_heading(cells):
            headings.insert(0, cells_of(line.lstrip("\"'#%/ \t")))
            has_plain_heading |= len(cells) > 0 and len(headings[0]) > 2
        elif cells and cells not in headings:  # Joined files repeat their header.
            if rows and len(cells) != len(rows[0]):
                raise OptMapError(
                    f"{path} line {number} has {len(cells)} values, but line {line_numbers[0]} "
                    f"has {len(rows[0])}"
                )
            line_numbers.append(number)
            rows.append(cells)
    if not rows:
        raise OptMapError(f"{path} holds no rows of numbers")
    return TextTable(path, headings, has_plain_heading, line_numbers, rows)
