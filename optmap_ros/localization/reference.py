"""The map to localise in, read once from a store, a packed map or a plain cloud."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import DamagedScanError, OptMapError
from optmap_ros.core.geometry import MAX_COORDINATE, invert, transform
from optmap_ros.core.levelling import levelling, turn_upright
from optmap_ros.core.progress import Progress, silently
from optmap_ros.core.sampling import spread, thinned
from optmap_ros.localization.tiles import TILE, TiledCloud
from optmap_ros.matching.vertical import find_vertical
from optmap_ros.matching.view import View
from optmap_ros.outputs.omap.unpacking import unpack
from optmap_ros.sources.folders.scan_files import read_scan
from optmap_ros.store.catalog import Catalog
from optmap_ros.store.damage import damage_in
from optmap_ros.store.runs import named_run, run_note

CLOUD_SUFFIXES = (".pcd", ".ply", ".las", ".laz")
_BATCH_POINTS = 400_000
_SAMPLED = 15  # Places, for the vertical and the scale of the site.
_PATCH = 25.0  # Metres round a place in a plain cloud, about what a scan would see.
_VIEWPOINTS_A_REACH = 8  # Scans that are closer together add few voxels.
_MOST_SCANS = 4000
_OWN_ORIGIN = re.compile(rb"^(?:#|comment) origin (-?\d+) (-?\d+) (-?\d+)$", re.M)


class ReferenceMap:
    """`cloud` is level and near zero. `placement` takes it to `frame`, which may be unnamed."""

    def __init__(self, batches: Iterable[Array], placement: Array, name: str) -> None:
        self.cloud, self.placement, self.name = TiledCloud(batches), placement, name
        self.frame, self.notes, self.warnings = "", list[str](), list[str]()
        self.catalog: Catalog | None = None  # With `rows`, the scans that it was made of.
        self.rows = np.empty(0, np.int64)
        if not any(tile.upright for tile in self.cloud.tiles.values()):
            raise OptMapError(f"the map {name} shows nothing that stands upright, to localise by")
        self.spacing = self._spacing()

    def _spacing(self) -> float:
        """Metres between neighbouring points, where the map is at its densest."""
        key = max(self.cloud.tiles, key=lambda key: self.cloud.tiles[key].size)
        points = self.cloud.near((np.array(key) + 0.5) * TILE, TILE / 2)[:, :3]
        distances = cKDTree(points).query(spread(points, 500), 2)[0][:, 1]
        return float(min(np.median(distances), 5.0))

    def points(self, most: int, origin: Array, only_upright: bool = False) -> Array:
        """At most so many float32 x y z intensity in `frame`, relative to `origin`."""
        points = self.cloud.thinned(most, only_upright)
        points[:, :3] = transform(self.placement, points) - origin
        return points


def _placement(centre: Array, up: Array) -> Array:
    """From a level frame at `centre`."""
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = turn_upright(up).T, centre
    return pose


def _moved(pose: Array, points: Array) -> Array:
    return np.column_stack([transform(pose, points), points[:, 3]]).astype(np.float32)


def _of_cloud(points: Array, origin: Array, name: str, progress: Progress) -> ReferenceMap:
    is_sound = (np.abs(points[:, :3]) < MAX_COORDINATE).all(axis=1)
    points = points if is_sound.all() else points[is_sound]
    if not len(points):
        raise OptMapError(f"the map {name} holds no points")
    some = spread(points, 500_000).astype(np.float64)
    offsets = (some - [*place[:2], place[2] + 1.5, 0] for place in spread(some, _SAMPLED))
    patches = (thinned(each[np.abs(each[:, :3]).max(axis=1) < _PATCH]) for each in offsets)
    up = np.median([levelling(patch)[2] for patch in patches], axis=0)
    placement = _placement(np.median(some[:, :3], axis=0), up)
    to_level, starts = invert(placement), range(0, len(points), _BATCH_POINTS)
    batches = (
        _moved(to_level, points[start : start + _BATCH_POINTS])
        for start in progress(starts, len(starts), "Reading the map")
    )
    placement[:3, 3] += origin
    return ReferenceMap(batches, placement, name)


def _scans(catalog: Catalog, rows: Iterable[int]) -> Iterator[tuple[Array, Array]]:
    for row in rows:
        try:
            yield catalog.points(row), catalog.poses[row]
        except DamagedScanError:
            catalog.damaged.add(row)


def _viewpoints(catalog: Catalog, rows: Array, views: list[View]) -> Array:
    """One scan for each place, sensor and, if the sensor looks one way, direction."""
    reach = float(np.median([view.reach for view in views if not view.is_bare] or [10.0]))
    gaze = np.median([view.gaze for view in views], axis=0)
    looks = np.round(catalog.poses[rows, :3, :3] @ gaze * 3)
    step = reach / _VIEWPOINTS_A_REACH
    while True:
        keys = np.column_stack([catalog.positions[rows] // step, looks, catalog.sensor_of[rows]])
        firsts = np.unique(keys, axis=0, return_index=True)[1]
        if len(firsts) <= _MOST_SCANS:
            return np.union1d(rows[firsts], rows[-1:])
        step *= 1.25


def _of_store(root: Path, run: int, progress: Progress) -> ReferenceMap:
    catalog = Catalog([folder := named_run(root, run)])
    if not len(catalog):
        raise OptMapError(f"the store is empty: {folder} holds no scans yet")
    rows = np.flatnonzero(~catalog.suspect | catalog.suspect.all())
    sample = [(View(points), pose) for points, pose in _scans(catalog, spread(rows, _SAMPLED))]
    if not sample:
        raise OptMapError(damage_in(folder) or f"the scans of {folder} are damaged")
    vertical = find_vertical([(view.thinned, pose) for view, pose in sample], catalog.poses[rows])
    up = vertical.up if vertical else np.array([0.0, 0.0, 1.0])
    # A frame that is upside down comes from a sensor that is, and whose next scans will be too.
    placement = _placement(np.median(catalog.positions[rows], axis=0), up * np.sign(up[2] + 0.7))
    rows, to_level = _viewpoints(catalog, rows, [view for view, _ in sample]), invert(placement)

    def batches() -> Iterator[Array]:
        parts = [np.empty((0, 4), np.float32)]
        for points, pose in _scans(catalog, progress(rows, len(rows), "Reading the map")):
            parts.append(_moved(to_level @ pose, spread(points, 60_000)))
            if sum(map(len, parts)) > _BATCH_POINTS:
                yield np.concatenate(parts)
                del parts[1:]
        yield np.concatenate(parts)

    found = ReferenceMap(batches(), placement, folder.name)
    found.frame, found.notes = catalog.frame, run_note(root, folder)
    found.catalog, found.rows = catalog, np.setdiff1d(rows, list(catalog.damaged))
    if catalog.suspect.all():
        found.warnings.append(f"every scan of {folder} is suspect; see `optmap check`")
    if catalog.damaged:
        found.warnings.append(damage_in(folder) or f"some scans of {folder} are damaged")
    return found


def _own_origin(path: Path) -> Array:
    """What OptMap's .pcd and .ply files hold in a comment."""
    with open(path, "rb") as stream:
        match = _OWN_ORIGIN.search(stream.read(400))
    return np.array(list(map(float, match.groups()))) if match else np.zeros(3)


def open_map(path: Path, run: int = 0, progress: Progress = silently) -> ReferenceMap:
    if not path.exists():
        raise OptMapError(f"the map {path} does not exist")
    if path.is_dir():
        return _of_store(path, run, progress)
    if path.suffix.lower() in CLOUD_SUFFIXES:
        return _of_cloud(read_scan(path), _own_origin(path), path.name, progress)
    if path.suffix.lower() != ".omap":
        kinds = ", ".join((".omap", *CLOUD_SUFFIXES))
        raise OptMapError(f"cannot localise in {path}: a map is a store, or one of {kinds}")
    unpacked = unpack(path)
    found = _of_cloud(unpacked.points, unpacked.origin, path.name, progress)
    found.frame = unpacked.frame
    if unpacked.cut_short:
        found.warnings.append(f"{path} was cut short, so its map is coarser than sent")
    return found
