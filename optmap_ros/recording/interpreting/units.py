"""Points or poses that are not in metres."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.sampling import spread
from optmap_ros.recording.checking import extrinsic
from optmap_ros.recording.interpreting.candidate import Candidate
from optmap_ros.recording.interpreting.ranking import best_of, is_clear, mean
from optmap_ros.recording.interpreting.sample import Sample
from optmap_ros.sources.messages import StampedPose, Sweep
from optmap_ros.sources.source import Source

Scale = str | float | Sequence[float] | None
_UNITS = {"millimetres": 0.001, "centimetres": 0.01, "inches": 0.0254, "feet": 0.3048}
# A scan's extent in metres, which was 2 to 15 on the real runs: the least that is believed, and
# those at which other units are tried and at which they are warned of. Judgements.
_SMALLEST, _LARGE, _HUGE = 0.3, 40.0, 150.0
_AGREES = 0.15  # The inlier ratio under which a unit is not worth registering. A judgement.


def parse_scale(scale: Scale, what: str) -> Array:
    """One positive factor or, for points, one for each axis, which may be negative."""
    words = scale.replace(",", " ").split() if isinstance(scale, str) else scale
    with suppress(ValueError, TypeError):
        factors = np.array(1 if words is None else words, np.float64).ravel()
        is_each = what == "point" and len(factors) == 3
        is_sane = ((np.abs(factors) >= 1e-6) & (np.abs(factors) <= 1e6)).all()
        if is_sane and (is_each or (len(factors) == 1 and factors[0] > 0)):
            return factors
    each = ", or three such as '1 -1 1'" * (what == "point")
    raise OptMapError(f"--{what}-scale must be a factor such as 0.001{each}, not {scale!r}")


def _scaled(read: Callable[[], Sweep], factors: Array) -> Sweep:
    sweep = read()
    return sweep._replace(points=sweep.points * np.r_[factors, 1].astype(sweep.points.dtype))


def rescaled(source: Source, points: Array | float = 1.0, poses: float = 1.0) -> Source:
    """`points` may be a factor for each axis. TF is left as it is."""
    factors, ways = np.ones(3) * points, source.interpretations
    reader = cache(lambda read: partial(_scaled, read, factors))  # Interpretations share them.

    def moved(pose: StampedPose) -> StampedPose:
        return pose._replace(vector=(*(poses * v for v in pose.vector[:3]), *pose.vector[3:]))

    if (factors != 1).any():
        ways = [
            replace(w, clouds=[c._replace(read=reader(c.read)) for c in w.clouds]) for w in ways
        ]
    if poses != 1:
        ways = [replace(way, poses=list(map(moved, way.poses))) for way in ways]
    return replace(source, interpretations=ways)


def _extent(sample: Sample) -> float:
    """The typical distance of a scan's points from their middle, in whatever frame they are."""
    few = [spread(points, 200)[:, :3] for points in sample.points[::4]]
    spans = [np.median(np.linalg.norm(each - np.median(each, axis=0), axis=1)) for each in few]
    return float(np.median(spans or [0]))


def _prefers_other_steps(sample: Sample, given: Candidate) -> bool:
    motions, known = sample.motions(given)
    factors = np.array([*_UNITS.values(), 1 / _UNITS["feet"]])
    stretched = motions.repeat(len(factors), axis=0)
    stretched[..., :3, 3] *= factors[:, None, None]
    found = sample.pairs.inlier_ratios(stretched, known.repeat(len(factors), axis=0))
    return any(is_clear(ratios, sample.scores(given)) for ratios in found)


def _is_proven(sample: Sample, source: Source) -> bool:
    best = best_of(sample, [Candidate(w) for w in source.interpretations if w.is_allowed], False)
    is_likely = mean(sample.scores(best)) > _AGREES
    return is_likely and extrinsic.steps_are_confirmed(sample.registered(best))


def _others(source: Source, extent: float) -> Iterator[tuple[str, Source]]:
    for unit, factor in _UNITS.items():
        said = f"the scans agree best with the {{}}s in {unit} (--{{}}-scale {factor})"
        if _SMALLEST < extent * factor < _HUGE:
            yield said.format("point", "point"), rescaled(source, points=factor)
        if extent < _HUGE and source.interpretations[0].poses:
            yield said.format("pose", "pose"), rescaled(source, poses=factor)


def in_metres(source: Source, sample: Sample) -> tuple[Source, Sample, list[str]]:
    """Rescaled, with a note, where the scans prove one of the two to be in other units."""
    extent, given = _extent(sample), Candidate(source.interpretations[0])
    if (extent > _LARGE or _prefers_other_steps(sample, given)) and not _is_proven(sample, source):
        for note, other in _others(source, extent):
            if _is_proven(tried := Sample(other, sample.settings), other):
                return other, tried, [note]
    return source, sample, []


def warning_on(sample: Sample) -> list[str]:
    """Where points and poses share a unit, the scans agree, and only their size can tell."""
    said = (
        f"the scans typically reach {_extent(sample):,.0f} m, so their units may not be metres; "
        "for millimetres give --point-scale 0.001, and --pose-scale 0.001 if the poses share them; "
        "for centimetres 0.01; for metres --point-scale 1"
    )
    return [said] * (_extent(sample) > _HUGE)
