"""Where on the Earth the map of one or more stores is."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.georeference import Georeference
from optmap_ros.outputs.projection import Projection
from optmap_ros.store.catalog import Catalog
from optmap_ros.store.index import meta_of
from optmap_ros.store.loop_closure import georeference_of

_LEVER = 1000.0  # Metres along each axis, over which the turn between two frames is measured.


def _pose_in(shared: Georeference, own: Georeference) -> Array:
    origin, *ends = shared.to_local(own.to_geodetic(np.r_[np.zeros((1, 3)), _LEVER * np.eye(3)]))
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = (ends - origin).T / _LEVER, origin
    return pose


def placed_on_earth(folders: list[Path], poses: dict[int, Array | None]) -> dict[int, Array | None]:
    """Georeferenced stores that have no pose get theirs in the frame of the first of them."""
    unmoved = [number for number, pose in poses.items() if pose is None]
    found = {n: georeference_of(meta_of(folders[n])) for n in unmoved if len(unmoved) > 1}
    shared = next(filter(None, found.values()), None)
    return poses | {
        number: _pose_in(shared, own)
        for number, own in found.items()
        if own and shared and own != shared and own.height == shared.height != "local"
    }


def _of_the_unmoved(catalog: Catalog) -> dict[Georeference | None, Path]:
    """The map is in their frame, and a transform says where another store lies in it."""
    return {
        georeference_of(source.meta): source.folder
        for source in catalog.sources
        if source.last_id and (source.placement is None or (source.placement == np.eye(4)).all())
    }


def georeference_of_map(catalog: Catalog) -> Georeference | None:
    found = _of_the_unmoved(catalog)
    return next(iter(found)) if len(found) == 1 else None


def on_georeferences(catalog: Catalog) -> Iterator[str]:
    """A warning if stores were laid over each other whose frames are known to differ."""
    if len(found := _of_the_unmoved(catalog)) > 1:
        first, *_, second = (found[at] for at in sorted(found, key=lambda at: at is None))
        cause = "only one is georeferenced" if None in found else "their heights cannot be compared"
        yield (
            f"{first} and {second} were taken to share a frame, but {cause}, so the map is not "
            "georeferenced; give one a transform, or 'auto' if they share a place"
        )


def on_local_files(catalog: Catalog) -> Iterator[str]:
    is_lost = not georeference_of_map(catalog) and len(_of_the_unmoved(catalog)) < 2
    if is_lost and any(georeference_of(source.meta) for source in catalog.sources):
        yield "the transforms put the map in a frame that is not georeferenced, so it stays local"


def projection_of(catalog: Catalog, crs: str) -> Projection | None:
    if georeference := georeference_of_map(catalog):
        return Projection(georeference, crs)
    if crs:
        causes = [*on_georeferences(catalog), *on_local_files(catalog)]
        cause = causes[0] if causes else "`optmap optimize` makes it so, given GNSS fixes"
        raise OptMapError(f"crs needs a georeferenced map; {cause}")
    return None
