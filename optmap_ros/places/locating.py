"""The use case 'locate scans', shared by the server, the CLI and the library."""

import os
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError, RejectedScanError
from optmap_ros.core.files import PathLike, user_path
from optmap_ros.core.geometry import pose_to_vector, transform
from optmap_ros.core.points import measured_points
from optmap_ros.core.progress import Progress, silently
from optmap_ros.matching.view import View
from optmap_ros.outputs.preview import draw_pair
from optmap_ros.places.atlas import Atlas
from optmap_ros.places.recognition import Recognition, recognise
from optmap_ros.sources.folders.scan_files import read_scan
from optmap_ros.store.catalog import Catalog
from optmap_ros.store.damage import damage_in
from optmap_ros.store.runs import named_run, run_note

Scan = PathLike | Array
_DRAWN = 150  # Scans of the store.


@dataclass(frozen=True, eq=False)
class Locations:
    """Each list has an entry for each scan."""

    poses: list[Array | None]  # 4 x 4, from the sensor to `frame`; None where that is unknown.
    overlaps: list[float]  # The share of the scan's upright points on the map, at its best fit.
    causes: list[str]  # Why a pose is unknown; else empty.
    frame: str
    locate_ms: float
    notes: list[str]
    warnings: list[str]
    _atlas: Atlas = field(repr=False)
    _outlines: list[Array] = field(repr=False)
    unreadable: list[str] = field(default_factory=list)  # The causes, of files that were left out.

    @property
    def message(self) -> str:
        found = sum(pose is not None for pose in self.poses)
        headline = f"located {found:,} of {len(self.poses):,} scans in the frame {self.frame}"
        return "; ".join([headline, *self.notes, *(f"warning: {text}" for text in self.warnings)])

    def lines(self) -> list[str]:
        """Each pose as x y z qx qy qz qw."""
        return [
            f"unknown, as {cause}"
            if pose is None
            else ("{:.3f} " * 3 + "{:.5f} " * 4).format(*pose_to_vector(pose))
            + f"(overlap {overlap:.2f})"
            for pose, overlap, cause in zip(self.poses, self.overlaps, self.causes, strict=True)
        ]

    def summary(self) -> dict[str, Any]:
        names = ("overlaps", "causes", "frame", "locate_ms", "message", "warnings", "unreadable")
        poses = [None if pose is None else pose.tolist() for pose in self.poses]
        return {"poses": poses, **{name: getattr(self, name) for name in names}}

    def preview(self, path: PathLike) -> None:
        """A picture from above of the store and the located scans, in two colours."""
        atlas, places = self._atlas, [pose[:3, 3] for pose in self.poses if pose is not None]
        clouds = atlas.outline(atlas.spread(_DRAWN)), np.vstack([np.empty((0, 3)), *self._outlines])
        routes = atlas.catalog.positions[atlas.rows], np.reshape(places, (-1, 3))
        title = self.message.partition(";")[0]
        draw_pair(user_path(path), clouds, routes, (atlas.folder.name, "scans"), title)


def locate_in(
    atlas: Atlas, scans: Sequence[Scan], notes: list[str], progress: Progress = silently
) -> Locations:
    started, found, outlines, unreadable = time.perf_counter(), [], [], []
    for scan in progress(scans, len(scans), "Locating"):
        try:
            points = read_scan(user_path(scan)) if isinstance(scan, str | os.PathLike) else scan
        except (OptMapError, OSError) as error:
            unreadable.append(str(error))
            if len(unreadable) == len(scans):
                raise
            found.append(Recognition(None, 0.0, str(error)))
            continue
        try:
            view = View(measured_points(np.asarray(points)))
        except RejectedScanError as rejection:
            if rejection.reason != "empty_cloud":
                raise
            found.append(Recognition(None, 0.0, str(rejection)))
            continue
        found.append(recognise(atlas, view))
        if (pose := found[-1].pose) is not None:
            outlines.append(transform(pose, view.points[view.upright]))
    is_unexplained = atlas.catalog.damaged or all(each.pose is None for each in found)
    damage = damage_in(atlas.folder) if is_unexplained else ""
    return Locations(
        poses=[each.pose for each in found],
        overlaps=[each.overlap for each in found],
        causes=[each.cause for each in found],
        frame=atlas.catalog.frame,
        locate_ms=1000 * (time.perf_counter() - started),
        notes=notes,
        warnings=[*atlas.warnings, *filter(None, [damage])],
        _atlas=atlas,
        _outlines=outlines,
        unreadable=unreadable,
    )


def locate(
    store: PathLike, scans: Scan | Sequence[Scan], *, run: int = 0, progress: Progress = silently
) -> Locations:
    """Find scans in a store with no first guess.

    A scan is a file, or n x 3 or n x 4 points, in the sensor's frame.
    """
    is_one = isinstance(scans, str | os.PathLike) or getattr(scans, "ndim", 0) == 2
    listed: list[Any] = [scans] if is_one else list(scans)  # type: ignore[arg-type]
    folder = named_run(user_path(store), run)
    atlas = Atlas(Catalog([folder]), progress)
    return locate_in(atlas, listed, run_note(user_path(store), folder), progress)
