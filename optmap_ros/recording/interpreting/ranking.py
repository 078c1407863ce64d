"""Which of several candidates the scans prefer."""

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.recording.interpreting.candidate import Candidate
from optmap_ros.recording.interpreting.sample import Sample

_CLEAR = 0.03  # Of a scan: a clear gain in inliers. A judgement.
_CLEAR_IN_FEW = 0.15  # The same, on three pairs or fewer. A judgement.
_CLEAR_SHARE = 0.06  # The same, as a share of the rival's inliers. A judgement.
_CLOSE = 0.02  # Of a scan: a loss at which residuals decide. A judgement.
_FINER = 0.6  # Of the best one's residual, which overturns it. A judgement.
_TELLING = 0.75  # Of a rival's residual, which settles a guess. A judgement.
_AS_MANY = 0.8  # Of the best one's pairs, which such a rival poses. A judgement.
_CHANCE = 0.05  # An inlier ratio that any poses get. A judgement.
_FINE_RIVALS = 4  # As many as there is time for.


def mean(values: Array) -> float:
    return float(np.nanmean(values)) if np.isfinite(values).any() else 0.0


def is_clear(ours: Array, theirs: Array) -> bool:
    """Whether we win three pairs for each that we lose, and by much."""
    both = np.isfinite(ours) & np.isfinite(theirs)
    gains = np.sort(ours[both] - theirs[both])
    if not len(gains) or (gains > 0).sum() < 3 * (gains < -_CLEAR).sum():
        return False
    # An eighth of the pairs may differ for another reason, such as a pose that flies off.
    usual, least = gains[: len(gains) - len(gains) // 8], _CLEAR_SHARE * theirs[both].mean()
    return bool(usual.mean() > max(_CLEAR if len(gains) > 3 else _CLEAR_IN_FEW, least))


def _posed(sample: Sample, candidate: Candidate) -> int:
    return int(np.isfinite(sample.scores(candidate)).sum())


def is_sound(sample: Sample, candidate: Candidate) -> bool:
    if not _posed(sample, candidate):
        return bool(sample.poses(candidate, sample.clouds)[1].mean() > 0.5)
    return mean(sample.scores(candidate)) > _CHANCE and not sample.fault_of(candidate)


def beats(sample: Sample, candidate: Candidate, rival: Candidate) -> bool:
    ours, theirs = _posed(sample, candidate), _posed(sample, rival)
    if theirs < min(3, ours):  # The rival gives the scans no poses.
        return is_sound(sample, candidate)
    return ours >= theirs / 3 and is_clear(sample.scores(candidate), sample.scores(rival))


def gain(sample: Sample, candidate: Candidate, over: Candidate) -> float:
    gains = sample.scores(candidate) - sample.scores(over)
    return mean(gains) if np.isfinite(gains).any() else -1.0


def best_of(sample: Sample, candidates: list[Candidate], finely: bool = True) -> Candidate:
    """Of those that no other clearly beats, the earliest."""
    best = candidates[0]
    for candidate in candidates[1:]:
        best = candidate if beats(sample, candidate, best) else best
    close = [c for c in candidates if c is not best and gain(sample, c, best) > -_CLOSE]
    for candidate in close[: _FINE_RIVALS * finely]:
        if _posed(sample, candidate) >= _AS_MANY * _posed(sample, best):
            best = candidate if sample.residual_ratio(candidate, best) < _FINER else best
    return best


def tells_apart(sample: Sample, best: Candidate, rival: Candidate) -> bool:
    """Whether the rival is worse, or gives the same poses."""
    ours, theirs = (sample.poses(each, sample.clouds)[0] for each in (best, rival))
    is_settled = beats(sample, best, rival) or np.allclose(theirs, ours, atol=1e-6)
    return is_settled or sample.residual_ratio(best, rival) < _TELLING
