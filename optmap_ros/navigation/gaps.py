"""Whether there is floor between the places where rays met it.

Between two neighbouring beams there is. Where beams came back with nothing, as over water or a
cliff, there may be none. Below the lowest beam it is taken on trust, but only where the robot
itself drove on floor that no scan saw.
"""

import math
from functools import lru_cache

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.compiled import njit
from optmap_ros.navigation.ground import ground_at
from optmap_ros.navigation.scan import Scan, angle_of
from optmap_ros.navigation.submap import OBSTACLE, OTHER, REACH, SOLID, VOID, Submap

_BIN = math.radians(0.25)  # Of elevation.
_MISSING_BEAM = 1.6  # Times the usual gap between beams. One that is missing makes it 2.
_SHORT = 0.45  # Metres. Thinned clouds have such gaps anywhere.
_UNDERFOOT = 0.8  # Metres to each side of a place within which some ray must have met the floor.
_CLOSE = 4.0  # Metres at which a look is worth a quarter.


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _beams(spans: Array, bearings: Array, slopes: Array, kinds: Array) -> tuple[Array, Array, int]:
    """By sector and elevation, the shortest ray's horizontal range and kind; and the lowest bin."""
    bins = np.empty(len(spans), np.int32)
    for i in range(len(spans)):
        bins[i] = np.floor(
            angle_of(np.float32(1), slopes[i]) * np.float32(1 / _BIN) + np.float32(0.5)
        )
    lowest, count = bins.min(), bins.max() - bins.min() + 1
    # A sector must be wide enough to hold a ray of every beam.
    sectors = min(max(int(len(spans) / (2 + 30 * count * _BIN)), 36), 720)
    ranges, ends = np.zeros((sectors, count), np.float32), np.zeros((sectors, count), np.uint8)
    for i in range(len(spans)):
        at = int(bearings[i] * sectors), bins[i] - lowest
        if not ends[at] or spans[i] < ranges[at]:
            ranges[at], ends[at] = spans[i], kinds[i]
    return ranges, ends, lowest


@njit(cache=True, nogil=True)
def _usual_gap(ends: Array) -> int:
    """The bins from one beam to the next, as the median over all the angles between beams."""
    angles = np.zeros(ends.shape[1] + 1, np.int64)
    for sector in ends:
        last = -1
        for beam in range(len(sector)):
            if sector[beam]:
                if last >= 0 and sector[last] != OTHER:
                    angles[beam - last] += beam - last
                last = beam
    return int(np.searchsorted(np.cumsum(angles), angles.sum() / 2))


@njit(cache=True, nogil=True)
def _between_beams(ranges: Array, ends: Array, widest: float, size: float) -> Array:
    """By sector and range: 1 between neighbouring beams, -1 where beams came back with nothing."""
    votes = np.zeros((len(ends), int(REACH / size) + 1), np.int8)
    for sector in range(len(ends)):
        last = -1
        for beam in range(ends.shape[1]):
            kind, far = ends[sector, beam], ranges[sector, beam]
            if last >= 0 and ends[sector, last] == SOLID and kind in (SOLID, OBSTACLE):
                near = ranges[sector, last]
                vote = 1 if beam - last <= widest or far - near < _SHORT else -1
                votes[sector, int(near / size) : int(far / size + 0.5)] = vote
            last = beam if kind else last
    return votes


def _below_the_view(
    beams: tuple[Array, Array, int], scan: Scan, submap: Submap, gap: int, ways: list[Array]
) -> Array:
    """For each sector, the metres over which the lowest beam found nothing in the way.

    Only towards one of the `ways`, and only if that beam is the lowest that the sensor has.
    """
    ranges, ends, lowest = beams
    sectors, first = np.arange(len(ends)), (ends > 0).argmax(axis=1)
    turns, lifts = ((sectors + 0.5) / len(ends) - 0.5) * 2 * np.pi, (first + lowest) * _BIN
    headings = np.column_stack([np.cos(turns), np.sin(turns)])
    own_lifts = np.arcsin(np.cos(lifts) * (headings @ scan.up[:2]) + np.sin(lifts) * scan.up[2])
    kinds = ends[sectors, first]
    trusted = (kinds > 0) & (kinds != VOID) & (headings @ np.transpose(ways) >= 0).any(axis=1)
    trusted &= own_lifts <= own_lifts[kinds > 0].min() + (2 * gap + 8) * _BIN
    headroom = submap.high - scan.sensor[2] + ground_at(submap.planes, *scan.sensor[:2])
    below_top = np.where(lifts > 0, headroom / np.tan(np.maximum(lifts, _BIN)), REACH)
    clear = np.where(ends == OBSTACLE, ranges, REACH).min(axis=1)
    return trusted * np.minimum(np.minimum(clear, below_top), ranges[sectors, first])


def _unseen_ways(seen: Array, sensor: Array, travel: Array, size: float) -> list[Array]:
    """Ahead and behind, where the route's own floor was never met. Zero stands for all ways."""
    near, ahead = round(_UNDERFOOT / size), travel / max(float(np.hypot(*travel)), _SHORT)

    def is_unseen(way: Array) -> bool:
        column, row = ((sensor[:2] + _UNDERFOOT * way) // size).astype(int)
        return bool(seen[row - near : row + near + 1, column - near : column + near + 1].sum() < 3)

    return [way for way in (0 * ahead, ahead, -ahead) if is_unseen(way)]


@lru_cache(1)
def _turns(size: float) -> Array:
    """The bearing of each cell from the one in the middle, as a fraction of a turn."""
    steps = np.arange(-int(REACH / size), int(REACH / size) + 1)
    return np.minimum(np.arctan2(steps[:, None], steps) / (2 * np.pi) + 0.5, 0.99999).astype("f4")


@njit(cache=True, nogil=True, fastmath=True)
def _add(gaps: Array, sensor: Array, size: float, turns: Array, votes: Array) -> None:
    """The closest looks decide, since a hole can hide between two far rings."""
    reach = len(turns) // 2
    top, left = int(sensor[1] / size) - reach, int(sensor[0] / size) - reach
    x0, y0 = np.float32(left + 0.5 - sensor[0] / size), np.float32(top + 0.5 - sensor[1] / size)
    weights = (1 / (1 + (np.arange(reach + 1) * size / _CLOSE) ** 2) ** 2).astype(np.float32)
    rings, sectors = np.empty(len(turns), np.uint32), np.empty(len(turns), np.uint32)
    for i in range(len(turns)):
        y = y0 + np.float32(i)
        for j in range(len(turns)):  # Apart from the look-ups, so that it is vectorised.
            x = x0 + np.float32(j)
            rings[j] = min(np.int32(np.sqrt(x * x + y * y)), np.int32(reach))
            sectors[j] = np.int32(turns[i, j] * np.float32(len(gaps)))
        cells = votes[top + i, left:]
        for j in range(len(turns)):
            if rings[j] < reach:
                cells[j] += gaps[sectors[j], rings[j]] * weights[rings[j]]


def gap_votes(
    submap: Submap, scans: list[Scan], kinds: list[Array], seen: Array, size: float
) -> Array:
    """For each floor cell, above zero if the scans vouch for it. `seen` is where rays met floor."""
    votes = np.zeros(submap.shape, np.float32)
    for number, (scan, kind) in enumerate(zip(scans, kinds, strict=True)):
        ranges, ends, _ = beams = _beams(scan.spans, scan.bearings, scan.slopes, kind)
        gap = _usual_gap(ends)
        gaps = _between_beams(ranges, ends, _MISSING_BEAM * gap + 1, size)
        travel = scans[min(number + 2, len(scans) - 1)].sensor - scans[max(number - 2, 0)].sensor
        if ways := _unseen_ways(seen, scan.sensor, travel[:2], size):
            clear = _below_the_view(beams, scan, submap, gap, ways)
            gaps[np.arange(gaps.shape[1]) + 0.5 < clear[:, None] / size] = 1
        _add(gaps, scan.sensor, size, _turns(size), votes)
    return votes
