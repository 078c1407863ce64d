"""What an answer must say beside its map."""

from collections.abc import Iterator

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.point_fields import in_words
from optmap_ros.core.stamps import show
from optmap_ros.distillation.choice import Choice
from optmap_ros.distillation.eligibility import rows_within
from optmap_ros.distillation.georeferencing import georeference_of_map
from optmap_ros.distillation.query import Query
from optmap_ros.select.route import Stretch
from optmap_ros.store.catalog import Catalog
from optmap_ros.store.index import frame_of


def on_the_query(query: Query, eligible: int, choice: Choice) -> Iterator[str]:
    if query.k > eligible and not query.has_budget:
        yield f"k is {query.k:,} but only {eligible:,} scans qualify, so all are returned"
    if choice.coverage < query.min_coverage:
        yield f"min_coverage {query.min_coverage:g} is out of reach of k or max_bytes"
    if query.method not in ("optmap", choice.method):
        cause = "max_bytes and min_coverage choose" if query.has_budget else "with no k, it chooses"
        yield f"{cause} by {choice.method}, not {query.method}"


def on_the_route(positions: Array, worst: Stretch) -> str:
    metres, rows = worst
    text = f"the worst-covered stretch of the route is {metres:,.{int(0 < metres < 10)}f} m long"
    if not metres:
        return f"{text} (all of it overlaps the map)"
    x, y, _ = np.rint(positions[rows[len(rows) // 2]]).astype(int)
    return f"{text}, round x {x} y {y}, and a robot may not localise there"


def on_the_stores(catalog: Catalog, origin: Array) -> Iterator[str]:
    if catalog.damaged:
        first = show(catalog.stamps[min(catalog.damaged)])
        yield (
            f"{len(catalog.damaged)} damaged scans (the first at {first} s) were left out "
            "and replaced where others qualify"
        )
    if stale := sum(source.stale_scans for source in catalog.sources):
        yield f"the voxel samples of {stale} scans await a refresh after a loop closure"
    frames = {frame_of(s.meta) for s in catalog.sources if s.placement is None} - {None}
    if len(frames) > 1:
        yield f"the frames {', '.join(sorted(map(str, frames)))} were taken to be the same"
    if origin.any():
        yield "points are relative to the origin {:.0f} {:.0f} {:.0f}".format(*origin)


def on_fields(catalog: Catalog, chosen: Array, names: list[str]) -> Iterator[str]:
    """Of the fields that the map has, those that some of its scans lack."""
    held = [catalog.field_names_of(row) for row in chosen] if names else []
    for name in names:
        if lacking := sum(name not in own for own in held):
            blank = {"rgb": "are black", "label": "have label 0"}[name]
            yield f"{lacking:,} of the scans have no {in_words(name)}, so their points {blank}"


def on_packing(catalog: Catalog) -> Iterator[str]:
    lost = list(map(in_words, catalog.field_names))
    if lost := lost + ["georeference"] * bool(georeference_of_map(catalog)):
        yield f"a packed map holds only voxels, and leaves out the {' and the '.join(lost)}"


def on_suspects(catalog: Catalog, query: Query, eligible: Array, chosen: Array) -> list[str]:
    """A warning if the map rests on scans whose poses are doubted, or has had to leave some out."""
    if not catalog.suspect.any():
        return []
    used, left_out = (
        chosen[catalog.suspect[chosen]],
        np.setdiff1d(rows_within(catalog, query), eligible),
    )
    if not len(used) and not len(left_out):
        return []
    doubts = [
        d for d, rows in catalog.doubts if np.isin(rows, used if len(used) else left_out).any()
    ]
    more = f" (and {len(doubts) - 1} more stretches)" * (len(doubts) > 1)
    if len(used):
        return [f"the map rests on {len(used):,} suspect scans: {doubts[0]}{more}"]
    return [
        f"{len(left_out):,} suspect scans were left out (include_suspect uses them): "
        f"{doubts[0]}{more}"
    ]
