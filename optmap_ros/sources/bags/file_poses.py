"""The ways in which the lines of a pose file can belong to a bag's clouds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.sources.bags.clocks import Times, coverage, matched, nearest, timings
from optmap_ros.sources.bags.survey import MessageLog
from optmap_ros.sources.messages import Cloud
from optmap_ros.sources.poses.pose_table import PoseTable

_ROUNDING = 100_000  # Nanoseconds. KISS-ICP writes four decimals.


class Pairing(NamedTuple):
    lines: Array | slice  # Those of the file that are used...
    stamps: Array  # ...and their stamps.
    name: str = ""
    notes: tuple[str, ...] = ()
    is_allowed: bool = True


def _by_time(times: Array, stamps: Array, received: Array) -> Pairing:
    """`stamps` and `received` are the clouds'."""
    by_stamp, by_arrival = (matched(times, among, _ROUNDING) for among in (stamps, received))
    if by_arrival < 0.8 or by_arrival <= by_stamp:
        closest = stamps[nearest(times, stamps)]
        is_rounded = (np.abs(closest - times) <= _ROUNDING) & (by_stamp >= 0.8)
        return Pairing(slice(None), np.where(is_rounded, closest, times), "the poses' own times")
    clouds = nearest(times, received)
    lines = np.flatnonzero(np.abs(received[clouds] - times) <= _ROUNDING)
    name = "the poses paired by the bag's receive times"
    note = "the poses' times are the bag's receive times, so they were paired with clouds by those"
    return Pairing(lines, stamps[clouds[lines]], name, (note,))


def pairings(
    table: PoseTable, stated: list[int] | None, sensors: Sequence[MessageLog[Cloud]], max_gap: float
) -> list[Pairing]:
    """The likeliest first. `stated` are the times of --times."""
    each = [timings(sensor, [], max_gap)[0].stamps for sensor in sensors]
    stamps, times = np.concatenate(each), stated or table.stamps
    if len(sensors) > 1:
        each.append(np.sort(stamps))
    fitting = [own for own in each if len(own) == len(table.poses)][:1]
    by_line = [Pairing(slice(None), own, "one pose for each cloud, in order") for own in fitting]
    if len(times) != len(table.poses) if times else not fitting:
        raise OptMapError(
            f"there are {len(stamps)} clouds but {len(table.poses)} poses; give one time for each "
            "pose with --times"
        )
    if not times:
        return by_line
    received = np.concatenate([sensor.received for sensor in sensors])
    by_time = _by_time(np.array(times, np.int64), stamps, received)
    if not by_line or np.array_equal(by_time.stamps, by_line[0].stamps):
        return [by_time]
    series = [Times(by_time.stamps)]
    covered = max(coverage(timings(s, series, max_gap)[0].stamps, series, max_gap) for s in sensors)
    is_count = table.frames == [*range(len(table.poses))]  # 0, 1, 2 can pass for simulated time.
    if stated or (covered >= 0.5 and not is_count):
        return [by_time, by_line[0]._replace(is_allowed=not stated)]
    note = (
        "the poses' times miss the clouds', but there is one for each, so they were paired in order"
    )
    return [by_line[0]._replace(notes=(note,)), by_time]
