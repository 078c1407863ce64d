"""A break is where a pose jumps while the scans say that the sensor has not."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import LEVER, separation
from optmap_ros.matching.agreement import is_ambiguous
from optmap_ros.recording.checking.track import Habits, Match, Seen, Track, rides_a_lift

_GAP = 3.5  # Periods. After a longer silence the sensor may be anywhere within its reach.


class Break(NamedTuple):
    is_proven: bool  # The scans fit clearly better elsewhere. If not, the pose alone is wild.
    offset: Array  # From where the sensor is to its given pose: a shift, and a turn times a lever.

    @property
    def is_gentle(self) -> bool:
        return bool(np.linalg.norm(self.offset) < 3)

    def undoes(self, earlier: "Break") -> bool:
        return bool(
            np.linalg.norm(earlier.offset + self.offset) < 0.4 * np.linalg.norm(earlier.offset)
        )


def break_at(
    seen: Seen, match: Match, track: Track, habits: Habits, needs_proof: bool
) -> Break | None:
    last, step = track.last, seen.place - track.last.place
    leaps = habits.is_leap(last, seen, 1.5 if track.is_surprised_by(seen) else 3, 0.8)
    resets = seen.metres_from(last) > 1 + 3 * habits.step and habits.is_at_origin(seen.place)
    resets = resets and not habits.is_at_origin(last.place)
    is_poor = habits.are_known and match.is_poor(track.expected(habits.share))
    if not (is_poor or leaps or resets) or rides_a_lift(seen.sketch, step):
        return None
    if (pose := _where_instead(seen, match, track, habits, leaps)) is not None:
        turn = Rotation.from_matrix(seen.pose[:3, :3] @ pose[:3, :3].T).as_rotvec()
        return Break(True, np.r_[seen.pose[:3, 3] - pose[:3, 3], LEVER * turn])
    is_wild = resets or (habits.are_known and habits.is_wild(last, seen))
    return Break(False, np.r_[step, 0, 0, 0]) if is_wild or not needs_proof else None


def _where_instead(
    seen: Seen, match: Match, track: Track, habits: Habits, leaps: bool
) -> Array | None:
    """The pose that the scans prove the sensor to have, if it is not the given one."""
    last, tolerance = track.last, seen.sketch.tolerance
    if not seen.sketch.is_as_roomy_as(last.sketch):
        return None
    pose, fitted = track.fit(seen, from_its_pose=not leaps)
    least = (0.55 if leaps else 0.75) * track.expected(habits.share)
    is_better = fitted > max(match.share + 0.15, 1.35 * match.share, least)
    if not is_better or separation(pose, seen.pose) < 2 * tolerance:
        return None
    if leaps:
        return pose
    # A robot could have done this, so the scans must leave no doubt: places can look alike.
    shift = seen.pose[:3, 3] - pose[:3, 3]
    stands = 4 * np.linalg.norm(pose[:3, 3] - last.pose[:3, 3]) < seen.metres_from(last)
    stands &= habits.periods_between(last.stamp, seen.stamp) < _GAP
    is_far = np.linalg.norm(shift) > 4 * tolerance
    is_alias = is_far and (stands or is_ambiguous(track.keyframes, seen.sketch, pose, shift))
    is_sharp = track.backdrop.share_and_lead(seen.sketch, pose)[1] > 0.1
    return pose if is_sharp and not is_alias else None
