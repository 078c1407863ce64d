"""How a cloud relates to its pose: in which frame its points are, and where the sensor sits."""

import time

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import parse_pose
from optmap_ros.core.points import measured_points
from optmap_ros.core.settings import IngestSettings
from optmap_ros.recording.intake import Intake
from optmap_ros.recording.pairing import Paired
from optmap_ros.recording.recording import Scan

_TF_PATIENCE = 3.0  # Seconds that the first clouds wait for their sensor's transform.


class Placer:
    def __init__(self, settings: IngestSettings, intake: Intake) -> None:
        self._settings, self._intake = settings, intake
        self._stated = (
            parse_pose(settings.sensor_pose, "sensor_pose") if settings.sensor_pose else None
        )
        self._deadline = 0.0

    def place(self, paired: Paired) -> Scan:
        cloud, source, rule = paired.cloud, paired.source, self._settings.cloud_frame
        world = source.parent or self._settings.world_frame
        in_world = rule == "world" or (rule == "auto" and bool(world) and cloud.frame == world)
        mount = self._stated if self._stated is not None else self._mount(paired, in_world)
        pose = paired.pose @ mount
        points = measured_points(cloud.read().points, pose if in_world else None)
        return Scan(cloud.stamp, points, pose, mount, world, source.run)

    def _mount(self, paired: Paired, in_world: bool) -> Array:
        frame, child = paired.cloud.frame, paired.source.child
        if in_world or not frame or not child or frame in (child, paired.source.parent):
            return np.eye(4)
        self._intake.needs_tf = True
        self._deadline = self._deadline or time.monotonic() + _TF_PATIENCE * self._intake.is_live
        while frame not in self._intake.transforms.routes_from(child):
            if time.monotonic() >= self._deadline:
                self._intake.tally.say(
                    f"TF does not link the clouds' frame {frame!r} to the poses' child frame "
                    f"{child!r}, so they are taken to be the same; if they are not, set sensor_pose"
                )
                break
            time.sleep(0.05)
        return self._intake.transforms.lookup(child, frame, np.array([paired.cloud.stamp]))[0][0]
