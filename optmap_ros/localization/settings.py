"""The localizer's settings. The launch file reads them, so this imports nothing heavy."""

from dataclasses import Field, dataclass, fields
from typing import Any

from optmap_ros.core.settings import RecorderSettings, setting

_OWN = ("map", "run", "map_frame", "publish_tf")
_INPUTS = (
    *("preset", "cloud_topic", "odometry_topic", "cloud_frame", "sensor_pose", "max_pose_gap"),
    *("world_frame", "deskew", "min_range", "max_range", "exclude_box", "queue_mb", "pose_timeout"),
)


@dataclass(frozen=True, kw_only=True)
class LocalizerSettings(RecorderSettings):
    map: str = setting("", "A store, an export, or a .omap, .pcd, .ply, .las or .laz file.")
    run: int = setting(
        0, "Of a store with several: from 1, or back from -1. 0: the first.", (-(10**6), 10**6)
    )
    map_frame: str = setting("map", "The name that the map's frame is published under.")
    publish_tf: bool = setting(True, "Publish the odometry's frame in the map's on /tf.")


def localizer_fields() -> "list[Field[Any]]":
    """Its own, and those of the recorder's that concern the input."""
    by_name = {definition.name: definition for definition in fields(LocalizerSettings)}
    return [by_name[name] for name in (*_OWN, *_INPUTS)]
