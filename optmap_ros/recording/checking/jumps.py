"""Detecting a jump: the pose moves where the scans say that the sensor has not."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import LEVER, separation
from optmap_ros.matching.agreement import is_ambiguous
from optmap_ros.recording.checking import run_statistics as usual
from optmap_ros.recording.checking.run_statistics import RunStatistics, SpeedLimit
from optmap_ros.recording.checking.track import Observation, Score, Track, rides_a_lift

_FAST_IN_A_SWERVE = SpeedLimit(1.5, 0.8)  # Holds ×0.7 to ×1.
_SHORTEST_RESET = 1.0  # Metres, before the steps that may go unheard. A judgement.
_GENTLE = 3.0  # Metres of offset, as when a pose creeps away. A judgement.
_LEFT_OVER = 0.4  # Of a jump, after another that undoes it. A judgement.
_GAIN = 0.15  # Of a scan: the inliers that a proof adds. A judgement.
_GAIN_FACTOR = 1.35  # The same, as a factor. Holds ×0.5 to ×1.4.
_FITS = 0.75  # Of the expected inlier ratio, which a proof reaches. Holds ×0.5 to ×1.
_FITS_IF_FAST = 0.55  # The same, after a step that is too fast. Holds ×0.5 to ×1.4.
_SHARP_PROOF = 0.1  # Of a scan: its margin, after a plausible step. A judgement.
_SHORTEST_JUMP = 2.0  # Tolerances, of 0.2 to 0.6 m each. A judgement.
_LOOK_ALIKE = 4.0  # Tolerances, beyond which a fit may be to a like place. A judgement.
_STANDING = 0.25  # Of the given step: a fit that moves less is a corridor's. Holds ×0.5 to ×1.4.
# Points off the ground, for a proof after a plausible step. With 140 to 180, a real run cut to a
# view of 120° raised a false alarm.
_FEWEST_PROBES = 200
_GAP = 3.5  # Periods of silence, after which any step is plausible. A judgement.


class Jump(NamedTuple):
    is_proven: bool  # The scans fit clearly better elsewhere. If not, the pose alone is wild.
    offset: Array  # From where the sensor is to its given pose: a shift, and a turn times a lever.

    @property
    def is_gentle(self) -> bool:
        return bool(np.linalg.norm(self.offset) < _GENTLE)

    def undoes(self, earlier: "Jump") -> bool:
        left, before = np.linalg.norm([earlier.offset + self.offset, earlier.offset], axis=1)
        return bool(left < _LEFT_OVER * before)


def detect_jump(
    current: Observation, score: Score, track: Track, stats: RunStatistics, needs_proof: bool = True
) -> Jump | None:
    last, step = track.last, current.position - track.last.position
    limit = _FAST_IN_A_SWERVE if track.swerves_to(current) else usual.FAST
    is_fast = stats.exceeds(limit, last, current)
    is_long = current.metres_from(last) > _SHORTEST_RESET + usual.UNHEARD * stats.step
    resets = is_long and stats.returns_to_origin(last, current)
    is_poor = stats.are_known and score.is_poor(track.expected(stats.inlier_ratio))
    if not (is_poor or is_fast or resets) or rides_a_lift(current.sketch, step):
        return None
    if (pose := _proven_pose(current, score, track, stats, is_fast)) is not None:
        turn = Rotation.from_matrix(current.pose[:3, :3] @ pose[:3, :3].T).as_rotvec()
        return Jump(True, np.r_[current.pose[:3, 3] - pose[:3, 3], LEVER * turn])
    is_wild = resets or (stats.are_known and stats.exceeds(usual.WILD, last, current))
    return Jump(False, np.r_[step, 0, 0, 0]) if is_wild or not needs_proof else None


def _proven_pose(
    current: Observation, score: Score, track: Track, stats: RunStatistics, is_fast: bool
) -> Array | None:
    """The pose that the scans prove the sensor to have, if it is not the given one."""
    last, tolerance, given = track.last, current.sketch.tolerance, score.inlier_ratio
    if not current.sketch.is_as_roomy_as(last.sketch):
        return None
    pose, fitted = track.fit(current, from_its_pose=not is_fast)
    least = (_FITS_IF_FAST if is_fast else _FITS) * track.expected(stats.inlier_ratio)
    is_better = fitted > max(given + _GAIN, _GAIN_FACTOR * given, least)
    if not is_better or separation(pose, current.pose) < _SHORTEST_JUMP * tolerance:
        return None
    if is_fast:
        return pose
    # A robot could have done this, so the proof must be beyond question: places can look alike.
    shift = current.pose[:3, 3] - pose[:3, 3]
    stands = np.linalg.norm(pose[:3, 3] - last.pose[:3, 3]) < _STANDING * current.metres_from(last)
    stands &= stats.periods_between(last.stamp, current.stamp) < _GAP
    is_far = np.linalg.norm(shift) > _LOOK_ALIKE * tolerance
    is_alias = is_far and (stands or is_ambiguous(track.keyframes, current.sketch, pose, shift))
    is_sharp = track.score(current._replace(pose=pose)).margin > _SHARP_PROOF
    is_ample = len(current.sketch.probes) >= _FEWEST_PROBES
    return pose if is_sharp and is_ample and not is_alias else None
