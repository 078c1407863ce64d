"""Whether a store needs optimising, from a sample whose size does not grow with the run."""

from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist

from optmap_ros.core.sampling import spread
from optmap_ros.core.stamps import show
from optmap_ros.optimization.keyframes import Keyframes
from optmap_ros.optimization.loop_finder import AWAY, LoopFinder, radius_of
from optmap_ros.optimization.odometry_model import OdometryModel
from optmap_ros.optimization.optimizer import vertical_of
from optmap_ros.places.atlas import apart
from optmap_ros.store.doubts import Doubt
from optmap_ros.store.scan_rows import StoredScans

DOUBLED = 0.5  # Metres between two passes, from which a map shows both.
_LEANING = 5.0  # Degrees: 0.9 m in height over 10 m, which spoils a grid.
_COMPARED = 2500  # Keyframes, each with all the others.
_MOST_DRIFT = 0.15  # Of the route between two passes.
_TRIED, _ODOMETRY_SAMPLES, _VERTICAL_SAMPLES = 8, 10, 40


def _likely_revisits(keyframes: Keyframes, radius: float) -> list[int]:
    """Keyframes that look most like an earlier one, in turn with those after the longest loops."""
    nodes = spread(np.arange(len(keyframes)), _COMPARED)
    along, places = keyframes.along[nodes], keyframes.poses[nodes, :3, 3]
    between = along[:, None] - along
    is_possible = (between > AWAY * radius) & (
        cdist(places, places) < radius + _MOST_DRIFT * between
    )
    if not is_possible.any():
        return []
    directions = keyframes.directions[nodes]
    likeness = np.where(is_possible, directions @ directions.T, -1)
    best, loops = likeness.max(axis=1), between[range(len(nodes)), likeness.argmax(axis=1)]
    order = np.argsort(-best)[: (best > keyframes.least_likeness(radius)).sum()]
    order = order[apart(along[order, None], 3 * radius, 4 * _TRIED)]
    longest = order[np.argsort(-loops[order])]
    return [*dict.fromkeys(nodes[np.column_stack([order, longest]).ravel()].tolist())][:_TRIED]


def _drift(keyframes: Keyframes) -> list[Doubt]:
    radii = [radius_of(view) for _, view in keyframes.sample(5) if not view.is_bare]
    finder = LoopFinder(keyframes, OdometryModel())
    revisits = _likely_revisits(keyframes, float(np.median(radii))) if radii else []
    if unclosed := [node for node in revisits if not finder.is_closed(node, DOUBLED / 2)]:
        finder.model = OdometryModel.measure(keyframes, _ODOMETRY_SAMPLES)
    for node in unclosed:
        finder.visit(node, follows=False)
    loops, groups = finder.factors()
    found: list[tuple[float, int, int]] = []
    for group in np.unique(groups):
        own = loops.only(groups == group)
        start, end = keyframes.stored.stamps[keyframes.rows[[own.first[0], own.second[0]]]].tolist()
        found.append((float(np.median(own.seams(keyframes.poses))), start, end))
    metres, start, end = max(found, default=(0.0, 0, 0))
    cause = (
        f"the odometry has drifted: the passes of one place at {show(start)} s and {show(end)} s "
        f"lie {metres:.1f} m apart, so the map has it twice; `optmap optimize` closes the loops"
    )
    return [Doubt(start, end, cause)] if metres > DOUBLED else []


def _lean(keyframes: Keyframes, is_site: bool) -> list[Doubt]:
    vertical = vertical_of(keyframes, keyframes.poses, samples=_VERTICAL_SAMPLES)
    if not vertical or vertical.lean < _LEANING:
        return []
    how = "is upside down" if vertical.lean > 135 else f"leans by {vertical.lean:.0f}°"
    cause = f"the map is not level, as the poses' frame {how}; `optmap optimize` levels it"
    cause += ", if it is run on the first visit before that is merged" * is_site
    start, end = keyframes.stored.stamps[keyframes.rows[[0, -1]]].tolist()
    return [Doubt(start, end, cause)]


def survey(folder: Path) -> list[Doubt]:
    """Drift and a leaning frame. They make no scan suspect: each agrees with its neighbours."""
    stored = StoredScans(folder, every_row=True)
    if not (stored.counts * ~stored.suspect).any():
        return []
    keyframes = Keyframes(stored, stored.poses)
    # A site's loops were closed as its visits came.
    return ([] if "visits" in stored.meta else _drift(keyframes)) + _lean(
        keyframes, "visits" in stored.meta
    )
