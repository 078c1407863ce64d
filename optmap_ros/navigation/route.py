"""Which scans a grid draws on, and the way that their sensor went."""

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import separation
from optmap_ros.core.stamps import SECOND
from optmap_ros.store.catalog import Catalog

LONGEST_STRIDE = 2.5  # Metres. Between scans farther apart, the route is not known.
_CLOSEST, _WIDEST = 0.2, 1.5  # Metres between the scans that are used,
_MOST_SCANS = 4000  # the first unless there would be more than these.
_FEWEST_SCANS = 32  # Evenly in time, for a sensor that hardly moved.
_PAUSE = 600 * SECOND  # Without a scan, after which a store holds another visit.
_LEVER = 0.5  # Metres for a radian: a sensor that turns on the spot sees new things too.


def tracks(catalog: Catalog, rows: Array) -> list[Array]:
    """The rows of each sensor of each store."""
    owners = np.column_stack([catalog.source_of[rows], catalog.sensor_of[rows]])
    return [rows[(owners == owner).all(axis=1)] for owner in np.unique(owners, axis=0)]


def visits_of(catalog: Catalog) -> Array:
    """Each row's visit, numbered in order of time. A long pause in a store begins another.

    Visits whose times overlap keep the order given, since their clocks may be unrelated.
    """
    visits: list[Array] = []
    listed = catalog.visit_of
    for source in np.unique(catalog.source_of):
        rows, earliest = np.flatnonzero(catalog.source_of == source), 0
        rows = rows[np.lexsort((catalog.stamps[rows], listed[rows]))]
        breaks = (np.diff(catalog.stamps[rows]) > _PAUSE) | (np.diff(listed[rows]) > 0)
        for visit in np.split(rows, np.flatnonzero(breaks) + 1):
            end = catalog.stamps[visit[-1]]
            before = [n + 1 for n, other in enumerate(visits) if catalog.stamps[other[0]] <= end]
            visits.insert(place := max([earliest, *before]), visit)
            earliest = place + 1  # A site's own order holds, whatever its visits' clocks say.
    numbers = np.zeros(len(catalog), int)
    for number, visit in enumerate(visits):
        numbers[visit] = number
    return numbers


def grid_rows(catalog: Catalog, eligible: Array) -> Array:
    """Scans evenly along the route, so that a long wait has no more say than a moment."""
    chosen, ways = [], []
    for rows in tracks(catalog, eligible):
        strides = separation(catalog.poses[rows[:-1]], catalog.poses[rows[1:]], _LEVER)
        ways.append((rows, np.r_[0, np.cumsum(np.minimum(strides, LONGEST_STRIDE))]))
    spacing = np.clip(sum(along[-1] for _, along in ways) / _MOST_SCANS, _CLOSEST, _WIDEST)
    for rows, along in ways:
        chosen.append(rows[np.unique(along // spacing, return_index=True)[1]])
        chosen.append(rows[np.linspace(0, len(rows) - 1, _FEWEST_SCANS).astype(int)])
    return np.unique(np.concatenate(chosen))


def filled_in(positions: Array, step: float) -> tuple[Array, Array]:
    """Places at most `step` apart along one track, and the position that each follows."""
    strides = np.diff(positions, axis=0, append=positions[-1:])
    lengths = np.linalg.norm(strides, axis=1)
    counts = np.where(lengths <= LONGEST_STRIDE, lengths // step + 1, 1).astype(int)
    after = np.repeat(np.arange(len(positions)), counts)
    fractions = (np.arange(len(after)) - (np.cumsum(counts) - counts)[after]) / counts[after]
    return positions[after] + fractions[:, None] * strides[after], after


def drawn(catalog: Catalog, rows: Array) -> Array:
    """The x y of each track in turn, with a row of NaN wherever the route breaks."""
    parts: list[Array] = []
    for track in tracks(catalog, rows):
        places = catalog.positions[track, :2]
        leaps = np.linalg.norm(np.diff(places, axis=0), axis=1) > 4 * LONGEST_STRIDE
        parts += [
            np.insert(places, np.flatnonzero(leaps) + 1, np.nan, axis=0),
            np.full((1, 2), np.nan),
        ]
    return np.concatenate(parts[:-1])
