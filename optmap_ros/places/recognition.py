"""Where in an atlas a scan was taken. Descriptors propose, and registration decides."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import separation
from optmap_ros.matching.birds_eye import BirdsEyeSearch
from optmap_ros.matching.view import View
from optmap_ros.places.atlas import Atlas
from optmap_ros.places.verification import Hypothesis

_CANDIDATES, _GUESSES_EACH, _VERIFIED = 10, 3, 5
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


def _verified(atlas: Atlas, view: View, guesses: list[Array]) -> list[Hypothesis]:
    """The first few guesses that lie apart from the earlier ones, and from where those led."""
    tried, found = list[Array](), list[Hypothesis]()
    for guess in guesses:
        gaps = separation(guess, np.reshape(tried, (-1, 4, 4)), view.reach / 2)
        is_new = not (gaps < max(2.5 * view.cell, _SAME_PLACE)).any()
        if len(found) < _VERIFIED and is_new and (place := atlas.around(view, guess)):
            found.append(place.verify(view, guess))
            tried += [guess, found[-1].fit.pose]
    return found


def _hypotheses(atlas: Atlas, view: View) -> list[Hypothesis]:
    """Best first. A candidate's lesser guesses show whether the scene repeats itself."""
    with ThreadPoolExecutor(2) as threads:
        search = threads.submit(BirdsEyeSearch, view)
        alike = atlas.alike(view, _CANDIDATES)
        others = {row: other for row in alike if (other := atlas.view(row))}
        found = threads.map(partial(search.result().guesses, count=_GUESSES_EACH), others.values())
        guesses = [
            (score, atlas.catalog.poses[row] @ pose)
            for row, of_row in zip(others, found, strict=True)
            for score, pose in of_row
        ]
    ranked = [guess for _, guess in sorted(guesses, key=lambda guess: -guess[0])]
    return sorted(_verified(atlas, view, ranked), key=lambda found: -found.overlap)


def _conflict_forgiven(view: View, best: Hypothesis, rivals: list[Hypothesis]) -> float:
    """Traffic and moved furniture conflict, but so does a twin of the true place.

    Twins are to be feared indoors, where another pose half fits, and in a narrow view.
    """
    rivalry = max((r.overlap / best.overlap for r in rivals if r.conflict < _RULED_OUT), default=0)
    fears_twins = view.is_indoors or np.linalg.norm(view.gaze) > _NARROW
    return float(np.interp(1 if fears_twins else rivalry, _RIVALRY, _FORGIVEN))


def recognise(atlas: Atlas, view: View, least_overlap: float = 0.6) -> Recognition:
    if view.is_bare:
        return Recognition(None, 0.0, "the scan shows too little that stands upright")
    found = _hypotheses(atlas, view)
    if not found or found[0].overlap < least_overlap:
        return Recognition(None, found[0].overlap if found else 0.0, "no place fits")
    best, *others = found
    rivals = [other for other in others if separation(other.fit.pose, best.fit.pose) > _SAME_PLACE]
    if best.fit.is_degenerate:
        return Recognition(None, best.overlap, "the scan could slide along, as in a corridor")
    if rivals and rivals[0].overlap > _AS_GOOD * best.overlap:
        metres = np.linalg.norm((rivals[0].fit.pose - best.fit.pose)[:3, 3])
        return Recognition(None, best.overlap, f"two poses fit about as well, {metres:.1f} m apart")
    if best.conflict > _conflict_forgiven(view, best, rivals):
        cause = "the best place differs from the scan: it has changed, or only looks alike"
        return Recognition(None, best.overlap, cause, best.fit.pose)
    return Recognition(best.fit.pose, best.overlap)
