"""Which of a bag's pose sources is the likeliest to give a true map."""

import re
from collections.abc import Callable
from contextlib import suppress
from os.path import commonprefix

import numpy as np

from optmap_ros.core.errors import OptMapError
from optmap_ros.sources.bags.clocks import matched, stamps_of
from optmap_ros.sources.bags.pose_sources import Frames, PoseSource, topic_source
from optmap_ros.sources.bags.survey import Survey
from optmap_ros.sources.messages import POSE_TYPES, Cloud

Coverage = Callable[[PoseSource], float]  # The share of the clouds that get a pose.
_UNRELATED = re.compile(r"initial_?pose|goal|target|setpoint|waypoint|clicked|desired|cmd", re.I)
_WHEELS = re.compile(r"wheel|encoder|diff_?drive|_controller|incremental", re.I)
_SLAM = re.compile(r"lio|slam|loam|icp|glim|lidar|laser|mapp|filtered|truth", re.I)


def is_unrelated(source: PoseSource) -> bool:
    """A pose that the robot is told, not one that it has."""
    return bool(_UNRELATED.search(source.topic))


def sources_of(
    survey: Survey, frames: Frames, sensor: str, covered: Coverage, stated: list[PoseSource]
) -> list[PoseSource]:
    """All that can be read, but for the stated ones."""
    topics = []
    for topic in survey.topics_of(POSE_TYPES):
        with suppress(OptMapError):
            known = [source for source in stated if source.topic == topic]
            topics.append(known[0] if known else topic_source(survey, topic))
    own = [source for source in topics if not is_unrelated(source)]
    worlds, roots = frames.worlds_of(sensor), frames.tree.worlds_of(sensor)
    if not own or not worlds:  # The root then names the world, however many frames share its place.
        worlds = list(dict.fromkeys([*roots, *worlds[len(roots) == 1 :]]))
    if own:  # A sensor on a gimbal moves in its robot's frames too.
        bodies = {source.poses[0].child for source in own}
        worlds = [world for world in worlds if world not in bodies and "base" not in world]
    by_tf = {world: frames.source(sensor, world) for world in worlds}
    for odometry in sorted(own, key=lambda source: -covered(source)):
        for world in frames.maps_over(odometry, sensor) if odometry.frame != sensor else ():
            is_short = world not in by_tf or covered(by_tf[world]) < covered(odometry)
            if is_short and not frames.contradicts(odometry, sensor):
                by_tf[world] = frames.corrected(odometry, world)
    return [source for source in (*topics, *by_tf.values()) if source not in stated]


def ranked(
    sources: list[PoseSource], frames: Frames, clouds: list[Cloud], covered: Coverage
) -> list[PoseSource]:
    stamps, sensor = stamps_of(clouds), clouds[0].frame
    most = max((covered(source) for source in sources if not is_unrelated(source)), default=0)

    def level(source: PoseSource) -> int:
        if not source.topic:
            return 2 if source.is_map else 4
        own = np.unique(source.series[0].stamps)
        is_from_scans = matched(own, stamps) >= 0.8 and len(own) >= 0.3 * covered(source) * len(
            stamps
        )
        if source.frame == sensor:  # The clouds were placed with these very poses.
            return 0 if is_from_scans else 1
        if frames.maps_over(source, sensor):
            return 3 if is_from_scans else 4
        if is_from_scans and not (source.is_flat or _WHEELS.search(source.topic)):
            return 0
        if source.is_map:
            return 1 if len(own) >= 0.8 * len(stamps) else 3
        return 4

    def doubts(source: PoseSource) -> tuple[float, ...]:
        child = source.poses[0].child if source.poses else sensor
        namespace = commonprefix([source.topic.split("/")[:-1], clouds[0].topic.split("/")])
        return (
            is_unrelated(source),
            covered(source) < 0.5 * most,
            not source.moves,
            level(source),
            not source.is_map,
            source.is_flat,
            bool(_WHEELS.search(source.topic)),
            not source.topic,
            -len(namespace),
            not frames.links(sensor, child),
            not _SLAM.search(source.topic),
            -round(covered(source), 1),
        )

    return sorted(sources, key=doubts)
