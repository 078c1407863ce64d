"""A bag as a source: its clouds, posed by odometry, TF or a file."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.presets import PRESETS, Preset
from optmap_ros.core.settings import IngestSettings
from optmap_ros.core.stamps import show_span, stamp_of
from optmap_ros.core.trajectory import Trajectory
from optmap_ros.sources.bags.bag_file import Bag
from optmap_ros.sources.folders.source import load_poses
from optmap_ros.sources.frames import Frames
from optmap_ros.sources.point_cloud2 import CLOUD_TYPE, LIVOX_ADVICE, decode_cloud
from optmap_ros.sources.pose_messages import (
    POSE_TYPES,
    frame_name,
    pose_of,
    trajectory_of,
    transform_of,
)
from optmap_ros.sources.poses.pose_files import read_times
from optmap_ros.sources.scan_source import ScanSource, SourceOptions, SourceScan
from optmap_ros.sources.transform_tree import TransformTree

_TF_TYPES = ("tf2_msgs/msg/TFMessage", "tf/msg/tfMessage")


@dataclass(frozen=True)
class _Poses:
    at: Callable[[int, int], Array | None]  # Of a cloud's number and stamp.
    parent: str = ""
    child: str = ""
    span: str = ""


def _along(trajectory: Trajectory, max_gap: float) -> _Poses:
    def at(number: int, stamp: int) -> Array | None:
        (pose,), (found,) = trajectory.at(np.array([stamp]), max_gap)
        return pose if found else None

    return _Poses(at, span=show_span(trajectory.stamps))


def _from_topic(bag: Bag, topic: str, max_gap: float, notes: list[str]) -> _Poses:
    poses = [pose_of(message) for message in bag.messages(topic)]
    if invalid := sum(not pose.is_valid for pose in poses):
        notes.append(f"{invalid} poses on {topic} hold NaN or a zero quaternion and were skipped")
    stamped = [pose for pose in poses if pose.stamp] or poses
    if len(parents := {pose.parent for pose in stamped} - {""}) > 1:
        raise OptMapError(f"{topic} mixes the parent frames {', '.join(sorted(parents))}")
    trajectory = trajectory_of(poses)
    if trajectory is None:
        raise OptMapError(f"no pose on {topic} is valid")
    return replace(_along(trajectory, max_gap), parent=stamped[-1].parent, child=stamped[-1].child)


def _from_file(options: SourceOptions, clouds: int, max_gap: float, notes: list[str]) -> _Poses:
    assert options.poses is not None
    table = load_poses(options.poses, options, notes)
    stamps, count = read_times(options.times) if options.times else table.stamps, len(table.poses)
    if stamps is not None and len(stamps) == count:
        return _along(Trajectory.of(stamps, table.poses), max_gap)
    if stamps is None and count == clouds:
        return _Poses(lambda number, stamp: table.poses[number])
    raise OptMapError(
        f"there are {clouds} clouds but {count} poses; give one time for each pose with --times"
    )


def _from_tf(bag: Bag, tree: TransformTree, sensor: str, world: str | None, gap: float) -> _Poses:
    worlds = [frame_name(world)] if world else tree.worlds_of(sensor)
    if len(worlds) > 1:
        raise OptMapError(f"the world could be {' or '.join(worlds)}; choose with --world-frame")
    if not worlds or tree.lookup(worlds[0], sensor, 0) is None:
        raise OptMapError(
            f"{bag.name} has no poses: no odometry topic, and TF does not move {sensor!r} in "
            f"{world or 'any frame'}; give --poses FILE, or --odometry kiss-icp"
        )
    return _Poses(lambda _, stamp: tree.lookup(worlds[0], sensor, stamp, gap), worlds[0], sensor)


def _cloud_topic(bag: Bag, wanted: str) -> str:
    topic = bag.choose([CLOUD_TYPE], wanted, "--cloud-topic")
    if topic is None:
        advice = f"; {LIVOX_ADVICE}" if "CustomMsg" in bag.contents else ""
        raise OptMapError(f"{bag.name} has no PointCloud2; it holds {bag.contents}{advice}")
    return topic


def _transforms(bag: Bag) -> TransformTree:
    tree = TransformTree()
    for connection, data in bag.serialised(bag.topics_of(_TF_TYPES)):
        transforms = map(transform_of, bag.decode(connection, data).transforms)
        tree.add(transforms, is_static=connection.topic.endswith("tf_static"))
    return tree


def _last_path(bag: Bag, topic: str | None) -> tuple[Trajectory | None, str]:
    for entry in deque(bag.serialised([topic] if topic else []), maxlen=1):
        path = bag.decode(*entry)
        return trajectory_of([pose_of(p) for p in path.poses]), frame_name(path.header.frame_id)
    return None, ""


def bag_source(bag: Bag, options: SourceOptions, settings: IngestSettings) -> ScanSource:
    preset, gap = PRESETS.get(settings.preset, Preset("", "", "")), settings.max_pose_gap
    cloud_topic = _cloud_topic(bag, settings.cloud_topic or preset.cloud_topic)
    total, notes = bag.topics[cloud_topic].msgcount, list[str]()
    sensor = frame_name(next(bag.messages(cloud_topic)).header.frame_id)
    wanted, tree = settings.odometry_topic or preset.odometry_topic, TransformTree()
    if options.computes_poses:
        poses = _Poses(lambda number, stamp: None)
    elif options.poses:
        poses = _from_file(options, total, gap, notes)
    else:
        names_tf = wanted.lstrip("/") in [name.lstrip("/") for name in bag.topics_of(_TF_TYPES)]
        by_tf = names_tf or (options.world_frame and not wanted)
        topic = None if by_tf else bag.choose(POSE_TYPES, wanted, "--odometry-topic")
        if topic is None:
            poses = _from_tf(bag, _transforms(bag), sensor, options.world_frame, gap)
        else:
            poses = _from_topic(bag, topic, gap, notes)
            if sensor not in (poses.parent, poses.child):
                tree = _transforms(bag)
    frames = Frames(settings, tree)

    def scans() -> Iterator[SourceScan]:
        stamps, posed = [], options.computes_poses
        for number, cloud in enumerate(bag.messages(cloud_topic)):
            stamp, frame = stamp_of(cloud.header.stamp), frame_name(cloud.header.frame_id)
            parent = poses.parent or frame_name(options.world_frame or "")
            in_world, mount, assumption = frames.place(frame, parent, poses.child, stamp)
            if assumption and assumption not in notes:
                notes.append(assumption)
            pose = poses.at(number, stamp)
            stamps.append(stamp)
            posed |= pose is not None
            read = partial(decode_cloud, cloud)
            yield SourceScan(stamp, read, None if pose is None else pose @ mount, in_world, mount)
        if not posed:
            raise OptMapError(
                f"no cloud has a pose within --max-pose-gap: the clouds are stamped "
                f"{show_span(stamps)}" + (f", the poses {poses.span}" if poses.span else "")
            )

    # A Path is never guessed: in most bags it is a plan, or a history that nothing corrects.
    path_topic = preset.path_topic if preset.path_topic in bag.topics else None
    if settings.path_topic:
        path_topic = bag.choose(["nav_msgs/msg/Path"], settings.path_topic, "--path-topic")
    frame = poses.parent or options.world_frame or ""
    return ScanSource(scans(), total, frame, notes, *_last_path(bag, path_topic))
