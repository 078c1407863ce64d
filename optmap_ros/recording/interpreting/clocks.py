"""Finding a constant offset between the clouds' clock and the poses'."""

import numpy as np

from optmap_ros.core.stamps import SECOND
from optmap_ros.recording.interpreting.candidate import Candidate
from optmap_ros.recording.interpreting.ranking import beats
from optmap_ros.recording.interpreting.sample import Sample
from optmap_ros.sources.point_times import LONGEST_SWEEP

LEAP_SECONDS = (37, -37, 18, -18, 19, -19)  # Between TAI, GPS time and UTC.
_FARTHEST = 120.0  # Seconds that are searched either way. A judgement.
_PEAK = 1.3  # Times the median inlier ratio of all offsets. A judgement.
_WHOLE = 0.03  # Seconds from a whole one, by which clocks mostly differ. A judgement.
_OVERTURNS = 0.6  # Of the residual at a whole offset or none. A judgement.
_IMPROVES = (0.9, 0.99)  # Of that at an odd one, and at a refined one. A judgement.


def _coarse_offset(sample: Sample, base: Candidate, baseline: float) -> float | None:
    """Round the header's stamps, and where the two series meet. On a steady course none peaks."""
    reach = min(_FARTHEST, (sample.clouds[-1].stamp - sample.clouds[0].stamp) / SECOND / 2)
    clouds, poses = ([i.stamp for i in items] for items in (base.given.clouds, base.given.poses))
    ends = [(pick(poses) - pick(clouds)) / SECOND for pick in (min, max) if poses]
    shifts = np.arange(-reach, reach, max(baseline / 8, reach / 300))
    offsets = [end + s for end in (0.0, *(e for e in ends if abs(e) > reach / 2)) for s in shifts]
    if not offsets:
        return None
    found = sample.pairs.inlier_ratios(*sample.motions(base, offsets))
    usable = np.flatnonzero(np.isfinite(found).sum(axis=1) >= max(3, found.shape[1] // 2))
    means = np.nanmean(found[usable], axis=1)
    has_peak = len(usable) and means.max() >= _PEAK * np.median(means)
    return offsets[usable[means.argmax()]] if has_peak else None


def with_best_clock(sample: Sample, best: Candidate) -> Candidate:
    if not sample.ends or best.lines or (sample.has_a_pose_a_scan(best.given) and not best.offset):
        return best
    base, has_times = best.unshifted(), best.given.clouds[0].has_times
    gaps = np.abs(np.diff([cloud.stamp for cloud in sample.ends])[::2])
    baseline = max(float(np.median(gaps)) / SECOND, 0.1)  # Seconds between a pair's scans.
    found = _coarse_offset(sample, base, baseline)
    # A raw sweep seems to be of its middle, which is no fault of the clocks.
    if found is not None and abs(found) > LONGEST_SWEEP * has_times:
        best = shifted if beats(sample, shifted := base.shifted(found), best) else best
    margin = _IMPROVES[0] if best.offset % SECOND else _OVERTURNS
    for reach in (baseline / 3, baseline / 20) if not has_times or best.offset % SECOND else ():
        shifts = np.r_[0, np.linspace(-reach, reach, 20)]
        residuals = sample.pairs.residuals(*sample.motions(best, shifts.tolist()))
        if residuals.min() < margin * residuals[0]:
            seconds = best.offset / SECOND + float(shifts[residuals.argmin()])
            digits = 0 if abs(seconds - round(seconds)) < _WHOLE else 3
            best = base.shifted(round(seconds, digits))
        elif margin == _OVERTURNS:
            break
        margin = _IMPROVES[1]
    return best if best.offset else base
