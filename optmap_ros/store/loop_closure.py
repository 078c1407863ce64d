"""Spreading the corrections of a few keyframes over every scan."""

from typing import Any

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import LEVER, blend, invert, separation
from optmap_ros.core.georeference import Georeference
from optmap_ros.core.trajectory import Trajectory

KEYFRAME_TOLERANCE = 1_000_000  # Nanoseconds. Path stamps often pass through float seconds.
_SMALLEST_JUMP = 0.02  # Metres.
_UNEXPLAINED_SHARE = 0.4


def georeference_of(meta: dict[str, Any]) -> Georeference | None:
    """A run's is part of its optimisation, so whatever replaces those poses takes it along."""
    values = meta.get("optimization", {}).get("georeference") or meta.get("georeference")
    return Georeference.from_json(values) if values else None


def _explains_step(odometry: Trajectory, scans: Array, way: int, own: Array, other: Array) -> Array:
    """Whether two corrections remove the surprise in each scan's pose.

    The surprise is against constant velocity through the two scans that lie in the direction
    `way`. `own` corrects the scan and `other` corrects those two.
    """
    near, far = scans + way, scans + 2 * way
    stamps, poses = odometry.stamps, odometry.poses
    share = (stamps[scans] - stamps[far]) / (stamps[near] - stamps[far])
    expected = blend(poses[far], poses[near], share)
    explained = np.zeros(len(scans), bool)
    for lever in (LEVER, 0.0):  # A sharp turn hides a jump in attitude, but not one in position.
        surprise = separation(poses[scans], expected, lever)
        left = separation(own @ poses[scans], other @ expected, lever)
        explained |= (surprise > _SMALLEST_JUMP) & (left < _UNEXPLAINED_SHARE * surprise)
    return explained


def _frame_jumps(odometry: Trajectory, earlier: Array, later: Array) -> Array:
    """The scans at which the odometry's frame itself jumps from one correction to the next."""
    scans = np.arange(2, len(odometry))
    scans = scans[separation(earlier[scans - 1], later[scans - 1]) > 1e-6]
    if len(scans):
        scans = scans[_explains_step(odometry, scans, -1, later[scans - 1], earlier[scans - 1])]
    # The start of a turn is a surprise only from behind. A jump is one from both sides.
    confirmed = scans == len(odometry) - 1
    last_old = scans[~confirmed] - 1
    if len(last_old):
        confirmed[~confirmed] = _explains_step(
            odometry, last_old, 1, earlier[last_old], later[last_old]
        )
    return scans[confirmed]


def corrected_poses(odometry: Trajectory, keyframes: Trajectory) -> tuple[Array, int] | None:
    """Every scan's corrected pose, and the first keyframe's stamp; None if no keyframe fits.

    The full rigid correction is interpolated between keyframes and held past the ends. Some
    odometry adopts a loop closure itself, and its later poses must not be corrected again: so a
    jump in the odometry switches corrections at once, after the last keyframe to none.
    """
    raw, found = odometry.at(keyframes.stamps, tolerance=KEYFRAME_TOLERANCE)
    if not found.any():
        return None
    stamps = keyframes.stamps[found]
    corrections = np.concatenate([keyframes.poses[found] @ invert(raw[found]), [np.eye(4)]])
    passed = np.searchsorted(stamps, odometry.stamps + KEYFRAME_TOLERANCE, side="right")
    earlier, later = corrections[np.maximum(passed - 1, 0)], corrections[passed]
    share = np.zeros(len(odometry))
    inside = (passed > 0) & (passed < len(stamps))
    start, end = stamps[passed[inside] - 1], stamps[passed[inside]]
    share[inside] = np.clip((odometry.stamps[inside] - start) / (end - start), 0, 1)
    for jump in _frame_jumps(odometry, earlier, later)[::-1]:
        interval = np.flatnonzero(passed == passed[jump - 1])
        share[interval] = interval >= jump
    # Blending the corrected poses, not the corrections, does not depend on where the origin is.
    return blend(earlier @ odometry.poses, later @ odometry.poses, share), int(stamps[0])
