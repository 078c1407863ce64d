"""What an answer must say beside its map."""

from collections.abc import Iterator

from optmap_ros.core.arrays import Array
from optmap_ros.core.stamps import show
from optmap_ros.distillation.query import Query
from optmap_ros.store.catalog import Catalog
from optmap_ros.store.index import frame_of


def on_the_query(query: Query, eligible: int, coverage: float) -> Iterator[str]:
    if query.k > eligible and not query.has_budget:
        yield f"k is {query.k:,} but only {eligible:,} scans qualify, so all are returned"
    if coverage < query.min_coverage:
        yield f"min_coverage {query.min_coverage:g} is out of reach of k or max_bytes"
    if query.has_budget and query.method not in ("optmap", "coverage"):
        yield f"max_bytes and min_coverage choose by coverage, not {query.method}"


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
