"""Finding the chosen scans' points that lie on things that moved, or are mirror images."""

from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache, lru_cache

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import DamagedScanError
from optmap_ros.core.geometry import invert
from optmap_ros.core.levelling import levelling
from optmap_ros.core.progress import Progress
from optmap_ros.core.sampling import downsample, spread, thinned
from optmap_ros.distillation.assembly import THREADS
from optmap_ros.distillation.reference_scans import ReferencePool
from optmap_ros.matching import sightlines
from optmap_ros.matching.bundle_adjustment import bundle_adjust
from optmap_ros.matching.moving import SPARSE, Reference, moving_points, outlier_ratios
from optmap_ros.matching.rays import Rays
from optmap_ros.navigation.route import visits_of
from optmap_ros.store.catalog import Catalog

_REFERENCES = 16  # For each chosen scan,
_SPARSE_REFERENCES = 24  # and for a sparse one.
_FEWEST_REFERENCES = 2
_RAYS_KEPT = 96  # Scans, of up to 3 MB each.
_MISPLACED = 0.04  # A reference with a greater outlier ratio is not used.
_WELL_PLACED = 0.85  # If that leaves a smaller fraction of them, they are registered first,
_WRONG = 0.1  # after which so high a ratio may be put down to traffic.
_REGISTERED_AT_ONCE = 32  # Chosen scans, each with its references.
_POINTS_REGISTERED = 1_500  # Of each scan.
_SURVEYED = 3  # Scans of a sensor, from which its viewpoint and the frame's vertical are found.


class _Cleaner:
    """Works on each scan as seen from its viewpoint, which is nearly always its origin."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        sound = ~catalog.suspect
        sound[list(catalog.damaged)] = False
        visits = visits_of(catalog)
        self._pool = ReferencePool(catalog.poses, catalog.stamps, visits, np.flatnonzero(sound))
        self._rays = lru_cache(_RAYS_KEPT)(self._read_rays)
        self._survey = cache(self._survey_sensor)
        self._reference_rows: dict[int, list[int]] = {}
        self._floors: dict[int, sightlines.Floor | None] = {}
        self.moving: dict[int, Array] = {}
        self.mirrored: dict[int, Array] = {}  # Of the scans whose floor is wet.

    def clean_if_well_placed(self, row: int) -> bool:
        scan = self._scan(row)
        self._floors[row] = floor = self._floor(row, scan)
        if floor and sightlines.is_wet(scan, floor):
            self.mirrored[row] = np.flatnonzero(sightlines.mirror_images(scan, floor))
        count = _SPARSE_REFERENCES if len(scan) < SPARSE else _REFERENCES
        self._reference_rows[row] = rows = self._pool.choose(row, scan, count).tolist()
        references = self._references(row, {r: self._catalog.poses[r] for r in (row, *rows)})
        inliers = np.flatnonzero(outlier_ratios(scan, references) <= _MISPLACED)
        if len(inliers) < _WELL_PLACED * len(references):
            return False
        self._clean(row, scan, [references[i] for i in inliers])
        return True

    def clean_once_registered(self, row: int, poses: Mapping[int, Array]) -> None:
        scan, references = self._scan(row), self._references(row, poses)
        inliers = np.flatnonzero(outlier_ratios(scan, references) <= _WRONG)
        self._clean(row, scan, [references[i] for i in inliers])

    def registered(self, rows: list[int]) -> dict[int, Array]:
        """Poses under which the scans and their references agree, for this test and no more."""
        samples = {}
        for row in sorted({*rows, *(r for own in rows for r in self._reference_rows[own])}):
            with suppress(DamagedScanError):
                scan = spread(self._catalog.points(row), SPARSE)
                samples[row] = downsample(scan, _POINTS_REGISTERED)
        poses = bundle_adjust(list(samples.values()), self._catalog.poses[list(samples)])
        return dict(zip(samples, poses, strict=True))

    def _clean(self, row: int, scan: Array, references: list[Reference]) -> None:
        if len(references) >= _FEWEST_REFERENCES:
            floor = self._floors[row]
            static = floor.holds(scan) if floor else np.zeros(len(scan), bool)
            static[self.mirrored.get(row, [])] = True
            self.moving[row] = np.flatnonzero(moving_points(scan, references, static))

    def _references(self, row: int, poses: Mapping[int, Array]) -> list[Reference]:
        def viewed(row: int) -> Array:
            pose = poses[row].copy()
            pose[:3, 3] += pose[:3, :3] @ self._surveyed(row)[1][:3]
            return pose

        stamps, own = self._catalog.stamps, viewed(row)
        return [
            Reference(rays, invert(viewed(other)) @ own, float(stamps[other] - stamps[row]))
            for other in self._reference_rows[row]
            if (rays := self._rays(other, row in self.mirrored))
        ]

    def _scan(self, row: int) -> Array:
        scan, viewpoint = self._catalog.points(row), self._surveyed(row)[1]
        return scan - viewpoint if viewpoint.any() else scan

    def _floor(self, row: int, scan: Array) -> sightlines.Floor | None:
        return sightlines.floor_of(scan, self._surveyed(row)[0] @ self._catalog.poses[row, :3, :3])

    def _read_rays(self, row: int, is_wet: bool) -> Rays | None:
        try:
            scan = self._scan(row)
        except DamagedScanError:
            return None
        return sightlines.straight_rays(scan, self._floor(row, scan) if is_wet else None)

    def _surveyed(self, row: int) -> tuple[Array, Array]:
        return self._survey(int(self._catalog.source_of[row]), int(self._catalog.sensor_of[row]))

    def _survey_sensor(self, source: int, sensor: int) -> tuple[Array, Array]:
        """Up in the map's frame, and the viewpoint in the sensor's."""
        catalog, ups, viewpoints = self._catalog, [], []
        rows = np.flatnonzero((catalog.source_of == source) & (catalog.sensor_of == sensor))
        for row in spread(rows, _SURVEYED):
            with suppress(DamagedScanError):
                scan, turn = catalog.points(row), catalog.poses[row, :3, :3]
                ups.append(levelling(thinned(scan)[:, :3] @ turn.T.astype(np.float32))[2])
                floor = sightlines.floor_of(scan, ups[-1] @ turn)
                viewpoints.append(sightlines.viewpoint_of(scan, floor))
        up = np.median(ups or [np.eye(3)[2]], axis=0)
        return up / np.linalg.norm(up), np.median(viewpoints or [np.zeros(4)], axis=0).astype("f4")


def find_moving(catalog: Catalog, rows: Array, progress: Progress) -> tuple[dict[int, Array], str]:
    """By row, the indices of the points to leave out; and a note.

    Any scan of the stores may serve as a reference, whatever region and time the query asks for.
    """
    cleaner, chosen = _Cleaner(catalog), rows.tolist()
    with ThreadPoolExecutor(THREADS) as threads:
        done = threads.map(cleaner.clean_if_well_placed, chosen)
        done = iter(progress(done, len(chosen), "finding what moved"))
        misplaced = [row for is_done, row in zip(done, chosen, strict=True) if not is_done]

        def second_tries() -> Iterator[None]:
            for start in range(0, len(misplaced), _REGISTERED_AT_ONCE):
                group = misplaced[start : start + _REGISTERED_AT_ONCE]
                poses = [cleaner.registered(group)] * len(group)
                yield from threads.map(cleaner.clean_once_registered, group, poses)

        if misplaced:
            list(progress(second_tries(), len(misplaced), "registering reference scans"))
    dropped, count = dict(cleaner.moving), sum(map(len, cleaner.moving.values()))
    note = f"removed {count:,} moving points ({count / catalog.counts[rows].sum():.1%})"
    if images := sum(map(len, cleaner.mirrored.values())):
        note += f" and {images:,} mirror images below the floor"
        dropped |= {r: np.r_[dropped.get(r, m[:0]), m] for r, m in cleaner.mirrored.items()}
    if skipped := len(chosen) - len(cleaner.moving):
        note += f", but none from {skipped:,} scans that too few others agree with"
    return dropped, note
