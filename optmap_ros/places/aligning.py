"""The use case 'align two stores', and placing a fleet's stores through each other."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.files import PathLike, user_path
from optmap_ros.core.geometry import pose_to_vector, transform
from optmap_ros.core.progress import Progress, silently
from optmap_ros.outputs.preview import draw_pair
from optmap_ros.places.atlas import Atlas
from optmap_ros.places.consensus import NoSharedPlaceError, consensus
from optmap_ros.store.catalog import Catalog
from optmap_ros.store.damage import damage_in
from optmap_ros.store.runs import named_run, run_note

_DRIFTED = 0.5  # Metres.
_DRAWN = 150  # Scans of each store.


@dataclass(frozen=True, eq=False)
class Alignment:
    transform: Array  # 4 x 4, from the second store's frame to the first's.
    overlap: float  # The share of the second's upright points that lie on the first's map.
    matches: int  # Scans that agree on it.
    error: float  # Metres: the median distance of those scans' points from their own best fits.
    align_ms: float
    notes: list[str]
    warnings: list[str]
    _atlases: tuple[Atlas, Atlas] = field(repr=False)

    @property
    def headline(self) -> str:
        first, second = (atlas.folder.name for atlas in self._atlases)
        return (
            f"{second} is placed in {first} by {self.matches} scans that agree to "
            f"{self.error:.2f} m, overlap {self.overlap:.2f}"
        )

    @property
    def message(self) -> str:
        warnings = (f"warning: {text}" for text in self.warnings)
        return "; ".join([self.headline, *self.notes, *warnings])

    @property
    def text(self) -> str:
        """As `--transform` takes it: x y z qx qy qz qw."""
        x, y, z, *turn = pose_to_vector(self.transform)
        # Far from the origin, a turn's last digits are metres.
        return " ".join([f"{x:.4f} {y:.4f} {z:.4f}", *(f"{part:.11f}" for part in turn)])

    def summary(self) -> dict[str, Any]:
        names = ("overlap", "matches", "error", "align_ms", "message", "warnings")
        return {"transform": self.transform.tolist(), **{n: getattr(self, n) for n in names}}

    def preview(self, path: PathLike) -> None:
        """A picture from above of both runs in the first's frame, in two colours."""
        placed = list(zip(self._atlases, (np.eye(4), self.transform), strict=True))
        clouds = [transform(pose, atlas.outline(atlas.spread(_DRAWN))) for atlas, pose in placed]
        routes = [transform(pose, atlas.catalog.positions[atlas.rows]) for atlas, pose in placed]
        names = [atlas.folder.name for atlas in self._atlases]
        draw_pair(user_path(path), clouds, routes, names, self.headline)


def align_atlases(
    first: Atlas, second: Atlas, progress: Progress = silently, expects_changes: bool = False
) -> Alignment:
    """With `expects_changes`, places that differ in detail will do if too few others match."""
    started = time.perf_counter()
    try:
        found = consensus(first, second, progress, expects_changes)
    except NoSharedPlaceError as refusal:
        if damage := damage_in(first.folder) or damage_in(second.folder):
            raise OptMapError(damage) from refusal
        raise
    errors = [
        np.linalg.norm(transform(found.transform @ own - pose, probes), axis=1).mean()
        for _, own, pose, probes in found.links
    ]
    warnings = [*first.warnings, *second.warnings]
    if found.contradicting > 1 or np.percentile(errors, 80) > _DRIFTED:
        warnings.append(
            f"no one transform fits {second.folder.name} on {first.folder.name} everywhere, as "
            f"after drift: it is up to {max(errors):.1f} m off where they match, and they "
            f"contradict each other at {found.contradicting} places"
        )
    if found.differs:
        warnings.append(
            f"{second.folder.name} differs in detail from {first.folder.name} at many places: "
            "much has changed, or they only look alike"
        )
    return Alignment(
        transform=found.transform,
        overlap=found.overlap,
        matches=len(found.links),
        error=float(np.median(errors)),
        align_ms=1000 * (time.perf_counter() - started),
        notes=[],
        warnings=warnings,
        _atlases=(first, second),
    )


def align(first: PathLike, second: PathLike, *, progress: Progress = silently) -> Alignment:
    """Between two stores or exports, with no first guess. Raises if they share no place."""
    runs = [(user_path(store), named_run(user_path(store))) for store in (first, second)]
    earlier, later = (Atlas(Catalog([folder]), progress) for _, folder in runs)
    alignment = align_atlases(earlier, later, progress)
    alignment.notes.extend(note.partition(" (")[0] for run in runs for note in run_note(*run))
    return alignment


def place_together(
    folders: Sequence[Path], known: dict[int, Array], progress: Progress = silently
) -> tuple[dict[int, Array], list[Alignment]]:
    """Each store's pose in the frame of those that are `known`, and the links that give them."""
    atlases = [Atlas(Catalog([folder]), progress) for folder in folders]
    poses, links, refusals = dict(known), [], dict[tuple[int, int], NoSharedPlaceError]()
    while unplaced := [number for number in range(len(folders)) if number not in poses]:
        untried = [pair for pair in product(poses, unplaced) if pair not in refusals]
        if not untried:
            cause = next(error for (_, lost), error in refusals.items() if lost == unplaced[0])
            raise NoSharedPlaceError(f"{folders[unplaced[0]]} is linked to no other store: {cause}")
        placed, new = untried[0]
        try:
            links.append(align_atlases(atlases[placed], atlases[new], progress))
            poses[new] = poses[placed] @ links[-1].transform
        except NoSharedPlaceError as refusal:
            refusals[placed, new] = refusal
    return poses, links
