"""Whether GNSS fixes are on the scans' clock, by when the two speed up, slow down and turn."""

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.sampling import spread

_STRETCH = 60.0  # Metres of route: short enough for little drift, and long beside a fix's noise.
_STRETCHES, _SAMPLES = 30, 30  # At most; and the fixes that are taken from each.
_FEWEST = 6  # Fixes in a stretch.
_LEAP, _SEARCHED = 18.0, 60.0  # Seconds by which GPS time is ahead of UTC; and either way.
_NOISE = 0.02  # Metres: the least misfit that means anything.
_CLEARLY = 0.7  # The ratio of two misfits.
_HARMLESS = 3.0  # Misfits. A shift that moves the fixes by less may be their own slow error.


def _misfit(fixes: Array, route: Array, is_used: Array) -> float:
    """Metres left once each row of complex places is fitted rigidly, with wild ones capped."""
    weights = is_used * 1.0
    for _ in range(3):
        a, b = (p - np.average(p, 1, weights)[:, None] for p in (route, fixes))
        turns = np.exp(1j * np.angle((weights * b * a.conj()).sum(axis=1, keepdims=True)))
        apart = np.abs(turns * a - b)
        ordered = np.sort(np.where(is_used, apart, np.inf), axis=1)
        cap = _NOISE + 3 * np.take_along_axis(ordered, is_used.sum(1, keepdims=True) // 2, 1)
        weights = is_used / (1 + (apart / cap) ** 4)
    return _NOISE + float(np.minimum(apart, cap)[is_used].mean())


def clock_offset(times: Array, fixes: Array, scan_times: Array, route: Array) -> float | None:
    """The seconds to add to the fixes' times: 0 unless that clearly fits better.

    None if the motion is too even to show an offset of some seconds.
    """
    flat = route[:, :2] @ [1, 1j]
    along = np.r_[0, np.cumsum(np.abs(np.diff(flat)))]
    (rows,) = np.nonzero((times > scan_times[0]) & (times < scan_times[-1]))
    rows = rows[np.unique(np.interp(times[rows], scan_times, along) // 0.5, return_index=True)[1]]
    if len(rows) < _FEWEST:
        return None
    count = int(np.clip(len(rows) * _STRETCH / max(along[-1], 1), 2 * _FEWEST, len(rows)))
    starts = spread(np.arange(0, len(rows) - count + 1, count // 3), _STRETCHES)
    rows = rows[starts[:, None] + spread(np.arange(count), _SAMPLES)]
    when, places = times[rows], fixes[rows, :2] @ [1, 1j]
    unshifted = np.interp(when, scan_times, flat)

    def ratio(shift: float) -> float:
        """Of the misfits with a shift and with none, on the same fixes."""
        is_used = (when + shift >= scan_times[0]) & (when + shift <= scan_times[-1])
        kept = is_used.sum(axis=1) >= _FEWEST
        if is_used[kept].sum() < is_used.size / 2:
            return 1.0
        shifted = np.interp(when + shift, scan_times, flat)
        after, before = (
            _misfit(places[kept], p[kept], is_used[kept]) for p in (shifted, unshifted)
        )
        is_harmless = np.abs(shifted - unshifted)[is_used].mean() < _HARMLESS * after
        return max(after / before, 1.0) if is_harmless else after / before

    best = min(np.arange(-_SEARCHED, _SEARCHED + 0.1, 0.25), key=ratio)
    near = [*best + np.arange(-0.2, 0.2, 0.01), *np.arange(-0.2, 0.2, 0.02)]
    if ratio(best := min(near, key=ratio)) < _CLEARLY:
        return round(float(best), 2)
    # On a straight road at a steady speed only the log tells, by beginning and ending as late.
    early, late = scan_times[[0, -1]] - times[[0, -1]]
    period = max(float(np.median(np.diff(each))) for each in (times, scan_times))
    is_moved = abs(early - late) <= 2 * period and min(abs(early), abs(late)) > 1 + 2 * period
    shift = float(early + late) / 2
    if is_moved and ratio(shift) < 1 / _CLEARLY:
        return round(shift, 2)
    probe = min(_LEAP, np.ptp(when) / 3)
    return None if min(ratio(-probe), ratio(probe)) < 1 / _CLEARLY else 0.0
