"""Finding the sensor in the map. A pose must fit well, and much better than every other."""

from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import separation
from optmap_ros.localization.evidence import Fit, Hypothesis, Neighbourhood
from optmap_ros.localization.keyframes import Keyframe
from optmap_ros.localization.proposals import Gate, pixel_size, propose
from optmap_ros.localization.reference import ReferenceMap

NO_FIT = "no place fits"
_SAME_PLACE = 1.5  # Metres, as `separation` gives them.
_SHOULDER = 3.0  # Within this, a much worse fit is the same one, not yet converged.
_REGISTERED, _REGISTERED_OF_OLDER = 600, 300  # Points.
_VERIFIED, _VERIFIED_IF_ALIKE = 5, 14
# Each bar is a least overlap and a most cost. On the real runs and their variants, right poses
# cost 0.01 to 0.07, and up to 0.11 among moved cars. The best wrong ones, along a row of like
# doors, cost 0.08 at an overlap of 0.68, and 0.07 at 0.48. In an orchard they cost 0.04, and only
# their rivals give them away.
_GOOD = (0.5, 0.05)
_OVER_SEVERAL_SCANS = ((0.7, 0.13), (0.4, 0.062))  # For a changed place, and for a sparse map.
_EXPECTED = (0.5, 0.1)  # Where the odometry or the user has led.
_PLAUSIBLE, _BEYOND_DOUBT = (0.3, 0.25), (0.8, 0.02)
_TIMES_WORSE, _TIMES_WORSE_AT_ONCE, _NOISE = 2.0, 3.0, 0.005  # Between wrong poses, up to 1.4.
ENOUGH_KEYFRAMES = 3
# Indoors, a place may have a twin that the map lacks, and only the furniture tells them apart.
# By overlap, as rough scenes conflict a little anyway: real halls showed 0.015 at 0.86 and 0.006 at
# 0.91, and a simulated twin floor 0.010 at 0.99.
_TWIN_CHANGES = ((0.88, 1.0), (0.016, 0.004))
# A twin in the map suggests others outside it. So it is not enough that the twin has furniture that
# is absent here: this share of the scan must lie on furniture that the twin lacks.
_TWIN_CONFLICT, _TELLING = 0.08, 0.015


class Finding(NamedTuple):
    best: Hypothesis | None
    cause: str = ""  # Why there is none.


def _is_within(found: Hypothesis, limits: tuple[float, float]) -> bool:
    return min(found.overlap, found.fits[0].overlap) >= limits[0] and found.cost <= limits[1]


def _ties(rival: Hypothesis, best: Hypothesis, times: float = _TIMES_WORSE) -> bool:
    return rival.cost < times * best.cost + _NOISE


def may_be_twin(found: Hypothesis, leniency: float = 1.0) -> bool:
    return bool(found.changes > leniency * np.interp(found.overlap, *_TWIN_CHANGES))


def _is_new(pose: Array, others: list[Array], metres: float, keyframe: Keyframe) -> bool:
    return all(separation(pose, other, keyframe.reach / 2) > metres for other in others)


def hypotheses(
    reference: ReferenceMap, window: list[Keyframe], gate: Gate | None, guess: Array | None = None
) -> list[Hypothesis]:
    """Distinct poses of the newest keyframe, the cheapest first. `guess` is tried in any case."""
    newest, pixel = window[0], pixel_size(window[0])
    proposals = propose(reference.cloud, window, gate)
    found, tried, built = list[Hypothesis](), list[Array](), list[Neighbourhood]()
    for pose in proposals if guess is None else [guess, *proposals]:
        found.sort(key=lambda each: each.cost)
        is_alike = (
            len(found) > 2 and _is_within(found[0], (0.5, 0.08)) and _ties(found[2], found[0])
        )
        if len(tried) >= (_VERIFIED_IF_ALIKE if is_alike else _VERIFIED):
            break
        if not _is_new(pose, [*tried, *(each.pose for each in found)], 1.5 * pixel, newest):
            continue
        tried.append(pose)
        if not (near := next((each for each in built if each.serves(newest, pose)), None)):
            built.append(near := Neighbourhood(reference, pose[:3, 3], newest))
        fit = near.fit(newest, pose, pixel + 0.3, _REGISTERED)
        is_guessed = bool(found) and guess is not None and fit.registration.is_degenerate
        if not is_guessed:  # Along a corridor, a proposal knows no better than the guess.
            found.append(Hypothesis([fit], near))
    return _distinct([_with_history(each, window) for each in found], newest, gate)


def _with_history(found: Hypothesis, window: list[Keyframe]) -> Hypothesis:
    """Each older keyframe is registered too, so that the odometry's drift does not count."""
    if not _is_within(found, _PLAUSIBLE):
        return found
    fits: list[Fit] = [*found.fits]
    for newer, older in zip(window, window[1:], strict=False):
        guess = fits[-1].pose @ older.seen_from(newer)
        fits.append(found.neighbourhood.fit(older, guess, 0.0, _REGISTERED_OF_OLDER))
    added = found.neighbourhood.added(window, found.pose) if window[0].is_indoors else 0.0
    return Hypothesis(fits, found.neighbourhood, added)


def _distinct(found: list[Hypothesis], newest: Keyframe, gate: Gate | None) -> list[Hypothesis]:
    kept: list[Hypothesis] = []
    for each in sorted(found, key=lambda each: each.cost):
        better = [other.pose for other in kept if 0.75 * other.overlap > each.overlap]
        is_new = _is_new(each.pose, [other.pose for other in kept], _SAME_PLACE, newest)
        is_new = is_new and _is_new(each.pose, better, _SHOULDER, newest)
        if is_new and each.fits[0].overlap >= 0.2 and (not gate or gate.admits(each.pose, 1.0)):
            kept.append(each)
    return kept


def decide(
    found: list[Hypothesis], window: list[Keyframe], fears_twins: bool, is_expected: bool = False
) -> Finding:
    is_early = len(window) < ENOUGH_KEYFRAMES
    bars = [_GOOD, *_OVER_SEVERAL_SCANS * (not is_early), *[_EXPECTED] * is_expected]
    if not found or not any(_is_within(found[0], bar) for bar in bars):
        return Finding(None, NO_FIT)
    best, *rivals = found
    if best.fits[0].registration.is_degenerate:
        return Finding(None, "the scan could slide along, as in a corridor")
    if rivals and _ties(rivals[0], best, _TIMES_WORSE_AT_ONCE if is_early else _TIMES_WORSE):
        metres = np.linalg.norm((rivals[0].pose - best.pose)[:3, 3])
        return Finding(None, f"two poses fit about as well, {metres:.1f} m apart")
    if fears_twins and window[0].is_indoors and (is_early or may_be_twin(best)):
        cause = "the best place differs from the scans: it has changed, or only looks alike"
        return Finding(None, "indoors, one scan is not enough" if is_early else cause)
    twins = (each for each in rivals if each.changes < _TWIN_CONFLICT and window[0].is_indoors)
    if fears_twins and any(each.overlap > best.overlap - _TELLING for each in twins):
        return Finding(None, "the place has twins, and shows nothing that is its own")
    return Finding(best)


def decide_by_hint(found: list[Hypothesis], hint: Array, knows_height: bool) -> Finding:
    """A user's word lowers the bar, and settles a tie if it points clearly at one of the poses."""

    def offset(each: Hypothesis) -> float:
        shift = (each.pose - hint)[: 2 + knows_height, 3]
        return float(np.linalg.norm(shift) + np.linalg.norm((each.pose - hint)[:3, :3]) / 2)

    tied, bars = (
        [each for each in found if _ties(each, found[0])],
        (_EXPECTED, *_OVER_SEVERAL_SCANS),
    )
    tied.sort(key=offset)
    if not tied or not any(_is_within(tied[0], bar) for bar in bars):
        return Finding(None, "nothing near the initial pose fits")
    best, *rivals = tied
    slides = best.fits[0].registration.is_degenerate
    if rivals and not slides and offset(rivals[0]) < 3 * offset(best) + 0.5:
        return Finding(None, "two poses near the initial pose fit about as well")
    return Finding(best)


def is_refuted(hinted: Hypothesis, reference: ReferenceMap, window: list[Keyframe]) -> bool:
    """Users point at wrong places too. Then the right one usually fits much better."""
    if _is_within(hinted, _BEYOND_DOUBT) or hinted.fits[0].registration.is_degenerate:
        return False
    return any(
        not _ties(hinted, other, 1.4) and _is_new(other.pose, [hinted.pose], _SHOULDER, window[0])
        for other in hypotheses(reference, window, None)
    )


def is_rivalled(tracked: Hypothesis, found: list[Hypothesis], keyframe: Keyframe) -> bool:
    return any(
        other.cost < 1.3 * tracked.cost
        and other.overlap > 0.85 * tracked.overlap
        and not other.fits[0].registration.is_degenerate
        and _is_new(other.pose, [tracked.pose], _SAME_PLACE, keyframe)
        for other in found
    )
