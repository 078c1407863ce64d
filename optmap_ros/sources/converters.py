"""Inputs that another tool must decode first, and the command that does so."""

import shlex
from collections.abc import Iterable
from pathlib import Path

_RECORD = "and ingest what `ros2 bag record -a` saves meanwhile"
_VELODYNE = "`ros2 launch velodyne_pointcloud velodyne_transform_node-VLP16-launch.py`"
_PCAP = (
    "holds raw packets: for an Ouster, run `ros2 launch ouster_ros replay_pcap.launch.xml "
    "pcap_file:={file} metadata:=SENSOR.json`; for a Velodyne, `ros2 run velodyne_driver "
    "velodyne_driver_node --ros-args -p model:=VLP16 -p read_once:=true -p pcap:={file}` beside "
    f"{_VELODYNE}; {_RECORD}"
)
_BY_SUFFIX = {
    ".pcap": _PCAP,
    ".pcapng": _PCAP,
    ".e57": "is E57: `e572las -i {file} -split_scans -o scan.las` (LAStools) writes each scan in "
    "the survey's frame; ingest those with the scanner's positions as --poses",
}
_BY_TYPE = {
    "PacketMsg": "holds Ouster packets: decode them with `ros2 launch ouster_ros "
    f"replay.launch.xml bag_file:={{bag}}`, {_RECORD}",
    "VelodyneScan": f"holds Velodyne packets: play the bag beside {_VELODYNE}, or that of your "
    f"model, {_RECORD}",
    "CompressedPointCloud2": "holds compressed clouds: play the bag beside `ros2 run "
    "point_cloud_transport republish --ros-args -p in_transport:={codec} -p out_transport:=raw "
    f"-r in/{{codec}}:={{topic}} -r out:=/points`, {_RECORD}; Cloudini's are restored by "
    "`cloudini_rosbag_converter -f BAG.mcap -o NEW.mcap -d`",
}
_CODECS = ("draco", "zlib", "zstd", "cloudini")


def for_files(files: Iterable[Path]) -> str:
    """For the first of them that has a converter; empty if none has."""
    for file in files:
        if advice := _BY_SUFFIX.get(file.suffix.lower()):
            return f"{file} {advice.format(file=shlex.quote(str(file)))}"
    return ""


def for_topics(bag: str, topics: Iterable[tuple[str, str]]) -> str:
    """Likewise, for topics and their types."""
    for topic, kind in sorted(topics, key=lambda entry: ("imu" in entry[0], entry)):
        if advice := _BY_TYPE.get(kind.rpartition("/")[2]):
            codec = next((name for name in _CODECS if topic.endswith(name)), "CODEC")
            return f"{topic} {advice.format(bag=shlex.quote(bag), topic=topic, codec=codec)}"
    return ""
