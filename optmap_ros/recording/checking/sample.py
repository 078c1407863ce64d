"""Pairs of nearby scans from all over an input, on which its readings are compared."""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.geometry import invert, separation, transform
from optmap_ros.core.limits import MAX_RANGE
from optmap_ros.core.points import measured_points
from optmap_ros.core.settings import IngestSettings
from optmap_ros.core.stamps import SAME_INSTANT, SECOND
from optmap_ros.core.trajectory import Trajectory
from optmap_ros.matching.agreement import Backdrop, Sketch, Surfaces, sketch, spread
from optmap_ros.recording.checking.auditor import (
    BASELINE,
    BASELINE_LEVER,
    are_comparable,
    fault_between,
    verdict,
    with_ground,
)
from optmap_ros.recording.mounts import Mounts
from optmap_ros.recording.scan import Scan
from optmap_ros.select.spacing import evenly_spaced
from optmap_ros.sources.messages import Cloud, trajectory_of
from optmap_ros.sources.poses.transform_tree import TransformTree
from optmap_ros.sources.source import Reading

_PLACES, _FINE_PLACES, _AUDITED_PLACES = 20, 8, 7
_FINE_RIVALS = 4


class Candidate(NamedTuple):
    """A reading, and what is changed in it."""

    reading: Reading
    changes: tuple[str, ...] = ()
    change: Callable[[Array], Array] | None = None  # Of the poses.
    body: str = ""  # The frame that they describe.
    lines: int = 0  # How much later in its file each scan's pose stands.
    turn: Array | None = None  # Of the sensor on its mount.
    offset: int = 0  # Nanoseconds added to the clouds' stamps.

    @property
    def name(self) -> str:
        return (
            " and ".join(filter(None, (self.reading.name, *self.changes))) or "the poses as given"
        )

    def varied(self, name: str, **changes: object) -> "Candidate":
        return self._replace(changes=(*self.changes, name), **changes)  # type: ignore[arg-type]

    def unshifted(self) -> "Candidate":
        return self._replace(changes=self.changes[:-1], offset=0) if self.offset else self

    def restamped(self, clouds: Sequence[Cloud]) -> Sequence[Cloud]:
        return [c._replace(stamp=c.stamp + self.offset) for c in clouds] if self.offset else clouds

    def altered(self, stamps: Array, poses: Array) -> tuple[Array, Array]:
        if self.lines:
            stamps, poses = (stamps[:-1], poses[1:]) if self.lines > 0 else (stamps[1:], poses[:-1])
        return stamps, self.change(poses) if self.change else poses


def _mean(values: Array) -> float:
    known = values[np.isfinite(values)]
    return float(known.mean()) if len(known) else 0.0


_Trial = tuple[Backdrop, Sketch]  # A pair's earlier scan, and the later one to lay on it.


def _trials_of(sketches: list[Sketch | None]) -> list[_Trial | None]:
    return [
        (Backdrop([(earlier, np.eye(4))]), with_ground(later)) if earlier and later else None
        for earlier, later in zip(sketches[::2], sketches[1::2], strict=True)
    ]


def _shares(trials: list[_Trial | None], motions: Array, known: Array) -> Array:
    found = np.full(known.shape, np.nan)
    for place, trial in enumerate(trials):
        if trial:
            found[:, place] = trial[0].shares(trial[1], motions[:, place])
    return np.where(known, found, np.nan)


class Sample:
    """Of the first sensor. The pairs are the same for every reading, so that all are comparable."""

    def __init__(
        self, readings: list[Reading], tree: TransformTree, settings: IngestSettings
    ) -> None:
        self._first, self._tree, self._settings = readings[0], tree, settings
        self._mounts = Mounts(settings, tree)
        self._routes: dict[int, Trajectory] = {}
        self._stamps: dict[int, dict[object, int]] = {}
        self._scores: dict[int, tuple[Candidate, Array]] = {}
        self._faults: dict[int, str] = {}
        lead = self._first.clouds[0]
        self._clouds = [
            c for c in self._first.clouds if (c.topic, c.frame) == (lead.topic, lead.frame)
        ]
        self.duration = (self._clouds[-1].stamp - lead.stamp) / SECOND
        self._pairs: list[Cloud] = []  # The earlier and the later of each, in turn.
        self._points: list[Array] = []
        for pair in self._nearby_pairs(readings):
            with suppress(OptMapError):  # The pipeline counts the cause.
                self._points += [self._read(cloud) for cloud in pair]
                self._pairs += pair
        gaps = np.diff([cloud.stamp for cloud in self._pairs])[::2]
        self.duration_of_baseline = max(
            float(np.median(np.abs(gaps))) / SECOND if len(gaps) else 0, 0.1
        )

    @staticmethod
    def _read(cloud: Cloud) -> Array:
        points = cloud.read().points
        if len(points) > 16_000:
            rows = np.sort(np.random.default_rng(0).integers(len(points), size=16_000))
            points = points.take(rows, axis=0)
        axes = np.ascontiguousarray(points[:, :3].T)
        points = points.compress(np.isfinite(axes).all(axis=0) & axes.any(axis=0), axis=0)
        if len(points) < 100:
            raise OptMapError("too few points to compare")
        return points

    def _nearby_pairs(self, readings: list[Reading]) -> list[list[Cloud]]:
        if (count := len(self._clouds)) < 2:
            return []
        steps = np.full(count, BASELINE / 3)  # Where no reading gives poses.
        for reading in readings[:3]:
            poses, found = self._poses(Candidate(reading), self._clouds)
            if (known := found[1:] & found[:-1]).sum() >= min(8, count - 1) > 0:
                moved = separation(poses[1:], poses[:-1], BASELINE_LEVER)
                steps[1:] = np.where(known, np.minimum(moved, BASELINE), np.median(moved[known]))
                break
        along = np.cumsum(steps)
        # Poses that fly off must not draw every pair to themselves.
        usual = np.minimum(steps[1:], max(np.percentile(steps[1:], 70), 0.1))
        later = evenly_spaced(usual, min(_PLACES, count - 1)) + 1
        earlier = np.clip(np.searchsorted(along, along[later] - BASELINE, "right") - 1, 0, None)
        return [
            [self._clouds[min(i, j - 1)], self._clouds[j]]
            for i, j in zip(earlier, later, strict=True)
        ]

    def _route(self, reading: Reading) -> Trajectory:
        if id(reading.poses) not in self._routes:
            self._routes[id(reading.poses)] = trajectory_of(reading.poses)
        return self._routes[id(reading.poses)]

    def _stamps_of(self, reading: Reading, clouds: Sequence[Cloud]) -> Array:
        if id(reading.clouds) not in self._stamps:
            self._stamps[id(reading.clouds)] = {cloud.read: cloud.stamp for cloud in reading.clouds}
        known = self._stamps[id(reading.clouds)]
        return np.array([known.get(cloud.read, -(2**61)) for cloud in clouds], np.int64)

    def _poses(
        self, candidate: Candidate, clouds: Sequence[Cloud], shifts: Sequence[float] = (0,)
    ) -> tuple[Array, Array]:
        """The sensor's pose at each cloud, for each further shift of their stamps in turn."""
        reading, lead, gap = candidate.reading, self._clouds[0], self._settings.max_pose_gap
        offsets = candidate.offset + (np.array(shifts)[:, None] * SECOND).astype(np.int64)
        stamps = (self._stamps_of(reading, clouds) + offsets).ravel()
        if not reading.poses:
            poses, found = self._tree.lookup(reading.world_frame, lead.frame, stamps, gap)
            return poses @ self._mount(candidate), found
        route = self._route(reading)
        lines = candidate._replace(change=None).altered(route.stamps, route.poses)
        poses, found = Trajectory(*lines).at(stamps, gap)
        return (candidate.change(poses) if candidate.change else poses) @ self._mount(
            candidate
        ), found

    def _mount(self, candidate: Candidate) -> Array:
        reading, lead = candidate.reading, self._clouds[0]
        frames = reading.poses[-1][2:4] if reading.poses else (reading.world_frame, lead.frame)
        child, in_world = candidate.body or frames[1], self.presumes_world(reading)
        mount = self._mounts.of(lead, frames[0], child, in_world).pose
        return mount if candidate.turn is None else mount @ candidate.turn

    def _motions(self, candidate: Candidate, shifts: Sequence[float] = (0,)) -> tuple[Array, Array]:
        """From the later scan of each pair to the earlier, and whether that is known."""
        poses, found = self._poses(candidate, self._pairs, shifts)
        motions, known = invert(poses[::2]) @ poses[1::2], found[::2] & found[1::2]
        return motions.reshape(len(shifts), -1, 4, 4), known.reshape(len(shifts), -1)

    def shares_stamps(self, reading: Reading) -> bool:
        """Whether there is one pose for each scan, at its very stamp."""
        if not 1 < len(reading.poses) < 2 * len(reading.clouds) or len(self._route(reading)) < 2:
            return False
        stamps = self._stamps_of(reading, self._clouds)
        return bool(self._route(reading).at(stamps, 0, 2 * SAME_INSTANT)[1].mean() > 0.5)

    def other_bodies(self, reading: Reading) -> list[str]:
        """The frames that poses with no child frame could describe, but for the presumed one."""
        sensor, world = self._clouds[0].frame, reading.poses[-1].parent
        others = set(self._tree.rigid_with(sensor)) - {self._tree.body_of(sensor), world}
        return sorted(others, key=lambda frame: (frame != sensor, "imu" not in frame, frame))[:8]

    def presumes_world(self, reading: Reading) -> bool:
        world = reading.poses[-1].parent if reading.poses else ""
        return self._mounts.is_in_world(
            self._clouds[0], world or reading.world_frame, reading.in_world
        )

    @cached_property
    def _sketches(self) -> list[Sketch | None]:
        return [self._sketch(points) for points in self._points]

    @staticmethod
    def _sketch(points: Array, pose: Array | None = None) -> Sketch | None:
        with suppress(OptMapError):
            return sketch(measured_points(points, pose))
        return None

    @cached_property
    def _trials(self) -> list[_Trial | None]:
        return _trials_of(self._sketches)

    def _score(self, candidate: Candidate) -> Array:
        if id(candidate) not in self._scores:
            found = (
                _shares(self._trials, *self._motions(candidate))[0] if self._pairs else np.empty(0)
            )
            self._scores[id(candidate)] = (candidate, found)
        return self._scores[id(candidate)][1]

    def finds_world_points(self) -> bool | None:
        """None if the scans cannot tell."""
        poses, found = self._poses(Candidate(self._first), self._pairs or self._clouds[:1])
        if found.sum() < 2 or not self._pairs:
            return None
        middles = np.array(
            [np.median(spread(points, 999)[:, :3], axis=0) for points in self._points]
        )
        sensors, middles = poses[found, :3, 3], middles[found]
        ranges = [np.median(np.linalg.norm(middles - start, axis=1)) for start in (0, sensors)]
        if max(ranges) > MAX_RANGE / 4 > min(ranges):
            return bool(ranges[1] < ranges[0])
        local = [self._sketch(p, pose) for p, pose in zip(self._points, poses, strict=True)]
        as_world = _shares(_trials_of(local), *self._motions(Candidate(self._first)))[0]
        as_sensor = self._score(Candidate(self._first))
        # In a corridor, scans agree as they are too. But only world points move with the sensor.
        follows = middles.var(axis=0).sum() > 0.15 * sensors.var(axis=0).sum()
        if follows and _mean(as_world) > 0.2 and _is_clear(as_world, as_sensor):
            # Scans of a slow sensor agree better as they are than under wrong poses, but not well.
            return None if self._audited(poses, np.eye(4), local, as_world, 0.25) else True
        return False if _is_clear(as_sensor, as_world) and _mean(as_sensor) > 0.2 else None

    def is_clearly_better(self, candidate: Candidate, than: Candidate) -> bool:
        ours, theirs = self._score(candidate), self._score(than)
        if np.isfinite(theirs).sum() < min(3, np.isfinite(ours).sum()):
            return self.is_sound(candidate)  # The other gives the scans no poses.
        return np.isfinite(ours).sum() >= np.isfinite(theirs).sum() / 3 and _is_clear(ours, theirs)

    def fault_of(self, candidate: Candidate) -> str:
        """Advice, if at most places another pose fits clearly better than the candidate's."""
        if not self._pairs:
            return ""
        if id(candidate) not in self._faults:
            poses, mount = self._poses(candidate, self._pairs)[0], self._mount(candidate)
            fault = self._audited(poses, mount, self._sketches, self._score(candidate), 0.6)
            self._faults[id(candidate)] = fault
        return self._faults[id(candidate)]

    def _audited(
        self, poses: Array, mount: Array, sketches: list[Any], score: Array, share: float
    ) -> str:
        parts = zip(self._pairs, self._points, poses, sketches, strict=True)
        scans = [
            (Scan(cloud.stamp, points, pose, mount), each) for cloud, points, pose, each in parts
        ]
        places = spread(np.flatnonzero(np.isfinite(score)), _AUDITED_PLACES)
        pairs = [scans[2 * place : 2 * place + 2] for place in places]
        return verdict(
            Counter(fault_between(*pair) for pair in pairs if are_comparable(*pair)), share
        )

    def is_sound(self, candidate: Candidate) -> bool:
        score = self._score(candidate)
        if not np.isfinite(score).any():
            return bool(self._poses(candidate, self._clouds)[1].mean() > 0.5)
        return _mean(score) > 0.05 and not self.fault_of(candidate)

    def best_of(self, candidates: list[Candidate], finely: bool = True) -> Candidate:
        """Of those that no other clearly beats, the earliest."""
        best = candidates[0]
        for candidate in candidates[1:]:
            best = candidate if self.is_clearly_better(candidate, best) else best
        close = [c for c in candidates if c is not best and self.gain(c, best) > -0.02]
        for candidate in close[: _FINE_RIVALS * finely]:
            if (
                np.isfinite(self._score(candidate)).sum()
                >= 0.8 * np.isfinite(self._score(best)).sum()
            ):
                best = candidate if self._misfit_ratio(candidate, best) < 0.6 else best
        return best

    def tells_apart(self, best: Candidate, rivals: list[Candidate]) -> bool:
        """Whether each rival is worse, or gives the same poses."""
        ours = self._poses(best, self._clouds)[0]
        return all(
            self.is_clearly_better(best, rival)
            or np.allclose(self._poses(rival, self._clouds)[0], ours, atol=1e-6)
            or self._misfit_ratio(best, rival) < 0.75
            for rival in rivals
            if rival.reading.flag != best.reading.flag
        )

    def gain(self, candidate: Candidate, over: Candidate) -> float:
        gains = self._score(candidate) - self._score(over)
        return _mean(gains) if np.isfinite(gains).any() else -1.0

    @cached_property
    def _surfaces(self) -> dict[int, tuple[Surfaces, Array]]:
        found = {}
        for place in spread(np.arange(len(self._pairs) // 2), _FINE_PLACES).tolist():
            earlier, later = self._sketches[2 * place : 2 * place + 2]
            if earlier and later:
                found[place] = Surfaces(earlier.points), spread(later.points, 500)
        return found

    def _misfits(self, motions: Array, known: Array) -> Array:
        """For each version of the motions, which are close to the first, the mean misfit."""
        found = [
            surfaces.misfits(np.array([transform(motion, points) for motion in motions[:, place]]))
            for place, (surfaces, points) in self._surfaces.items()
            if known[:, place].all()
        ]
        usable = [misfits for misfits in found if np.isfinite(misfits).all()]
        return np.mean(usable, axis=0) + 0.002 if len(usable) >= 2 else np.ones(len(motions))

    def _misfit_ratio(self, candidate: Candidate, to: Candidate) -> float:
        if not self._pairs:
            return 1.0
        motions, known = map(
            np.concatenate, zip(self._motions(candidate), self._motions(to), strict=True)
        )
        if separation(*motions)[known.all(axis=0)].max(initial=0) < 0.01:
            return 1.0
        # Each is measured on the surfaces that the other finds too, so that neither is favoured.
        ours, theirs = self._misfits(motions, known) + self._misfits(motions[::-1], known)[::-1]
        return float(ours / theirs)

    def best_offset(self, candidate: Candidate, offsets: list[float]) -> float | None:
        """In seconds. None unless one stands out, which on a steady course none does."""
        if not self._pairs or not offsets:
            return None
        found = _shares(self._trials, *self._motions(candidate, offsets))
        counts = np.isfinite(found).sum(axis=1)
        usable = np.flatnonzero(counts >= max(3, len(self._pairs) // 4))
        means = np.nansum(found[usable], axis=1) / counts[usable]
        if not len(usable) or means.max() < 1.3 * np.median(means):
            return None
        return offsets[usable[means.argmax()]]

    def refined_offset(self, candidate: Candidate, reach: float, margin: float) -> float | None:
        """A nearby offset whose misfit is below `margin` of the candidate's."""
        if not self._pairs:
            return None
        shifts = np.r_[0, np.linspace(-reach, reach, 20)]
        misfits = self._misfits(*self._motions(candidate, shifts.tolist()))
        is_better = misfits.min() < margin * misfits[0]
        return candidate.offset / SECOND + float(shifts[misfits.argmin()]) if is_better else None


def _is_clear(ours: Array, theirs: Array) -> bool:
    both = np.isfinite(ours) & np.isfinite(theirs)
    gains = np.sort(ours[both] - theirs[both])
    if not len(gains) or (gains > 0).sum() < 3 * (gains < -0.03).sum():
        return False
    # A few places may differ for another reason, such as a pose that flies off.
    usual = gains[: len(gains) - len(gains) // 8].mean()
    return bool(usual > max(0.03 if len(gains) > 3 else 0.15, 0.06 * theirs[both].mean()))
