"""Which pose belongs to which scan: by name, by number, line by line or by time."""

import re
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

import numpy as np

from optmap_ros.core.errors import OptMapError
from optmap_ros.core.stamps import SECOND
from optmap_ros.core.trajectory import Trajectory
from optmap_ros.sources.poses.pose_table import PoseTable

_SAME_SCAN = SECOND // 1000  # Times that were written with few decimals.
Lines = dict[int, int]  # From a scan's place among the files to its line.


class Scans(NamedTuple):
    files: list[Path]
    stamps: list[int] | None
    numbers: list[int] | None
    is_numbered: bool = False  # As in `SavedRun`.
    saved: int = 0  # How many there once were, if a file of times tells.

    @property
    def lacks_a_few(self) -> bool:
        """As when files were deleted. Keyframes that keep their frames' numbers lack many."""
        numbers = self.numbers or [0]
        return 0 < numbers[-1] - numbers[0] + 1 - len(numbers) <= max(2, len(numbers) // 10)


class Association(NamedTuple):
    lines: Lines | None  # None: by time.
    name: str
    is_guess: bool = False


def numbers_in_names(files: list[Path]) -> list[int] | None:
    found = [re.findall(r"[0-9]+", file.stem) for file in files]
    if not all(found):
        return None
    for place in (-1, 0):
        numbers = [int(each[place]) for each in found]
        if all(low < high for low, high in zip(numbers, numbers[1:], strict=False)):
            return numbers
    return None


def first_numbers(scans: Scans, count: int) -> list[int]:
    """The numbers that the first of `count` lines may be for, if each number has a line."""
    if not (numbers := scans.numbers):
        return []
    step = int(np.median(np.diff(numbers))) if len(numbers) > 1 else 1
    firsts = dict.fromkeys((min(numbers[0], 1), 0, numbers[0]))
    fitting = [first for first in firsts if 0 < count - (numbers[-1] - first) <= step]
    if scans.is_numbered and not fitting:
        return [1, 0] if numbers[0] == 1 else [0]
    # Either scan 0 is gone, or they count from 1 and the last is.
    return [0, 1] if fitting == [0] and numbers[0] == 1 else fitting


def lines_from(first: int, scans: Scans, count: int) -> Lines:
    pairs = enumerate(number - first for number in scans.numbers or ())
    return {place: line for place, line in pairs if 0 <= line < count}


def _by_name(scans: Scans, names: list[str]) -> Association:
    keys = list(map(str, scans.files))
    if set(keys).isdisjoint(names):  # Not whole paths, or those of another machine.
        keys = [file.stem for file in scans.files]
        lines = {PureWindowsPath(name).stem: line for line, name in enumerate(names)}
    else:
        lines = {name: line for line, name in enumerate(names)}
    found = {place: lines[key] for place, key in enumerate(keys) if key in lines}
    if not found:
        raise OptMapError(
            f"the poses are for files such as {names[0]}, but the scans are named like "
            f"{scans.files[0].name}"
        )
    return Association(found, "each pose for the file that it names")


def _by_frame(scans: Scans, table: PoseTable) -> list[Association]:
    if not table.frames or not scans.numbers or table.frames[-1] == len(table.frames) - 1:
        return []
    lines = {frame: line for line, frame in enumerate(table.frames)}
    found = {place: lines[number] for place, number in enumerate(scans.numbers) if number in lines}
    is_sure = scans.is_numbered or table.is_kitti  # Else they may be whole seconds.
    enough = 1 if scans.is_numbered else 0.9 * min(len(lines), len(scans.files))
    name = "each pose for the scan whose number it starts with"
    return [Association(found, name, not is_sure)] if len(found) >= enough else []


def _by_line(scans: Scans, count: int) -> list[Association]:
    held, saved = len(scans.files), scans.saved if scans.is_numbered and scans.saved else count
    in_order = Association({n: n for n in range(min(held, count))}, "the poses line by line")
    firsts = first_numbers(scans, saved)
    is_guess = len(firsts) > 1 and saved != held
    by_number = [
        Association(lines_from(first, scans, count), f"the first pose for scan {first}", is_guess)
        for first in firsts
    ]
    if saved == held and (count == held or scans.is_numbered):
        if scans.numbers and scans.lacks_a_few:  # And as many poses at the end, perhaps.
            lines = lines_from(scans.numbers[0], scans, count)
            return [in_order, Association(lines, f"the first pose for scan {scans.numbers[0]}")]
        return [in_order]
    return [*by_number, in_order] if count == held else by_number


def associations(scans: Scans, table: PoseTable, max_gap: float) -> list[Association]:
    """The likeliest first."""
    if table.files:
        return [_by_name(scans, table.files)]
    held, count = len(scans.files), len(table.poses)
    by_frame, by_line = _by_frame(scans, table), _by_line(scans, count)
    only_by_frame = by_frame and (scans.is_numbered or count != held)
    found = by_frame if only_by_frame else [*by_line, *by_frame]
    if scans.stamps and table.stamps and not (by_frame and not by_frame[0].is_guess):
        found = _with_times(found, scans.stamps, table, max_gap)
    found = [p for n, p in enumerate(found) if all(p.lines != q.lines for q in found[:n])]
    if found := [association for association in found if association.lines != {}]:
        return found
    remedy = "" if table.stamps else "a pose file with times and "
    raise OptMapError(
        f"there are {held} scans but {count} poses; give one pose a scan, or {remedy}the scans' "
        "times with --times"
    )


def _with_times(
    others: list[Association], stamps: list[int], table: PoseTable, max_gap: float
) -> list[Association]:
    assert table.stamps is not None
    times, count = np.array(stamps), len(table.poses)
    if count == len(stamps) and np.abs(times - table.stamps).max() <= _SAME_SCAN:
        return others[:1]
    trajectory = Trajectory.of(table.stamps, table.poses)
    within, same = trajectory.at(times, max_gap)[1], trajectory.at(times, 0, _SAME_SCAN)[1]
    are_indices = table.frames == list(range(count))
    by_time = Association(None, "scans and poses matched by time", are_indices and not others)
    if not within.any():  # With no other way, the clocks may yet prove to be a constant apart.
        return others or [by_time]
    is_first = within.all() or count != len(stamps) or same.mean() > 0.5
    return [by_time, *others] if is_first and not are_indices else [*others, by_time]
