"""When in its sweep each point was measured, whichever way its driver says so."""

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.stamps import SECOND

TIME_NAMES = ("t", "time", "timestamp", "offset_time", "time_stamp", "time_offset")
LONGEST_SWEEP = 0.25  # Seconds.
_SHORTEST_SWEEP = LONGEST_SWEEP / 500


def sweep_times(values: Array, stamp: int) -> Array | None:
    """Float32 seconds from the cloud's stamp; None if the values are not those of one sweep.

    Units differ by a thousand, so only one of them gives a sweep a believable length.
    """
    values = values.reshape(-1)
    # Cells of an organised cloud that got no return hold NaN or zero.
    known = values[:: 1 + len(values) // 4001].astype(np.float64)
    known = known[np.isfinite(known) & (known != 0)]
    if not len(known):
        return None
    low, high = known.min(), known.max()
    units = [u for u in (1, 1e-3, 1e-6, 1e-9) if _SHORTEST_SWEEP < (high - low) * u < LONGEST_SWEEP]
    if not units:
        return None
    zero = 0.0
    if max(-low, high) * units[0] > LONGEST_SWEEP:  # On a clock, if not always the stamp's.
        zero = stamp / SECOND / units[0]
        zero = zero if abs(zero - low) * units[0] < 2 * LONGEST_SWEEP else low
    times = ((values.astype(np.float64) - zero) * units[0] if zero else values * units[0]).astype(
        np.float32
    )
    times[~(np.abs(times) < 2 * LONGEST_SWEEP)] = 0
    return times
