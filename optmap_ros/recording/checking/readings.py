"""Where an input can be read several ways: trying each on a sample, and taking the best."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from optmap_ros.core.errors import OptMapError
from optmap_ros.core.geometry import invert
from optmap_ros.core.settings import IngestSettings
from optmap_ros.core.stamps import SECOND
from optmap_ros.recording.checking import remedies
from optmap_ros.recording.checking.sample import Candidate, Sample
from optmap_ros.sources.messages import stamped_poses, trajectory_of
from optmap_ros.sources.point_times import LONGEST_SWEEP
from optmap_ros.sources.poses.transform_tree import TransformTree
from optmap_ros.sources.source import Reading, Source

_LEAP_SECONDS = (37, -37, 18, -18, 19, -19)  # Between TAI, GPS time and UTC.
_FARTHEST_SEARCH = 120.0  # Seconds.


class Chosen(NamedTuple):
    reading: Reading
    notes: list[str]
    fault: str = ""  # Why even this reading is not to be trusted.


def _shifted(candidate: Candidate, seconds: float) -> Candidate:
    sign = "ahead of" if seconds < 0 else "behind"
    name = f"the clouds' clock {abs(seconds):.6g} s {sign} the poses'"
    return candidate.varied(name, offset=round(seconds * SECOND))


def _variations(base: Candidate, sample: Sample, settings: IngestSettings) -> Iterator[Candidate]:
    """What no layout records: the poses' direction, axes and body, and the clocks."""
    reading = base.reading
    if reading.poses and not reading.poses[-1].child:
        for body in sample.other_bodies(reading):
            stated = replace(reading, is_allowed=reading.is_allowed and not settings.sensor_pose)
            yield base._replace(reading=stated).varied(f"the poses as those of {body!r}", body=body)
        yield base.varied("the poses inverted", change=invert)
        if not settings.sensor_pose:
            name = "the poses as a camera's, with no calibration: --calib gives the exact mount"
            yield base.varied(name, change=remedies.in_lidar_axes)
    elif reading.poses:
        yield base.varied("the poses inverted", change=invert)
    if sample.shares_stamps(reading):
        for lines, way in ((1, "next"), (-1, "last")):
            yield base.varied(f"each scan under the pose of the {way} one", lines=lines)
    yield from (_shifted(base, seconds) for seconds in _LEAP_SECONDS)


def _other_clocks(base: Candidate, sample: Sample) -> list[float]:
    """Seconds to add to the clouds' stamps: round the header's, and where the two series meet."""
    reading = base.reading
    ends = [0.0]
    if reading.poses:
        clouds, poses = (
            [item.stamp for item in items] for items in (reading.clouds, reading.poses)
        )
        ends += [(pick(poses) - pick(clouds)) / SECOND for pick in (min, max)]
    reach = min(_FARTHEST_SEARCH, sample.duration / 2)
    step = max(sample.duration_of_baseline / 8, reach / 300)
    centres = [end for place, end in enumerate(ends) if not place or abs(end) > reach / 2]
    return [centre + shift for centre in centres for shift in np.arange(-reach, reach, step)]


def _rounded(seconds: float) -> float:
    """Clocks mostly differ by whole seconds."""
    return round(seconds) if abs(seconds - round(seconds)) < 0.03 else round(seconds, 3)


def _with_best_clock(best: Candidate, sample: Sample) -> Candidate:
    if sample.shares_stamps(best.reading) and not best.offset or best.lines:
        return best
    base = best.unshifted()
    found = sample.best_offset(base, _other_clocks(base, sample))
    # A raw sweep seems to be of its middle, which is no fault of the clocks.
    if found is not None and abs(found) > LONGEST_SWEEP * best.reading.clouds[0].has_times:
        best = (
            _shifted(base, found) if sample.is_clearly_better(_shifted(base, found), best) else best
        )
    margin = 0.9 if best.offset % SECOND else 0.6
    if not best.reading.clouds[0].has_times or best.offset % SECOND:
        for reach in (sample.duration_of_baseline / 3, sample.duration_of_baseline / 20):
            finer = sample.refined_offset(best, reach, margin)
            if finer is None and margin < 0.9:
                break
            best, margin = best if finer is None else _shifted(base, _rounded(finer)), 0.99
    return best if best.offset else base


def _mount_fault(base: Candidate, best: Candidate, sample: Sample) -> str:
    """Advice, if turning the sensor on its mount betters `base`, and does as well as `best`.

    A slight turn shows at no one place, but does over all of them.
    """
    turned = [base._replace(turn=turn) for turn, _ in remedies.TURNS]
    winner = sample.best_of([base, *turned], finely=False)
    if winner is base or sample.gain(best, winner) > 0.01:
        return ""
    return next(
        text for each, (_, text) in zip(turned, remedies.TURNS, strict=True) if each is winner
    )


def _applied(candidate: Candidate) -> Reading:
    """The reading as messages."""
    reading = candidate.reading
    clouds, poses = candidate.restamped(reading.clouds), reading.poses
    if candidate.change or candidate.lines:
        route = trajectory_of(poses)
        stamps, matrices = candidate.altered(route.stamps, route.poses)
        frames = {"parent": poses[-1].parent, "child": poses[-1].child}
        poses = [pose._replace(**frames) for pose in stamped_poses(stamps.tolist(), matrices)]  # type: ignore[arg-type]
    if candidate.body:
        poses = [pose._replace(child=candidate.body) for pose in poses]
    return replace(reading, clouds=clouds, poses=poses)


def choose_reading(source: Source, settings: IngestSettings) -> Chosen:
    """The likeliest reading stands, unless the scans agree clearly better under another."""
    first = source.readings[0]
    sample = Sample(source.readings, TransformTree(source.transforms), settings)
    in_world = sample.finds_world_points()
    if in_world is not None and in_world != sample.presumes_world(first):
        if settings.cloud_frame != "auto":
            return Chosen(first, [], remedies.WORLD_POINTS if in_world else remedies.SENSOR_POINTS)
        frame = "world" if in_world else "sensor"
        note = (
            f"the scans agree best with their points in the {frame}'s frame (--cloud-frame {frame})"
        )
        again = [replace(reading, in_world=in_world) for reading in source.readings]
        chosen = choose_reading(replace(source, readings=again), settings)
        return chosen._replace(notes=[note, *chosen.notes])
    if sample.presumes_world(first):  # The poses then only say where the sensor was.
        return Chosen(first, [])

    given = [Candidate(reading) for reading in source.readings]
    candidates = [*given, *(v for base in given[:4] for v in _variations(base, sample, settings))]
    best = _with_best_clock(sample.best_of([c for c in candidates if c.reading.is_allowed]), sample)
    fault = sample.fault_of(best) or _mount_fault(best, best, sample)
    # A route that doubles back can make a wrong mount look like another clock, or inverted poses.
    if not best.body and (best.change or best.lines or best.offset):
        plain = Candidate(best.reading)
        if advice := _mount_fault(plain, best, sample):
            best, fault = given[0] if plain.reading is first else plain, advice
    rival = sample.best_of(
        [best, *(c for c in candidates if not c.reading.is_allowed)], finely=False
    )
    if rival is not best and not sample.is_sound(best):
        flag = f"try {rival.reading.flag}, or " * bool(rival.reading.flag)
        fault = (
            f"they agree better with {rival.name}; {flag}leave out the option that says otherwise"
        )
    doubtful = [c for c in given if c.reading.is_guess and c.reading.is_allowed]
    if best.reading.is_guess and not sample.tells_apart(best, doubtful):
        flags = " or ".join(dict.fromkeys(c.reading.flag for c in doubtful))
        raise OptMapError(f"the scans cannot tell how to read the poses; settle it with {flags}")
    flag = f" ({best.reading.flag})" * bool(best.reading.flag and best.reading is not first)
    is_news = best is not given[0] or best.reading.is_guess
    return Chosen(_applied(best), [f"the scans agree best with {best.name}{flag}"] * is_news, fault)
