"""Which of a catalog's scans a query may use, and what to say when there are none."""

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.stamps import SAME_INSTANT, show, to_nanoseconds
from optmap_ros.distillation.query import Region
from optmap_ros.select.constraints import in_any_ball, in_any_window, in_polygon
from optmap_ros.store.catalog import Catalog


def in_place(positions: Array, region: Region) -> Array:
    inside = np.full(len(positions), not len(region.balls) and not len(region.polygon))
    if len(region.balls):
        inside |= in_any_ball(positions, np.array(region.balls, np.float64, order="C"))
    if len(region.polygon):
        vertices = np.array(region.polygon, np.float64, order="C")
        inside |= in_polygon(positions, vertices, float(region.polygon_margin))
    return inside


def _in_time(catalog: Catalog, region: Region) -> Array:
    if not len(region.windows) and not len(region.relative_windows):
        return np.ones(len(catalog), bool)
    first, last = int(catalog.stamps.min()), int(catalog.stamps.max())
    spans = [(to_nanoseconds(start), to_nanoseconds(end)) for start, end in region.windows]
    for start, end in region.relative_windows:
        since, until = (first if start >= 0 else last), (first if end > 0 else last)
        spans.append((since + to_nanoseconds(start), min(until + to_nanoseconds(end), last)))
    windows = np.array([(min(start, last + 2 * SAME_INSTANT), end) for start, end in spans])
    return in_any_window(catalog.stamps, windows + [-SAME_INSTANT, SAME_INSTANT])


def _holdings(catalog: Catalog) -> str:
    low, high = catalog.trusted_positions.min(axis=0), catalog.trusted_positions.max(axis=0)
    extent = ", ".join(
        f"{axis} {a:.1f} to {b:.1f}" for axis, a, b in zip("xyz", low, high, strict=True)
    )
    times = f"{show(catalog.stamps.min())} to {show(catalog.stamps.max())}"
    return f"the store holds {len(catalog)} scans taken at {extent} m, at times {times} s"


def eligible_rows(catalog: Catalog, region: Region) -> Array:
    """Suspect scans look like new ground, so they qualify only if asked for, or if no others do."""
    rows = rows_within(catalog, region)
    trusted = rows[~catalog.suspect[rows]]
    return trusted if len(trusted) and not getattr(region, "include_suspect", False) else rows


def rows_within(catalog: Catalog, region: Region) -> Array:
    if not len(catalog):
        folders = ", ".join(str(source.folder) for source in catalog.sources)
        raise OptMapError(f"the store is empty: {folders} holds no scans yet")
    placed, timed = in_place(catalog.positions, region), _in_time(catalog, region)
    usable = placed & timed
    if not usable.any():
        where = "in both the region and the time window"
        if not placed.any() or not timed.any():
            where = "in the time window" if placed.any() else "in the region"
        raise OptMapError(f"no scan was taken {where}; {_holdings(catalog)}")
    usable[list(catalog.damaged)] = False
    if not usable.any():
        raise OptMapError("every scan that the query could use is damaged")
    return np.flatnonzero(usable)
