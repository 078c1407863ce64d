"""A bag as a source: its clouds, posed by odometry, TF or a file."""

from collections import deque
from collections.abc import Sequence

from optmap_ros.core.errors import OptMapError
from optmap_ros.core.presets import PRESETS, Preset
from optmap_ros.core.settings import IngestSettings
from optmap_ros.sources.bags.bag_file import Bag
from optmap_ros.sources.messages import (
    POSE_TYPES,
    Cloud,
    Keyframes,
    StampedPose,
    frame_name,
    keyframes_of,
    pose_of,
    stamped_poses,
    transforms_of,
)
from optmap_ros.sources.point_cloud2 import CLOUD_TYPE, LIVOX_ADVICE
from optmap_ros.sources.poses.pose_files import load_poses, read_times
from optmap_ros.sources.poses.transform_tree import TransformTree
from optmap_ros.sources.source import Reading, Source, SourceOptions

_TF_TYPES = ("tf2_msgs/msg/TFMessage", "tf/msg/tfMessage")


def _from_topic(bag: Bag, topic: str, notes: list[str]) -> list[StampedPose]:
    poses = [pose_of(message) for message in bag.messages(topic)]
    valid = [pose for pose in poses if pose.is_valid]
    if not valid:
        raise OptMapError(f"no pose on {topic} is valid")
    if invalid := len(poses) - len(valid):
        notes.append(f"{invalid} poses on {topic} hold NaN or a zero quaternion and were skipped")
    if len(parents := {pose.parent for pose in valid if pose.stamp} - {""}) > 1:
        raise OptMapError(f"{topic} mixes the parent frames {', '.join(sorted(parents))}")
    return valid


def _from_file(
    options: SourceOptions, clouds: Sequence[Cloud], notes: list[str]
) -> list[StampedPose]:
    assert options.poses is not None
    table = load_poses(options.poses, options, notes)
    stamps = read_times(options.times) if options.times else table.stamps
    stamps = stamps or [cloud.stamp for cloud in clouds]
    if len(stamps) != len(table.poses):
        raise OptMapError(
            f"there are {len(clouds)} clouds but {len(table.poses)} poses; give one time for each "
            "pose with --times"
        )
    return stamped_poses(stamps, table.poses)


def _world_in_tf(bag: Bag, tree: TransformTree, sensor: str, world: str) -> str:
    worlds = [frame_name(world)] if world else tree.worlds_of(sensor)
    if len(worlds) > 1:
        raise OptMapError(f"the world could be {' or '.join(worlds)}; choose with --world-frame")
    if not worlds or worlds[0] not in tree.routes_from(sensor):
        raise OptMapError(
            f"{bag.name} has no poses: no odometry topic, and TF does not move {sensor!r} in "
            f"{world or 'any frame'}; give --poses FILE, or --odometry kiss-icp"
        )
    return worlds[0]


def _last_path(bag: Bag, settings: IngestSettings, preset: Preset) -> Keyframes | None:
    # A Path is never guessed: in most bags it is a plan, or a history that nothing corrects.
    topic = preset.path_topic if preset.path_topic in bag.topics else None
    if settings.path_topic:
        topic = bag.choose(["nav_msgs/msg/Path"], settings.path_topic, "--path-topic")
    last = deque(bag.serialised([topic] if topic else []), maxlen=1)
    return keyframes_of(bag.decode(*last[0])) if last else None


def bag_source(bag: Bag, options: SourceOptions, settings: IngestSettings) -> Source:
    preset, notes = PRESETS.get(settings.preset, Preset("", "", "")), list[str]()
    topic = bag.choose([CLOUD_TYPE], settings.cloud_topic or preset.cloud_topic, "--cloud-topic")
    if topic is None:
        advice = f"; {LIVOX_ADVICE}" if "CustomMsg" in bag.contents else ""
        raise OptMapError(f"{bag.name} has no PointCloud2; it holds {bag.contents}{advice}")
    clouds, world = bag.clouds(topic), settings.world_frame
    transforms = [
        transforms_of(bag.decode(connection, data), connection.topic)
        for connection, data in bag.serialised(bag.topics_of(_TF_TYPES))
    ]
    wanted, poses = settings.odometry_topic or preset.odometry_topic, list[StampedPose]()
    names_tf = wanted.lstrip("/") in [name.lstrip("/") for name in bag.topics_of(_TF_TYPES)]
    if options.poses:
        poses = _from_file(options, clouds, notes)
    elif not options.computes_poses:
        by_tf = names_tf or (world and not wanted)
        if topic := None if by_tf else bag.choose(POSE_TYPES, wanted, "--odometry-topic"):
            poses = _from_topic(bag, topic, notes)
        else:
            world = _world_in_tf(bag, TransformTree(transforms), clouds[0].frame, world)
    return Source(
        [Reading(clouds, poses, world)], transforms, _last_path(bag, settings, preset), notes
    )
