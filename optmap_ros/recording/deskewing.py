"""Undoing the smear that motion leaves in a raw sweep, and telling whether a sweep is raw."""

from collections import defaultdict, deque
from collections.abc import Callable

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import invert, separation, transform
from optmap_ros.core.stamps import SAME_INSTANT, SECOND
from optmap_ros.core.sweeps import unsmeared
from optmap_ros.matching.agreement import Surfaces
from optmap_ros.recording.scan import Motion, Scan

_KNOTS = 17
_HELD = 24  # Scans of one sensor that wait for the verdict.
_SLIGHT = 0.02  # Metres of smear, as `separation` gives them, that are not worth a verdict.
_FLAT = 0.25  # Metres of height within which a scan is a 2D scanner's, even if that rocks.
_CLEAR, _LIKELY = 0.75, 0.93  # The misfit of the better hypothesis over that of the other.
# The moment that a pose of the cloud's own stamp describes: that stamp, or a share of the sweep.
# KISS-ICP keeps the driver's stamp, but gives the pose at the end or the middle.
AT_STAMP, AS_IT_IS = -1.0, -2.0
_HYPOTHESES = (AS_IT_IS, AT_STAMP, 0.5, 1.0)


def deskewed(scan: Scan, moment: float) -> Scan:
    if scan.motion is None or moment == AS_IT_IS:
        return scan._replace(motion=None)
    times, route = scan.motion
    first, last = float(times.min()), float(times.max())
    knots = np.linspace(first, last, _KNOTS) - (moment != AT_STAMP) * (
        first + moment * (last - first)
    )
    moves = invert(scan.pose) @ route.extended_to(scan.stamp + (knots * SECOND).astype(np.int64))
    return scan._replace(points=unsmeared(scan.points, times, first, last, moves), motion=None)


def _sample(scan: Scan, count: int) -> Scan:
    assert scan.motion is not None
    rows = np.random.default_rng(0).integers(len(scan.points), size=count)
    rows = np.unique(rows) if count < len(scan.points) else np.arange(len(scan.points))
    return scan._replace(
        points=scan.points[rows], motion=Motion(scan.motion.times[rows], scan.motion.route)
    )


def _smear(scan: Scan) -> float:
    if scan.motion is None:
        return 0.0
    times = scan.motion.times[:: 1 + len(scan.points) // 1009]
    ends = (np.array([times.min(), times.max()]) * SECOND).astype(np.int64)
    return float(separation(*scan.motion.route.extended_to(scan.stamp + ends)))


def _surfaces(points: Array) -> Surfaces:
    """A 2D scanner's lines are stood up as walls, or its own plane would be the only surface."""
    if np.ptp(points[:, 2]) < _FLAT:
        points = np.concatenate([points + np.array([0, 0, z, 0], "f4") for z in (-0.25, 0, 0.25)])
    return Surfaces(points)


def _misfits(earlier: Scan, later: Scan, are_poses_biased: bool) -> Array:
    """Of two scans under each hypothesis. The right one lays their surfaces on each other."""
    assert later.motion is not None
    near = later.motion.route.stamps - later.stamp
    has_one_pose = (np.abs(near) < SECOND // 25).sum() == (np.abs(near) <= SAME_INSTANT).sum() == 1
    earlier, later, found = _sample(earlier, 12_000), _sample(later, 1000), []
    for moment in _HYPOTHESES[: 4 if has_one_pose and not are_poses_biased else 2]:
        moved = transform(invert(earlier.pose) @ later.pose, deskewed(later, moment).points)
        found.append(
            _surfaces(deskewed(earlier, moment).points).misfits(moved[None], are_poses_biased)[0]
        )
    return np.array(found + [1.0] * (4 - len(found))) + 0.001


class _Evidence:
    """On one sensor. Poses that were computed from smeared scans make them agree."""

    def __init__(self, are_poses_biased: bool) -> None:
        self._are_poses_biased = are_poses_biased
        self.verdict: float | None = None
        self._moving = deque[Scan](maxlen=_HELD // 2)
        self._misfits: list[Array] = []
        self._count = 0

    def take(self, scan: Scan) -> None:
        self._moving.append(_sample(scan, 12_000))
        self._count += 1
        if self._count % (3 if self._count < 4 * _HELD else 20):
            return
        # Two scans from much the same view are smeared alike, and far ones do not overlap.
        earlier = [old for old in self._moving if separation(old.pose, scan.pose, 3.0) < 4]
        if earlier[0].stamp != scan.stamp:
            if np.isfinite(misfits := _misfits(earlier[0], scan, self._are_poses_biased)).all():
                self._misfits.append(misfits)
            if len(self._misfits) >= 3:
                self.verdict = self.best(_CLEAR if len(self._misfits) < 7 else _LIKELY)

    def best(self, margin: float) -> float | None:
        if not self._misfits:
            return None
        plain, at_stamp, *shifted = np.exp(np.log(self._misfits).mean(axis=0))
        raw, moment = min(
            (_CLEAR * at_stamp, AT_STAMP), *zip(shifted, _HYPOTHESES[2:], strict=True)
        )
        raw = at_stamp if moment == AT_STAMP else raw
        return moment if raw < margin * plain else AS_IT_IS if plain < margin * raw else None


class Deskewer:
    """`mode` is auto, on or off.

    Where the poses are computed here, the clouds are likely a driver's, and the poses are those of
    the sweeps' middles.
    """

    def __init__(self, mode: str, say: Callable[[str], None], computes_poses: bool = False) -> None:
        self._mode, self._say, self._computes_poses = mode, say, computes_poses
        self._evidence = defaultdict[str, _Evidence](lambda: _Evidence(computes_poses))
        self._held = deque[tuple[Scan, bool]]()  # Each with whether it is smeared enough to matter.

    @property
    def finds_raw(self) -> bool:
        verdicts = {evidence.verdict for evidence in self._evidence.values()} - {None, AS_IT_IS}
        return self._mode == "on" or bool(verdicts)

    def hold(self, scan: Scan) -> None:
        if awaits_verdict := self._awaits_verdict(scan):
            self._evidence[scan.sensor].take(scan)
        self._held.append((scan, awaits_verdict))

    def release(self, flushes: bool) -> list[Scan]:
        """The scans that need wait no longer for the verdict on their sensor, in order."""
        done = []
        while self._held:
            scan, is_waiting = self._held[0]
            is_waiting = is_waiting and self._evidence[scan.sensor].verdict is None
            if is_waiting and not flushes and len(self._held) <= _HELD * len(self._evidence):
                break
            done.append(self._held.popleft()[0])
        return done

    def deskew(self, scan: Scan) -> Scan:
        return scan if scan.motion is None else deskewed(scan, self._moment_of(scan))

    def forget(self, sensor: str) -> None:
        self._evidence.pop(sensor, None)

    def _awaits_verdict(self, scan: Scan) -> bool:
        if scan.motion is None or self._mode != "auto":
            return False
        return self._evidence[scan.sensor].verdict is None and _smear(scan) > _SLIGHT

    def _moment_of(self, scan: Scan) -> float:
        evidence = self._evidence[scan.sensor]
        moment = evidence.verdict if evidence.verdict is not None else evidence.best(_LIKELY)
        if self._mode == "on":
            moment = AT_STAMP
        elif moment is None:
            moment = AT_STAMP if self._computes_poses else AS_IT_IS
            if _smear(scan) > 10 * _SLIGHT:
                taken = "deskewed already" if moment == AS_IT_IS else "raw"
                self._say(
                    f"the scans cannot tell whether they are raw, so some are taken to be {taken}; "
                    "`deskew` settles it"
                )
        elif moment != AS_IT_IS:
            self._say(
                "the clouds are smeared by motion, so they are deskewed from their points' times"
            )
        return 0.5 if self._computes_poses and moment == AT_STAMP else moment
