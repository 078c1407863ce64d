"""The likeliest interpretation stands, unless the scans agree clearly better under another."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from optmap_ros.core.errors import OptMapError
from optmap_ros.core.geometry import invert
from optmap_ros.core.limits import MAX_RANGE
from optmap_ros.core.sampling import spread
from optmap_ros.core.settings import IngestSettings
from optmap_ros.recording.checking import extrinsic, remedies
from optmap_ros.recording.interpreting import clocks, ranking, units
from optmap_ros.recording.interpreting.candidate import Candidate
from optmap_ros.recording.interpreting.ranking import best_of, is_clear, mean
from optmap_ros.recording.interpreting.sample import Pairs, Sample
from optmap_ros.sources.poses.pose_interpretations import of_lidar
from optmap_ros.sources.source import Interpretation, Source

_FOLLOWS = 0.15  # Of the positions' variance: that of world points' middles. A judgement.
_AGREES = 0.2  # The inlier ratio that tells the points' frame. A judgement.
_WRONG_IN_WORLD = 0.25  # Of the pairs fail, if the points are not there. A judgement.
# Metres by which pairs may be off under a change: twice the median under a real run's wheels.
_LOOSE = 0.3


class Chosen(NamedTuple):
    interpretation: Interpretation
    notes: list[str]
    fault: str = ""  # Why even this one is not to be trusted.
    warnings: Sequence[str] = ()


def _points_are_in_world(sample: Sample, given: Candidate) -> bool | None:
    """None if the scans cannot tell."""
    poses, found = sample.poses(given, sample.ends or sample.clouds[:1])
    if found.sum() < 2:
        return None
    middles = np.array([np.median(spread(points, 999)[:, :3], axis=0) for points in sample.points])
    sensors, middles = poses[found, :3, 3], middles[found]
    ranges = [np.median(np.linalg.norm(middles - start, axis=1)) for start in (0, sensors)]
    if max(ranges) > MAX_RANGE / 4 > min(ranges):
        return bool(ranges[1] < ranges[0])
    local, as_sensor = Pairs(sample.points, poses), sample.scores(given)
    as_world = local.inlier_ratios(*sample.motions(given))[0]
    # In a corridor, scans agree as they are too. But only world points move with the sensor.
    follows = middles.var(axis=0).sum() > _FOLLOWS * sensors.var(axis=0).sum()
    if follows and mean(as_world) > _AGREES and is_clear(as_world, as_sensor):
        # Scans of a slow sensor agree better as they are than under wrong poses, but not well.
        return None if sample.diagnosed(given, local, _WRONG_IN_WORLD) else True
    return False if is_clear(as_sensor, as_world) and mean(as_sensor) > _AGREES else None


def _variations(sample: Sample, base: Candidate) -> Iterator[Candidate]:
    """What no layout records: the poses' body, direction and axes, and the clocks."""
    way, is_free = base.given, not sample.settings.sensor_pose
    if names_no_body := bool(way.poses) and not way.poses[-1].child:
        sensor, tree = sample.clouds[0].frame, sample.tree
        bodies = set(tree.rigid_with(sensor)) - {tree.body_of(sensor), way.poses[-1].parent}
        stated = replace(way, is_allowed=way.is_allowed and is_free)
        for body in sorted(bodies, key=lambda name: (name != sensor, "imu" not in name, name))[:8]:
            yield base.varied(f"the poses as those of {body!r}", given=stated, body=body)
    if way.poses:
        yield base.varied("the poses inverted", change=invert)
    # A stated mount may be what was advised on top of this change. The identity rules it out.
    if names_no_body and (is_free or not np.allclose(sample.mount(base), np.eye(4))):
        name = "the poses as a camera's, with no calibration: --calib gives the exact mount"
        yield base.varied(name, change=of_lidar)
    for lines, other in ((1, "next"), (-1, "last")) * sample.has_a_pose_a_scan(way):
        yield base.varied(f"each scan under the pose of the {other} one", lines=lines)
    yield from map(base.shifted, clocks.LEAP_SECONDS)


def _error(sample: Sample, candidate: Candidate) -> float:
    errors = extrinsic.pose_errors(sample.registered(candidate))
    return float(np.median(errors)) if len(errors) >= extrinsic.FEWEST_PAIRS else np.nan


def _with_fault(sample: Sample, best: Candidate, given: list[Candidate]) -> tuple[Candidate, str]:
    """A change stands only if it makes the scans agree, and no mount does so without it.

    Under a wrong mount some other clock always fits a little better, and on a route that doubles
    back, or runs straight, inverted poses fit well.
    """

    def on_mount(candidate: Candidate, may_be_far: bool = True) -> str:
        return extrinsic.advice_on_mount(sample.registered(candidate), may_be_far, sample.name)

    fault, plain = sample.fault_of(best), next((c for c in given if c.given is best.given), best)
    is_invented = bool(best.offset or best.lines or best.change is invert)
    simpler = [given[0]] * (bool(fault) and given[0].given.is_allowed) + [plain] * is_invented
    for candidate in dict.fromkeys(simpler):
        if candidate is not best and (advice := on_mount(candidate)):
            return candidate, advice
    if remedies.yields_to_a_mount(fault) and (advice := on_mount(best, bool(fault))):
        return best, advice
    is_loose = is_invented and _error(sample, best) > max(_LOOSE, _error(sample, plain) / 2)
    if (fault or is_loose) and not best.body and mean(sample.scores(plain)) > 0:
        return plain, sample.fault_of(plain) or fault or remedies.UNKNOWN
    return best, fault


def choose_interpretation(
    source: Source, settings: IngestSettings, finds_units: bool = True, computes_poses: bool = False
) -> Chosen:
    sample, notes = Sample(source, settings), list[str]()
    if finds_units and not computes_poses:
        source, sample, notes = units.in_metres(source, sample)
    warnings = units.warning_on(sample) if finds_units else []
    chosen = Chosen(source.interpretations[0], []) if computes_poses else _choose(source, sample)
    fault = "" if warnings else chosen.fault  # In unknown units, any other cause is a guess.
    return Chosen(chosen.interpretation, notes + chosen.notes, fault, warnings)


def _choose(source: Source, sample: Sample) -> Chosen:
    settings, given = sample.settings, [Candidate(way) for way in source.interpretations]
    first, in_world = given[0].given, _points_are_in_world(sample, given[0])
    if in_world is not None and in_world != sample.presumes_world(first):
        if settings.cloud_frame != "auto":
            return Chosen(first, [], remedies.WORLD_POINTS if in_world else remedies.SENSOR_POINTS)
        frame = "world" if in_world else "sensor"
        note = f"the scans agree best with their points in the {frame}'s frame"
        again = [replace(way, in_world=in_world) for way in source.interpretations]
        source = replace(source, interpretations=again)
        chosen = _choose(source, Sample(source, settings))
        return chosen._replace(notes=[f"{note} (--cloud-frame {frame})", *chosen.notes])
    if sample.presumes_world(first):  # The poses then only say where the sensor was.
        return Chosen(first, [])

    candidates = [*given, *(each for base in given[:4] for each in _variations(sample, base))]
    best = best_of(sample, [each for each in candidates if each.given.is_allowed])
    best, fault = _with_fault(sample, clocks.with_best_clock(sample, best), given)
    fault = remedies.UNKNOWN if fault in remedies.OF_THE_POSES else fault  # Those were tried.
    rival = best_of(
        sample, [best, *(c for c in candidates if not c.given.is_allowed)], finely=False
    )
    if rival is not best and not ranking.is_sound(sample, best):
        remedy = f"try {rival.given.flag}, or " * bool(rival.given.flag) + "leave out the option"
        fault = f"they agree better with {rival.name}; {remedy} that says otherwise"
    way, guesses = best.given, [c for c in given if c.given.is_guess and c.given.is_allowed]
    rivals = [each for each in guesses if way.is_guess and each.given.flag != way.flag]
    if not all(ranking.tells_apart(sample, best, each) for each in rivals):
        flags = " or ".join(dict.fromkeys(each.given.flag for each in guesses))
        raise OptMapError(f"the scans cannot tell how to read the poses; settle it with {flags}")
    flag = f" ({way.flag})" * bool(way.flag and way is not first)
    is_news = best is not given[0] or way.is_guess
    return Chosen(best.applied(), [f"the scans agree best with {best.name}{flag}"] * is_news, fault)
