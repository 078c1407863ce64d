"""The likeliest interpretation stands, unless the scans agree clearly better under another."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from optmap_ros.core.errors import OptMapError
from optmap_ros.core.geometry import invert
from optmap_ros.core.limits import MAX_RANGE
from optmap_ros.core.sampling import spread
from optmap_ros.core.settings import IngestSettings
from optmap_ros.recording.checking import remedies
from optmap_ros.recording.interpreting import clocks, ranking
from optmap_ros.recording.interpreting.candidate import Candidate
from optmap_ros.recording.interpreting.ranking import best_of, is_clear, mean
from optmap_ros.recording.interpreting.sample import Pairs, Sample
from optmap_ros.sources.source import Interpretation, Source

_FOLLOWS = 0.15  # Of the positions' variance: that of world points' middles.
_AGREES = 0.2  # The inlier ratio that tells the points' frame.
_WRONG_IN_WORLD = 0.25  # Of the pairs fail, if the points are not there.
_AS_WELL = 0.01  # Of a scan: the inliers by which a mount may lose.


class Chosen(NamedTuple):
    interpretation: Interpretation
    notes: list[str]
    fault: str = ""  # Why even this one is not to be trusted.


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
    if names_no_body and is_free:
        name = "the poses as a camera's, with no calibration: --calib gives the exact mount"
        yield base.varied(name, change=remedies.in_lidar_axes)
    for lines, other in ((1, "next"), (-1, "last")) * sample.has_a_pose_a_scan(way):
        yield base.varied(f"each scan under the pose of the {other} one", lines=lines)
    yield from map(base.shifted, clocks.LEAP_SECONDS)


def _mount_fault(sample: Sample, base: Candidate, best: Candidate) -> str:
    """Advice, if turning the sensor on its mount betters `base`, and does as well as `best`.

    A slight turn shows at no one place, but does over all of them.
    """
    turned = {replace(base, turn=turn): advice for turn, advice in remedies.TURNS}
    winner = best_of(sample, [base, *turned], finely=False)
    return turned.get(winner, "") if ranking.gain(sample, best, winner) <= _AS_WELL else ""


def choose_interpretation(source: Source, settings: IngestSettings) -> Chosen:
    sample, given = Sample(source, settings), [Candidate(way) for way in source.interpretations]
    first, in_world = given[0].given, _points_are_in_world(sample, given[0])
    if in_world is not None and in_world != sample.presumes_world(first):
        if settings.cloud_frame != "auto":
            return Chosen(first, [], remedies.WORLD_POINTS if in_world else remedies.SENSOR_POINTS)
        frame = "world" if in_world else "sensor"
        note = f"the scans agree best with their points in the {frame}'s frame"
        again = [replace(way, in_world=in_world) for way in source.interpretations]
        chosen = choose_interpretation(replace(source, interpretations=again), settings)
        return chosen._replace(notes=[f"{note} (--cloud-frame {frame})", *chosen.notes])
    if sample.presumes_world(first):  # The poses then only say where the sensor was.
        return Chosen(first, [])

    candidates = [*given, *(each for base in given[:4] for each in _variations(sample, base))]
    best = best_of(sample, [each for each in candidates if each.given.is_allowed])
    best = clocks.with_best_clock(sample, best)
    fault = sample.fault_of(best) or _mount_fault(sample, best, best)
    # A route that doubles back can make a wrong mount look like another clock, or inverted poses.
    if not best.body and (best.change or best.lines or best.offset):
        plain = next(each for each in given if each.given is best.given)
        if advice := _mount_fault(sample, plain, best):
            best, fault = plain, advice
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
