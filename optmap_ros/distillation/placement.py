"""Where each of a query's stores lies in the frame that they share."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.geometry import MAX_COORDINATE
from optmap_ros.core.progress import Progress
from optmap_ros.distillation.georeferencing import placed_on_earth
from optmap_ros.store.catalog import Catalog

if TYPE_CHECKING:
    from optmap_ros.places.aligning import Alignment

Transform = Array | Literal["auto"] | None
# Metres between routes. Runs of one site lie nearer, and of an MGRS square only 0.5% lies this
# near to zero, where a local frame has its route.
_ANOTHER_FRAME = 8000.0


def _rigid(transform: Transform) -> Array | None:
    if transform is None:
        return None
    try:
        matrix = np.asarray(transform, np.float64)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape != (4, 4) or not (
        np.isfinite(matrix).all()
        and np.allclose(matrix[:3, :3] @ matrix[:3, :3].T, np.eye(3), atol=1e-4)
        and np.allclose(matrix[3], [0, 0, 0, 1])
    ):
        raise OptMapError("a transform must be a rigid 4 x 4 matrix, or 'auto'")
    if np.linalg.det(matrix[:3, :3]) < 0:
        raise OptMapError("a transform must be rigid, but this one is a reflection")
    if (shift := np.abs(matrix[:3, 3]).max()) >= MAX_COORDINATE:
        raise OptMapError(
            f"a transform shifts by {shift:g} m, above the limit of {MAX_COORDINATE:g} m"
        )
    return matrix


def place_stores(
    folders: list[Path], transforms: Sequence[Transform], progress: Progress
) -> tuple[list[Array | None], list["Alignment"]]:
    """Each store's pose, and the alignments that gave those asked for as "auto"."""
    given = {
        number: _rigid(transform)
        for number, transform in enumerate(transforms)
        if not (isinstance(transform, str) and transform == "auto")
    }
    if len(given) == len(transforms):
        given = placed_on_earth(folders, given or dict.fromkeys(range(len(folders))))
        return list(given.values()), []
    from optmap_ros.places.aligning import place_together

    given = placed_on_earth(folders, given or {0: None})
    known = {number: np.eye(4) if pose is None else pose for number, pose in given.items()}
    poses, links = place_together(folders, known, progress)
    return [given.get(number, poses[number]) for number in range(len(folders))], links


def on_stores_apart(catalog: Catalog, origin: Array) -> Iterator[str]:
    """A warning if no chain of near routes links all the stores, as when one is in UTM."""
    if len(catalog.sources) == 1:
        return
    numbers = np.unique(catalog.source_of)
    routes = [catalog.positions[catalog.source_of == number] for number in numbers]
    low, high = (np.array([bound(route, axis=0) for route in routes]) for bound in (np.min, np.max))
    gaps = np.linalg.norm(np.maximum(low[:, None] - high, low - high[:, None]).clip(0), axis=2)
    linked = gaps[0] < _ANOTHER_FRAME
    for _ in numbers:
        linked = (gaps[linked] < _ANOTHER_FRAME).any(axis=0)
    if not linked.all():
        far = linked.argmin()
        first, other = (catalog.sources[number].folder for number in numbers[[0, far]])
        rounding = np.spacing(np.float32(np.abs(catalog.positions - origin).max())) / 2
        yield (
            f"{other} lies {gaps[0, far] / 1000:,.0f} km from {first}, so they may be in different "
            f"frames, such as UTM and a local one (points are rounded by {rounding:.1g} m); "
            "give one a transform, or 'auto' if they share a place"
        )
