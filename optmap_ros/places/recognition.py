"""Where a scan was taken. Descriptors propose places, and registration decides."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import invert, separation
from optmap_ros.matching.birds_eye import BirdsEyeSearch
from optmap_ros.matching.view import View
from optmap_ros.places.atlas import Atlas
from optmap_ros.places.verification import Hypothesis, Place

LEAST_OVERLAP = 0.6  # For a scan that may be anywhere.
_CANDIDATES, _MORE_CANDIDATES = 10, 20  # The second lot is tried where the first gives no good fit.
_GUESSES_EACH, _VERIFIED = 3, 5
# Bird's-eye scores. On the real runs and their variants no right place scored under 0.15, and no
# rival that mattered under 0.7 of the best guess.
_HOPELESS, _OUTCLASSED = 0.12, 0.55
_SAME_PLACE = 1.5  # Metres, as `separation` gives them.
_AS_GOOD = 0.85  # Of the best overlap.
_RULED_OUT = 0.35  # The conflict from which a pose is no sign that the scene repeats itself.
_NARROW = 0.7  # The length of a gaze that spans about 160°.
# Few points fit a wrong place by luck: the overlap asked rises by this over the root of their
# number, less what 1,400 would give. The wrong places of the real runs' variants had under 0.7.
_LUCK, _USUAL_LUCK = 1.5, 0.04
_FAIR, _FIRM = 0.12, 0.2  # Overlap above the least. The real runs' revisits mostly have 0.25 more.
_STRICT = 0.002  # Conflict that is always forgiven. Most simulated twin floors differ by more.
_RIVALRY, _CHANGES = (0.4, 0.6, 0.8), (0.25, 0.01, 0.0)  # A rival's overlap, over the best.
# On five real runs and their variants, 97% of the revisits conflict under 6 times as much as the
# stored scans do among themselves, and 94% under 4 times; hku_avia's twin wing, over 15 times.
TIMES_USUAL, _TIMES_USUAL_INDOORS = 6.0, 4.0


class Candidate(NamedTuple):
    view: View
    pose: Array
    around: Callable[[Array], Place | None]  # The scans round a pose near it.
    turn: float = np.pi  # Radians by which the scan's heading may differ from the frame's.


class Recognition(NamedTuple):
    pose: Array | None
    overlap: float  # Of the best fit, taken or not.
    cause: str = ""  # Why there is no pose.
    look_alike: Array | None = None  # The pose that would do, but for its conflict.


class _Search:
    """The hypotheses for one view, best first."""

    def __init__(self, view: View) -> None:
        self._view, self._birds_eye = view, BirdsEyeSearch(view)
        self._tried, self._best_score, self.found = list[Array](), 0.0, list[Hypothesis]()

    def add(self, candidates: Sequence[Candidate]) -> None:
        """A candidate's lesser guesses show whether the scene repeats itself."""

        def search(other: Candidate) -> list[tuple[float, Array, Candidate]]:
            found = self._birds_eye.guesses(
                other.view, _GUESSES_EACH, invert(other.pose), other.turn
            )
            return [(score, other.pose @ pose, other) for score, pose in found]

        guesses = search(candidates[0]) if candidates else []  # It makes what the others share.
        with ThreadPoolExecutor(2) as threads:
            guesses += chain.from_iterable(threads.map(search, candidates[1:]))
        # A later lot is verified only if it promises more than the first did.
        if not guesses or (best := max(g[0] for g in guesses)) < max(self._best_score, _HOPELESS):
            return
        self._best_score, enough, view = best, len(self.found) + _VERIFIED, self._view
        for score, guess, candidate in sorted(guesses, key=lambda guess: -guess[0]):
            if len(self.found) == enough or score < _OUTCLASSED * best:
                break
            gaps = separation(guess, np.reshape(self._tried, (-1, 4, 4)), view.reach / 2)
            is_new = not (gaps < max(2.5 * view.cell, _SAME_PLACE)).any()
            if is_new and (place := candidate.around(guess)):
                self.found.append(place.verify(view, guess))
                self._tried += [guess, self.found[-1].fit.pose]
        self.found.sort(key=lambda found: -found.overlap)

    def verdict(
        self, least_overlap: float, usual_conflict: float, reach: float = np.inf
    ) -> Recognition:
        least_overlap += max(_LUCK / np.sqrt(self._view.upright.sum()) - _USUAL_LUCK, 0)
        if not self.found or self.found[0].overlap < least_overlap:
            return Recognition(None, self.found[0].overlap if self.found else 0.0, "no place fits")
        best, *others = self.found
        rivals = [
            o for o in others if _SAME_PLACE < separation(o.fit.pose, best.fit.pose) < 2 * reach
        ]
        if best.fit.is_degenerate:
            return Recognition(None, best.overlap, "the scan could slide along, as in a corridor")
        if rivals and rivals[0].overlap > _AS_GOOD * best.overlap:
            metres = np.linalg.norm((rivals[0].fit.pose - best.fit.pose)[:3, 3])
            return Recognition(
                None, best.overlap, f"two poses fit about as well, {metres:.1f} m apart"
            )
        margin = best.overlap - least_overlap
        forgiven = _conflict_forgiven(self._view, best, rivals, margin, usual_conflict)
        if best.widest_conflict(self._view) > forgiven:
            cause = "the best place differs from the scan: it has changed, or only looks alike"
            return Recognition(None, best.overlap, cause, best.fit.pose)
        return Recognition(best.fit.pose, best.overlap)


def _conflict_forgiven(
    view: View, best: Hypothesis, rivals: list[Hypothesis], margin: float, usual: float
) -> float:
    """Traffic and moved furniture conflict, but so does a twin of the true place.

    Twins are to be feared indoors, where another pose half fits, and in a narrow view. There, only
    a few times the `usual` conflict of the stored scans is forgiven. A fit whose overlap is enough
    by a small `margin` is forgiven less of either.
    """
    rivalry = max((r.overlap / best.overlap for r in rivals if r.conflict < _RULED_OUT), default=0)
    is_indoors = view.is_indoors
    fears_twins = is_indoors or np.linalg.norm(view.gaze) > _NARROW
    changes = float(np.interp(1 if fears_twins else rivalry, _RIVALRY, _CHANGES))
    noise = usual * (_TIMES_USUAL_INDOORS if is_indoors else TIMES_USUAL)
    return _STRICT + noise * min(margin / _FAIR, 1) + changes * min(margin / _FIRM, 1) ** 2


def recognise_among(
    view: View,
    candidates: Sequence[Candidate],
    least_overlap: float,
    usual_conflict: float,
    reach: float,
) -> Recognition:
    """For a view that is not bare, and is known to be within `reach` metres of some pose."""
    if not candidates:
        return Recognition(None, 0.0, "no place fits")
    search = _Search(view)
    search.add(candidates)
    return search.verdict(least_overlap, usual_conflict, reach)


def recognise(atlas: Atlas, view: View, least_overlap: float = LEAST_OVERLAP) -> Recognition:
    """Anywhere in a store."""
    if view.is_bare:
        return Recognition(None, 0.0, "the scan shows too little that stands upright")
    search, around = _Search(view), partial(atlas.around, view)
    for rows in np.split(atlas.alike(view, _CANDIDATES + _MORE_CANDIDATES), [_CANDIDATES]):
        poses = atlas.catalog.poses
        search.add(
            [Candidate(seen, poses[row], around) for row in rows if (seen := atlas.view(row))]
        )
        found = search.verdict(least_overlap, atlas.usual_conflict)
        if found.pose is not None or found.look_alike is not None:
            break
    return found
