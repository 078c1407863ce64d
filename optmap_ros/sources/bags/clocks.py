"""Putting the clouds on the poses' clock, by when the recorder received each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.stamps import SAME_INSTANT, SECOND
from optmap_ros.sources.bags.survey import MessageLog
from optmap_ros.sources.messages import Cloud

_LEAPS = {37 * SECOND: "TAI", 18 * SECOND: "GPS time", 19 * SECOND: "TAI and GPS time"}
_LATENCY = 3 * SECOND // 10  # By which one topic usually trails another, at most.
_EARLIEST, _LATEST = -2 * SECOND, 5 * SECOND  # From a stamp to its arrival, on one clock.


class Times(NamedTuple):
    """Of a series of poses. A file's have no receive times."""

    stamps: Array
    received: Array | None = None


class Timing(NamedTuple):
    """One way to stamp a topic's clouds."""

    stamps: Array
    name: str = ""
    note: str = ""


def stamps_of(items: Sequence) -> Array:
    return np.array([item.stamp for item in items], np.int64)


def ticks(stamps: Array) -> bool:
    """Not if they are zero or constant, or move on only now and then."""
    distinct = len(np.unique(stamps))
    return distinct > max(1, len(stamps) // 4) or (len(stamps) == 1 and bool(stamps[0]))


def nearest(stamps: Array, among: Array) -> Array:
    """For each stamp, the place of the nearest in `among`."""
    order = np.argsort(among, kind="stable")
    after = np.minimum(np.searchsorted(among[order], stamps), len(among) - 1)
    before, after = order[np.maximum(after - 1, 0)], order[after]
    return np.where(np.abs(stamps - among[before]) < np.abs(among[after] - stamps), before, after)


def matched(stamps: Array, among: Array, tolerance: int = 2 * SAME_INSTANT) -> float:
    """The share of the stamps that are also in `among`."""
    return float(np.mean(np.abs(among[nearest(stamps, among)] - stamps) <= tolerance))


def coverage(stamps: Array, series: Sequence[Times], max_gap: float) -> float:
    """The share of the stamps at which every series gives a pose."""
    has_pose = np.ones(len(stamps), bool)
    for poses in (np.unique(times.stamps) for times in series):
        after = np.minimum(np.searchsorted(poses, stamps), len(poses) - 1)
        since, until = stamps - poses[np.maximum(after - 1, 0)], poses[after] - stamps
        is_exact = np.minimum(np.abs(since), np.abs(until)) <= 2 * SAME_INSTANT
        has_pose &= is_exact | ((since > 0) & (until > 0) & (since + until <= max_gap * SECOND))
    return float(has_pose.mean())


def median_lag(stamps: Array, received: Array) -> int:
    return int(np.sort(received - stamps)[len(stamps) // 2])


def _is_steady(lags: Array) -> bool:
    low, high = np.percentile(lags - lags[0], [2, 98])
    return bool(high - low < 2 * _LATENCY)


def _arrivals(received: Array, poses: Times) -> Array:
    """The stamps that poses which arrived at these times have."""
    if poses.received is None:
        return received
    lags, usual = poses.received - poses.stamps, median_lag(poses.stamps, poses.received)
    if _is_steady(lags):
        return received - usual
    # As in a simulation, whose clock runs at its own rate.
    drift = np.interp(received - received[0], poses.received - received[0], lags - usual)
    return received - usual - drift.astype(np.int64)


def _shifted(topic: str, headers: Array, offset: int) -> Timing:
    cause = "by the bag's receive times"
    if leap := next((s for s in _LEAPS if abs(abs(offset) - s) < _LATENCY), None):
        offset, cause = leap if offset > 0 else -leap, f"as with {_LEAPS[leap]}"
    seconds = f"{abs(offset) / SECOND:,.3f}".rstrip("0").rstrip(".")
    return Timing(
        headers + offset,
        f"the clouds' stamps {seconds} s {'later' if offset > 0 else 'earlier'}",
        f"the clock of {topic} is {seconds} s {'behind' if offset > 0 else 'ahead of'} the "
        f"poses', {cause}, so its stamps were shifted",
    )


def _is_prompt(stamps: Array, received: Array | None) -> bool:
    return received is not None and _EARLIEST < median_lag(stamps, received) < _LATEST


def _are_on_two_clocks(cloud_lag: int, poses: Times) -> bool:
    """Whether, going by their stamps, only one of the two arrives in a believable time."""
    if poses.received is None:
        return False
    lags = cloud_lag, median_lag(poses.stamps, poses.received)
    if cloud_lag < -_LATENCY and 0 <= lags[1] < _LATENCY:  # Before they were measured.
        return True
    believable = [_EARLIEST < lag < _LATEST for lag in lags]
    return sum(believable) == 1 and abs(lags[0] - lags[1]) > -_EARLIEST


def timings(clouds: MessageLog[Cloud], series: Sequence[Times], max_gap: float) -> list[Timing]:
    """The likeliest first. The first of the series, if any, has the poses' clock."""
    topic, received = clouds.items[0].topic, clouds.received
    as_is, poses = Timing(stamps_of(clouds.items)), series[0] if series else Times(received)
    if not ticks(received):
        return [as_is]
    arrivals, name = _arrivals(received, poses), "the bag's receive times"
    if not ticks(as_is.stamps):
        return [Timing(arrivals, name, f"the stamps of {topic} stand still, so {name} were used")]
    offsets, offset = arrivals - as_is.stamps, median_lag(as_is.stamps, arrivals)
    if not series or (_is_steady(offsets) and abs(offset) <= _LATENCY):
        return [as_is]
    if _is_steady(offsets):
        other = _shifted(topic, as_is.stamps, offset)
        is_leap = abs(int(other.stamps[0] - as_is.stamps[0])) in _LEAPS
        is_odd = _are_on_two_clocks(median_lag(as_is.stamps, received), poses)
    else:  # Where a clock was set during the run, its stamps are kept from then on.
        note = f"the clock of {topic} strays from the poses', so {name} were used where it does"
        is_off, is_leap = np.abs(offsets) > -_EARLIEST, False
        if not is_off.any():
            return [as_is]
        other = Timing(np.where(is_off, arrivals, as_is.stamps), name, note)
        # A backlog makes clouds late, but nothing makes them arrive before they are stamped.
        is_odd = bool((received - as_is.stamps < _EARLIEST).any()) and _is_prompt(*poses)
    before, after = (coverage(timing.stamps, series, max_gap) for timing in (as_is, other))
    if not after:
        return [as_is]
    # An odometry that lags far behind still copies the clouds' stamps.
    shared = matched(poses.stamps, as_is.stamps)
    is_copied = shared >= max(0.8, matched(poses.stamps, other.stamps))
    is_leap &= poses.received is not None or after > before
    # In a short bag, many clouds that are only late were measured before the first pose.
    could_be_late = np.abs(other.stamps - as_is.stamps).max() < _LATEST
    gains = after > before * (2 if could_be_late else 1.1)
    is_likelier = not is_copied and (is_odd or is_leap or gains)
    return [other, as_is] if is_likelier else [as_is, other]
