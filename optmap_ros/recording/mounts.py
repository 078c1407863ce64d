"""Where each sensor sits on the body whose poses are given."""

from typing import NamedTuple

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import parse_pose
from optmap_ros.core.settings import IngestSettings
from optmap_ros.sources.messages import Cloud, frame_name
from optmap_ros.sources.poses.transform_tree import TransformTree

# What a mount rests on. GUESSED is from TF, for poses that do not name their body.
STATED, LINKED, GUESSED, SAME, ASSUMED = "stated", "linked", "guessed", "same", "assumed"


class Mount(NamedTuple):
    pose: Array
    basis: str
    is_stale: bool = False  # It moves, and TF does not say where it was at that stamp.


def _stated_mounts(text: str) -> dict[str, Array]:
    """By topic or frame: 'NAME: x y z roll pitch yaw; ...'. A single pose needs no name."""
    entries = [entry.rpartition(":") for entry in text.split(";") if entry.strip()]
    return {frame_name(name.strip()): parse_pose(pose, "sensor_pose") for name, _, pose in entries}


class Mounts:
    def __init__(self, settings: IngestSettings, tree: TransformTree) -> None:
        self._rule, self._max_gap, self._tree = settings.cloud_frame, settings.max_pose_gap, tree
        self._stated = _stated_mounts(settings.sensor_pose)
        self.sensors: list[tuple[str, str]] = []  # The topic and frame of each, as first heard.
        self.guesses_body = True

    def is_in_world(self, cloud: Cloud, world: str, found: bool | None = None) -> bool:
        """`found` is what the layout or the scans tell."""
        if self._rule != "auto":
            return self._rule == "world"
        return bool(world) and cloud.frame == world if found is None else found

    def owner_of_unnamed(self, child: str) -> tuple[str, str] | None:
        """The sensor of a `sensor_pose` with no name: the first that TF does not place."""
        if "" not in self._stated or not self.sensors:
            return None
        placed = self._tree.routes_from(child or self._tree.body_of(self.sensors[0][1]))
        return min(self.sensors, key=lambda sensor: sensor[1] in placed)

    def of(self, cloud: Cloud, parent: str, child: str, in_world: bool = False) -> Mount:
        """`parent` and `child` are the poses' frames, where they name them."""
        sensor = (cloud.topic, cloud.frame)
        if sensor not in self.sensors:
            self.sensors.append(sensor)
        names = [name for name in map(frame_name, sensor) if name and name in self._stated]
        if names or sensor == self.owner_of_unnamed(child):
            return Mount(self._stated[names[0] if names else ""], STATED)
        body = child or (self._tree.body_of(cloud.frame) if self.guesses_body else cloud.frame)
        if in_world or cloud.frame in ("", body, parent) or body == parent:
            return Mount(np.eye(4), SAME)
        if cloud.frame not in self._tree.routes_from(body):
            return Mount(np.eye(4), ASSUMED)
        stamps = np.array([cloud.stamp])
        (pose,), (found,) = self._tree.lookup(body, cloud.frame, stamps, self._max_gap)
        return Mount(pose, LINKED if child else GUESSED, not found)
