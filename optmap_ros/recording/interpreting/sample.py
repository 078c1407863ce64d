"""Pairs of nearby scans from all over an input, and how well they agree under a candidate."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import cache, cached_property

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.geometry import invert, separation, transform
from optmap_ros.core.points import measured_points
from optmap_ros.core.sampling import spread
from optmap_ros.core.settings import IngestSettings
from optmap_ros.core.stamps import SAME_INSTANT, SECOND
from optmap_ros.core.trajectory import Trajectory
from optmap_ros.matching.agreement import Backdrop, Surfaces, sketch
from optmap_ros.recording.checking import diagnosis, extrinsic
from optmap_ros.recording.checking.diagnosis import BASELINE, BASELINE_LEVER, Sketched
from optmap_ros.recording.interpreting.candidate import Candidate
from optmap_ros.recording.mounts import Mounts
from optmap_ros.recording.scan import Scan
from optmap_ros.select.spacing import evenly_spaced
from optmap_ros.sources.messages import Cloud, trajectory_of
from optmap_ros.sources.poses.transform_tree import TransformTree
from optmap_ros.sources.source import Interpretation, Source

# What is compared, as far as a second's time allows: pairs in all, and for each closer look.
_PAIRS, _FINE_PAIRS, _DIAGNOSED_PAIRS, _REGISTERED_PAIRS = 20, 8, 7, 12
_POINTS = (100, 16_000)  # The fewest and the most of a scan.
_WRONG = 0.6  # Of the diagnosed pairs fail, under a wrong candidate. Holds ×0.7 to ×1.4.
_NOISE = 0.002  # Metres added to residuals, so that tiny ones tie. A judgement.
_SAME_MOTION = 0.01  # Metres, within which two candidates tie. A judgement.


class Pairs:
    """The earlier and the later scan of each, in turn, in the sensor's frame."""

    def __init__(self, points: Sequence[Array], poses: Sequence[Array | None] | Array) -> None:
        self.sketches, self._laid = {}, {}
        for pair in range(len(points) // 2):
            with suppress(OptMapError):
                ends = (
                    sketch(measured_points(points[n], poses[n])) for n in (2 * pair, 2 * pair + 1)
                )
                earlier, later = self.sketches[pair] = tuple(ends)
                self._laid[pair] = Backdrop([(earlier, np.eye(4))]), diagnosis.with_ground(later)

    def inlier_ratios(self, motions: Array, known: Array) -> Array:
        found = np.full(known.shape, np.nan)
        for pair, (earlier, later) in self._laid.items():
            found[:, pair] = earlier.inlier_ratios(later, motions[:, pair])
        return np.where(known, found, np.nan)

    @cached_property
    def _surfaces(self) -> dict[int, tuple[Surfaces, Array]]:
        chosen = {n: self.sketches[n] for n in spread(np.array([*self.sketches]), _FINE_PAIRS)}
        return {n: (Surfaces(a.points), spread(b.points, 500)) for n, (a, b) in chosen.items()}

    def residuals(self, motions: Array, known: Array) -> Array:
        """For each version of the motions, which are close to the first, the mean in metres."""
        found = [
            surfaces.misfits(np.array([transform(motion, points) for motion in motions[:, pair]]))
            for pair, (surfaces, points) in self._surfaces.items()
            if known[:, pair].all()
        ]
        usable = [residuals for residuals in found if np.isfinite(residuals).all()]
        return np.mean(usable, axis=0) + _NOISE if len(usable) >= 2 else np.ones(len(motions))


def _read(cloud: Cloud) -> Array:
    """Not `thinned`: the points may be in UTM or in millimetres, which its voxels would spoil."""
    points, (fewest, most) = cloud.read().points, _POINTS
    if len(points) > most:
        points = points.take(np.sort(np.random.default_rng(0).integers(len(points), size=most)), 0)
    axes = np.ascontiguousarray(points[:, :3].T)
    points = points.compress(np.isfinite(axes).all(axis=0) & axes.any(axis=0), axis=0)
    if len(points) < fewest:
        raise OptMapError("too few points to compare")
    return points


class Sample:
    """Of the first sensor. The pairs are the same for every candidate, so all are comparable."""

    def __init__(self, source: Source, settings: IngestSettings) -> None:
        self.settings, self.tree = settings, TransformTree(source.transforms)
        self._mounts = Mounts(settings, self.tree)
        self._routes: dict[int, Trajectory] = {}  # Interpretations share their lists, so by `id`.
        self._stamps: dict[int, dict[object, int]] = {}
        self.scores, self.fault_of = cache(self._scores), cache(self._fault_of)
        self.registered = cache(self._registered)
        lead, *_ = clouds = source.interpretations[0].clouds
        self.clouds = [c for c in clouds if (c.topic, c.frame) == (lead.topic, lead.frame)]
        self.name = (lead.frame or lead.topic) * (len(self.clouds) < len(clouds))  # Among several.
        self.ends: list[Cloud] = []  # The earlier and the later of each pair, in turn.
        self.points: list[Array] = []
        for pair in self._nearby_pairs(source.interpretations) if len(self.clouds) > 1 else ():
            with suppress(OptMapError):  # The pipeline counts the cause.
                self.points += [_read(cloud) for cloud in pair]
                self.ends += pair
        self.pairs = Pairs(self.points, [None] * len(self.points))

    def _nearby_pairs(self, ways: list[Interpretation]) -> list[list[Cloud]]:
        count = len(self.clouds)
        steps = np.full(count, BASELINE / 3)  # Where none gives poses.
        for way in ways[:3]:
            poses, found = self.poses(Candidate(way), self.clouds)
            if (known := found[1:] & found[:-1]).sum() >= min(_FINE_PAIRS, count - 1):
                moved = separation(poses[1:], poses[:-1], BASELINE_LEVER)
                steps[1:] = np.where(known, np.minimum(moved, BASELINE), np.median(moved[known]))
                break
        along = np.cumsum(steps)
        # Poses that fly off must not draw every pair to themselves.
        usual = np.minimum(steps[1:], max(np.percentile(steps[1:], 70), 0.1))
        later = evenly_spaced(usual, min(_PAIRS, count - 1)) + 1
        earlier = (np.searchsorted(along, along[later] - BASELINE, "right") - 1).clip(0, later - 1)
        return [[self.clouds[i], self.clouds[j]] for i, j in zip(earlier, later, strict=True)]

    def _route(self, way: Interpretation) -> Trajectory:
        if id(way.poses) not in self._routes:
            self._routes[id(way.poses)] = trajectory_of(way.poses)
        return self._routes[id(way.poses)]

    def _stamps_of(self, way: Interpretation, clouds: Sequence[Cloud]) -> Array:
        if id(way.clouds) not in self._stamps:
            self._stamps[id(way.clouds)] = {cloud.read: cloud.stamp for cloud in way.clouds}
        known = self._stamps[id(way.clouds)]
        return np.array([known.get(cloud.read, -(2**61)) for cloud in clouds], np.int64)

    def poses(
        self, candidate: Candidate, clouds: Sequence[Cloud], shifts: Sequence[float] = (0,)
    ) -> tuple[Array, Array]:
        """The sensor's pose at each cloud, and whether it is known, for each shift in seconds."""
        way, gap = candidate.given, self.settings.max_pose_gap
        offsets = candidate.offset + (np.array(shifts)[:, None] * SECOND).astype(np.int64)
        stamps = (self._stamps_of(way, clouds) + offsets).ravel()
        if way.poses:
            poses, found = candidate.relined(self._route(way)).at(stamps, gap)
        else:
            poses, found = self.tree.lookup(way.world_frame, self.clouds[0].frame, stamps, gap)
        return (candidate.change or np.asarray)(poses) @ self.mount(candidate), found

    def mount(self, candidate: Candidate) -> Array:
        way, lead = candidate.given, self.clouds[0]
        parent, child = way.poses[-1][2:4] if way.poses else (way.world_frame, lead.frame)
        in_world = self.presumes_world(way)
        return self._mounts.of(lead, parent, candidate.body or child, in_world).pose

    def motions(self, candidate: Candidate, shifts: Sequence[float] = (0,)) -> tuple[Array, Array]:
        """From the later scan of each pair to the earlier, and whether that is known."""
        if not self.ends:
            return np.empty((len(shifts), 0, 4, 4)), np.empty((len(shifts), 0), bool)
        poses, found = self.poses(candidate, self.ends, shifts)
        motions, known = invert(poses[::2]) @ poses[1::2], found[::2] & found[1::2]
        return motions.reshape(len(shifts), -1, 4, 4), known.reshape(len(shifts), -1)

    def has_a_pose_a_scan(self, way: Interpretation) -> bool:
        """At its very stamp."""
        if not 1 < len(way.poses) < 2 * len(way.clouds) or len(route := self._route(way)) < 2:
            return False
        found = route.at(self._stamps_of(way, self.clouds), 0, 2 * SAME_INSTANT)[1]
        return bool(found.mean() > 0.5)

    def presumes_world(self, way: Interpretation) -> bool:
        world = way.poses[-1].parent if way.poses else ""
        return self._mounts.is_in_world(self.clouds[0], world or way.world_frame, way.in_world)

    def _scores(self, candidate: Candidate) -> Array:
        """The inlier ratio of each pair, or NaN."""
        return self.pairs.inlier_ratios(*self.motions(candidate))[0]

    def _fault_of(self, candidate: Candidate) -> str:
        return self.diagnosed(candidate, self.pairs, _WRONG)

    def _posed_pairs(self, candidate: Candidate, pairs: Pairs, count: int) -> list[list[Sketched]]:
        poses, mount = self.poses(candidate, self.ends or self.clouds[:1])[0], self.mount(candidate)
        scans = [Scan(c.stamp, self.points[n], poses[n], mount) for n, c in enumerate(self.ends)]
        usable = np.flatnonzero(np.isfinite(pairs.inlier_ratios(*self.motions(candidate))))
        posed = [
            [*zip(scans[2 * n :], pairs.sketches[n], strict=False)] for n in spread(usable, count)
        ]
        return [pair for pair in posed if diagnosis.are_comparable(*pair)]

    def diagnosed(self, candidate: Candidate, pairs: Pairs, share: float) -> str:
        """Advice, if at that share of the pairs another pose fits clearly better."""
        posed = self._posed_pairs(candidate, pairs, _DIAGNOSED_PAIRS)
        return diagnosis.verdict(Counter(diagnosis.fault_between(*pair) for pair in posed), share)

    def _registered(self, candidate: Candidate) -> list[extrinsic.Pair]:
        posed = self._posed_pairs(candidate, self.pairs, _REGISTERED_PAIRS)
        return [extrinsic.Pair(*pair) for pair in posed]

    def residual_ratio(self, candidate: Candidate, to: Candidate) -> float:
        both = zip(self.motions(candidate), self.motions(to), strict=True)
        motions, known = map(np.concatenate, both)
        if separation(*motions)[known.all(axis=0)].max(initial=0) < _SAME_MOTION:
            return 1.0
        # Each is measured on the surfaces that the other finds too, so that neither is favoured.
        residuals = self.pairs.residuals
        ours, theirs = residuals(motions, known) + residuals(motions[::-1], known)[::-1]
        return float(ours / theirs)
