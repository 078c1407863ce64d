"""A bag as a source: its clouds, and each way to pose them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from optmap_ros.core.errors import OptMapError, RejectedScanError
from optmap_ros.core.settings import IngestSettings
from optmap_ros.sources.bags.bag_file import Bag
from optmap_ros.sources.bags.clocks import Times, coverage, stamps_of, timings
from optmap_ros.sources.bags.decoding import path_in
from optmap_ros.sources.bags.file_poses import pairings
from optmap_ros.sources.bags.pose_sources import Frames, PoseSource, topic_source
from optmap_ros.sources.bags.ranking import is_unrelated, ranked, sources_of
from optmap_ros.sources.bags.survey import CLOUD_TYPES, TF_TYPES, MessageLog, Survey, survey_of
from optmap_ros.sources.bags.topics import cloud_topics, gnss_topics, path_topic, stated_pose_topic
from optmap_ros.sources.gnss import FIX_TYPE, FixMessage
from optmap_ros.sources.messages import (
    POSE_TYPES,
    Cloud,
    CorrectedPath,
    frame_name,
    stamped_poses,
)
from optmap_ros.sources.poses.pose_files import read_times
from optmap_ros.sources.poses.pose_interpretations import pose_interpretations
from optmap_ros.sources.source import Interpretation, Source, SourceOptions


def _joined(*names: str) -> str:
    return " and ".join(dict.fromkeys(filter(None, names)))


class _Sensors:
    """The clouds of the chosen topics."""

    def __init__(self, streams: list[MessageLog[Cloud]], max_gap: float) -> None:
        self.streams, self.max_gap = streams, max_gap
        self._lists: dict[
            bytes, list[Cloud]
        ] = {}  # By their stamps, so that interpretations share them.

    def coverage(self, source: PoseSource) -> float:
        stamps = [timings(s, source.series, self.max_gap)[0].stamps for s in self.streams]
        return coverage(np.concatenate(stamps), source.series, self.max_gap)

    def timed(
        self, interpretation: Interpretation, series: Sequence[Times]
    ) -> Iterator[Interpretation]:
        """It with the clouds, in each way that they can be stamped for such poses."""
        options = [timings(stream, series, self.max_gap) for stream in self.streams]
        for rank in range(max(map(len, options))):
            chosen = [option[min(rank, len(option) - 1)] for option in options]
            names = [timing.name for timing in chosen if timing.name]
            yield replace(
                interpretation,
                clouds=self._stamped(np.concatenate([timing.stamps for timing in chosen])),
                name=_joined(
                    interpretation.name, *names or ["the clouds' own stamps"] * bool(rank)
                ),
                notes=[*interpretation.notes, *(timing.note for timing in chosen if timing.note)],
            )

    def _stamped(self, stamps: np.ndarray) -> list[Cloud]:
        if stamps.tobytes() not in self._lists:
            clouds = [cloud for stream in self.streams for cloud in stream.items]
            if not np.array_equal(stamps, stamps_of(clouds)):
                clouds = [c._replace(stamp=s) for c, s in zip(clouds, stamps.tolist(), strict=True)]
            if len(self.streams) > 1:
                clouds.sort(key=lambda cloud: cloud.stamp)
            self._lists[stamps.tobytes()] = clouds
        return self._lists[stamps.tobytes()]


def _from_file(sensors: _Sensors, options: SourceOptions, world: str) -> Iterator[Interpretation]:
    assert options.poses is not None
    times = read_times(options.times) if options.times else None
    for way in pose_interpretations(options.poses, options):
        found = pairings(way.table, times, sensors.streams, sensors.max_gap)
        for pairing in found:
            interpretation = Interpretation(
                (),
                stamped_poses(pairing.stamps.tolist(), way.table.poses[pairing.lines]),
                world,
                [*way.notes, *pairing.notes],
                _joined(way.name, pairing.name * (len(found) > 1)) or "the poses in the file",
                way.flag,
                way.is_allowed and pairing.is_allowed,
                is_guess=way.is_guess,
            )
            yield from sensors.timed(interpretation, [Times(pairing.stamps)])


def _no_poses(survey: Survey, sensor: str, world: str) -> OptMapError:
    return OptMapError(
        f"{survey.name} has no poses: no odometry topic, and TF does not move {sensor!r} in "
        f"{world or 'any frame'}; give --poses FILE, or --odometry kiss-icp"
    )


def _pose_sources(
    survey: Survey, frames: Frames, sensors: _Sensors, topic: str, world: str
) -> tuple[list[PoseSource], list[PoseSource]]:
    """Those that fit the stated topic and world frame, and the rest, each likeliest first."""
    clouds, covered = sensors.streams[0].items, cache(sensors.coverage)
    sensor = clouds[0].frame
    stated = [topic_source(survey, topic)] if topic in survey.topics_of(POSE_TYPES) else []
    found = ranked(sources_of(survey, frames, sensor, covered, stated), frames, clouds, covered)
    if stated:
        return stated, found
    if world:
        fitting = [source for source in found if source.frame == world and not source.topic]
        if not fitting and frames.links(sensor, world):
            fitting = [frames.source(sensor, world)]
        fitting = fitting or [
            s for s in found if s.frame == world and not (topic or is_unrelated(s))
        ]
    elif topic:
        fitting = [source for source in found if not source.poses]
    else:
        fitting = found if found and not is_unrelated(found[0]) else []
    return fitting, [source for source in found if source not in fitting]


def _from_bag(
    survey: Survey, frames: Frames, sensors: _Sensors, settings: IngestSettings, has_file: bool
) -> Iterator[Interpretation]:
    first, world = sensors.streams[0].items[0], frame_name(settings.world_frame)
    topic = "" if has_file else stated_pose_topic(survey, settings, first.topic)
    fitting, rest = _pose_sources(survey, frames, sensors, topic, "" if has_file else world)
    if has_file:
        fitting, rest = [], fitting + rest
    elif not fitting:
        for broken in () if topic or world else survey.topics_of(POSE_TYPES):
            topic_source(survey, broken)  # Raises the cause.
        raise _no_poses(survey, first.frame, world)
    # Poses that a topic and TF both give, in one frame, are no choice worth a word.
    choices = {s.topic or s.frame for s in fitting if not is_unrelated(s)}
    choices -= {source.frame for source in fitting if source.topic}
    for source in (*fitting, *rest):
        others = [s.flag for s in fitting if s is not source and (s.topic or s.frame) in choices]
        said = [f"{source.name} were taken; the bag also offers {' or '.join(others[:3])}"]
        interpretation = Interpretation(
            (),
            source.poses,
            settings.world_frame if source.poses else source.frame,
            [*said * bool(others), *source.notes],
            source.name,
            source.flag,
            is_allowed=source in fitting,
        )
        yield from sensors.timed(interpretation, source.series)


def _last_path(survey: Survey, topic: str, warnings: list[str]) -> CorrectedPath | None:
    try:
        return path_in(survey.last_paths[topic]) if topic else None
    except RejectedScanError as error:
        warnings.append(f"the last Path on {topic} corrects nothing: {error}")
        return None


def _fixes(
    survey: Survey, settings: IngestSettings, notes: list[str], warnings: list[str]
) -> list[FixMessage]:
    if len(topics := gnss_topics(survey, settings)) > 1:
        notes.append(f"no GNSS fixes were kept; --gnss-topic chooses among {', '.join(topics)}")
        return []
    fixes = [message for message in survey.stream(topics, [FIX_TYPE]).items if message.fix]
    if topics and not fixes:
        (warnings if settings.gnss_topic else notes).append(f"{topics[0]} never has a GNSS fix")
    return sorted(fixes, key=lambda message: message.fix.stamp)


def bag_source(bag: Bag, options: SourceOptions, settings: IngestSettings) -> Source:
    survey = survey_of(bag, needs_sole_cloud=not (settings.cloud_topic or settings.preset))
    try:
        return _source(survey, options, settings, list(bag.warnings))
    except OptMapError as error:
        if not bag.warnings:
            raise
        raise OptMapError(f"{error} ({bag.warnings[0]})") from error


def _source(
    survey: Survey, options: SourceOptions, settings: IngestSettings, warnings: list[str]
) -> Source:
    topics, tf_topics = cloud_topics(survey, settings), survey.topics_of(TF_TYPES)
    sensors = _Sensors([survey.stream([t], CLOUD_TYPES) for t in topics], settings.max_pose_gap)
    for topic, stream in zip(topics, sensors.streams, strict=True):
        if not stream.items:
            raise OptMapError(f"every message on {topic} in {survey.name} is malformed")
    for topic in (*topics, *tf_topics):
        if count := survey.malformed[topic]:
            warnings.append(f"{count:,} messages on {topic} are malformed and were skipped")
    transforms, plain = (
        survey.stream(tf_topics, TF_TYPES),
        Interpretation((), (), settings.world_frame),
    )
    if options.computes_poses:
        interpretations = list(sensors.timed(plain, []))
    else:
        interpretations = (
            list(_from_file(sensors, options, plain.world_frame)) if options.poses else []
        )
        interpretations += _from_bag(
            survey, Frames(transforms), sensors, settings, bool(options.poses)
        )
    path = _last_path(survey, path_topic(survey, settings, topics[0]), warnings)
    fixes = _fixes(survey, settings, notes := list[str](), warnings)
    return Source(interpretations, transforms.items, path, notes, warnings, fixes)
