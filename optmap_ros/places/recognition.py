"""Where in an atlas a scan was taken. Descriptors propose, and registration decides."""

from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import separation
from optmap_ros.matching.plans import PlanSearch, View
from optmap_ros.matching.surroundings import Match, Surroundings
from optmap_ros.places.atlas import Atlas

LEAST_CONSTRAINT = 0.02
_CANDIDATES, _GUESSES_EACH, _SETTLED = 10, 3, 5
_SAME_PLACE = 1.5  # Metres, as `separation` gives them.
_AS_GOOD = 0.85  # Of the best overlap.
_RULED_OUT = 0.35  # The conflict from which a pose is no sign that the scene repeats itself.
_NARROW = 0.7  # The length of a gaze that spans about 160°.
_RIVALRY, _FORGIVEN = (0.4, 0.6, 0.8), (0.25, 0.012, 0.002)


class Recognition(NamedTuple):
    pose: Array | None
    overlap: float  # Of the best fit, taken or not.
    cause: str = ""  # Why there is no pose.
    look_alike: Array | None = None  # The pose that would do, but for its conflict.


def _settled(
    atlas: Atlas, view: View, guesses: list[Array], threads: ThreadPoolExecutor
) -> list[Future[Match]]:
    """The first few guesses that lie apart from the earlier ones, and from where those settled.

    While one settles, the next one's surroundings are gathered.
    """
    tried, matches = list[Array](), list[Future[Match]]()
    settling: tuple[Surroundings, Future[Array]] | None = None

    def is_new(guess: Array) -> bool:
        gaps = separation(guess, np.reshape(tried, (-1, 4, 4)), view.reach / 2)
        return not (gaps < max(2.5 * view.cell, _SAME_PLACE)).any()

    def finish() -> None:
        nonlocal settling
        if settling:
            (near, pose), settling = settling, None
            tried.append(pose.result())
            matches.append(threads.submit(near.judged, view, tried[-1]))

    for guess in guesses:
        if len(matches) + bool(settling) == _SETTLED:
            break
        if is_new(guess) and (near := atlas.around(view, guess)):
            finish()
            if is_new(guess):
                tried.append(guess)
                settling = near, threads.submit(near.settled, view, guess)
    finish()
    return matches


def _matches(atlas: Atlas, view: View) -> list[Match]:
    """Best first. A candidate's lesser guesses show whether the scene repeats itself."""
    with ThreadPoolExecutor(2) as threads:
        search = threads.submit(PlanSearch, view)
        alike = atlas.alike(view, _CANDIDATES)
        others = {row: other for row in alike if (other := atlas.view(row))}
        found = threads.map(partial(search.result().guesses, count=_GUESSES_EACH), others.values())
        guesses = [
            (score, atlas.catalog.poses[row] @ pose)
            for row, of_row in zip(others, found, strict=True)
            for score, pose in of_row
        ]
        ranked = [guess for _, guess in sorted(guesses, key=lambda guess: -guess[0])]
        matches = _settled(atlas, view, ranked, threads)
    return sorted((match.result() for match in matches), key=lambda match: -match.overlap)


def _conflict_forgiven(view: View, best: Match, rivals: list[Match]) -> float:
    """Traffic and moved furniture conflict, but so does a twin of the true place.

    Twins are to be feared indoors, where another pose half fits, and in a narrow view.
    """
    rivalry = max((r.overlap / best.overlap for r in rivals if r.conflict < _RULED_OUT), default=0)
    fears_twins = view.is_indoors or np.linalg.norm(view.gaze) > _NARROW
    return float(np.interp(1 if fears_twins else rivalry, _RIVALRY, _FORGIVEN))


def recognise(atlas: Atlas, view: View, least_overlap: float = 0.6) -> Recognition:
    if view.is_bare:
        return Recognition(None, 0.0, "the scan shows too little that stands upright")
    best, *others = _matches(atlas, view) or [Match(np.eye(4), 0.0, 0.0, 0.0)]
    if best.overlap < least_overlap:
        return Recognition(None, best.overlap, "no place fits")
    rivals = [other for other in others if separation(other.pose, best.pose) > _SAME_PLACE]
    if best.constraint < LEAST_CONSTRAINT:
        return Recognition(None, best.overlap, "the scan could slide along, as in a corridor")
    if rivals and rivals[0].overlap > _AS_GOOD * best.overlap:
        metres = np.linalg.norm((rivals[0].pose - best.pose)[:3, 3])
        return Recognition(None, best.overlap, f"two poses fit about as well, {metres:.1f} m apart")
    if best.conflict > _conflict_forgiven(view, best, rivals):
        cause = "the best place differs from the scan: it has changed, or only looks alike"
        return Recognition(None, best.overlap, cause, best.pose)
    return Recognition(best.pose, best.overlap)
