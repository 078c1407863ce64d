"""How a cloud relates to its pose: in which frame its points are, and where the sensor sits."""

import time
from collections.abc import Callable

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import RejectedScanError
from optmap_ros.core.limits import MAX_RANGE
from optmap_ros.core.points import measured_sweep
from optmap_ros.core.settings import IngestSettings
from optmap_ros.core.stamps import show
from optmap_ros.core.trajectory import Trajectory
from optmap_ros.recording import mounts
from optmap_ros.recording.intake import Intake
from optmap_ros.recording.pairing import Paired
from optmap_ros.recording.scan import Motion, Scan
from optmap_ros.sources.messages import Cloud

# Seconds that a sensor's first clouds wait for its transform. A late one puts stored poses right,
# but not points that were deskewed without it.
_TF_PATIENCE, _TF_PATIENCE_OF_SWEEPS = 3.0, 8.0
_TF_LAG = 2.0  # Seconds after a cloud's arrival in which a moving mount's transform may follow.
_NEAREST_RETURN = 100.0  # Metres. A LiDAR in metres sees something nearer; in millimetres, nothing.


def sensor_of(cloud: Cloud) -> str:
    return f"{cloud.topic} {cloud.frame}".strip()


def _require_metres(points: Array) -> None:
    """Of a cloud in millimetres, the range limit would silently leave what is within 2 m."""
    with np.errstate(over="ignore", invalid="ignore"):
        ranges = np.linalg.norm(points[:: 1 + len(points) // 1009, :3], axis=1)
    ranges = ranges[np.isfinite(ranges) & (ranges > 0)]
    if len(ranges) and ranges.min() > _NEAREST_RETURN and np.median(ranges) > MAX_RANGE:
        raise RejectedScanError(
            "bad_cloud",
            f"the points are about {np.median(ranges):,.0f} m away; if they are in millimetres, "
            "scale them to metres",
        )


class Placer:
    """`remount` is told a sensor's name and its mount, once that proves to be another."""

    def __init__(
        self,
        settings: IngestSettings,
        intake: Intake,
        remount: Callable[[str, Array], None] = lambda sensor, mount: None,
    ) -> None:
        self._settings, self._intake, self._remount = settings, intake, remount
        self.mounts = mounts.Mounts(settings, intake.transforms)
        self.bases: dict[str, str] = {}  # Of each sensor's mount.

    def place(self, paired: Paired) -> Scan:
        cloud, source, intake = paired.cloud, paired.source, self._intake
        world = source.parent or self._settings.world_frame
        in_world = self.mounts.is_in_world(cloud, world, intake.in_world)
        sweep, mount = cloud.read(), self._mount(paired, in_world)
        pose = paired.pose @ mount
        # Whoever put points into the world has deskewed them.
        may_be_raw = paired.route and not in_world and self._settings.deskew != "off"
        times = sweep.times if may_be_raw else None
        kept, times = measured_sweep(sweep.points, times, sweep.fields, pose if in_world else None)
        if not in_world and 2 * len(kept) < len(sweep.points):
            _require_metres(sweep.points)
        if self._settings.deskew == "on" and (in_world or sweep.times is None):
            cause = "are in the world's frame" if in_world else "give no times for their points"
            whose = f"the clouds on {cloud.topic}" if cloud.topic else "the scans"
            intake.tally.caution(f"deskew is on, but {whose} {cause}, so they are not deskewed")
        motion = tf_mount = None
        if paired.route and times is not None:
            motion = Motion(times, Trajectory(paired.route.stamps, paired.route.poses @ mount))
        if intake.is_by_tf:  # The pose was that of the cloud's own frame.
            body = intake.transforms.body_of(cloud.frame)
            (tf_mount,), _ = intake.transforms.lookup(body, cloud.frame, np.array([cloud.stamp]))
            mount = tf_mount @ mount
        run = (source.run, paired.requested_run)
        scan = Scan(cloud.stamp, kept.points, pose, mount, world, run, sensor_of(cloud), motion)
        return scan._replace(tf_mount=tf_mount, fields=kept.fields, dropped_fields=sweep.dropped)

    def reconsider_bodies(self, is_refuted: Callable[[str], bool]) -> None:
        """Poses that name no frame were taken as the body's, but may prove the sensor's own."""
        if any(basis == mounts.GUESSED and is_refuted(name) for name, basis in self.bases.items()):
            self.mounts.guesses_body = False

    def _mount(self, paired: Paired, in_world: bool) -> Array:
        cloud, source, intake = paired.cloud, paired.source, self._intake
        sensor, say = sensor_of(cloud), intake.tally.say

        def find() -> mounts.Mount:
            return self.mounts.of(cloud, source.parent, source.child, in_world)

        mount = find()
        patience = _TF_PATIENCE_OF_SWEEPS if paired.route else _TF_PATIENCE
        linked_by = 0 if sensor in self.bases else time.monotonic() + patience
        while intake.is_live and not intake.is_closed:
            if mount.basis != mounts.ASSUMED and not mount.is_stale:
                break
            if time.monotonic() > (paired.arrived + _TF_LAG if mount.is_stale else linked_by):
                break
            time.sleep(0.01)
            mount = find()
        if mount.is_stale:
            raise RejectedScanError(
                "stale_mount",
                f"the mount of {cloud.frame!r} moves, and TF does not give it within max_pose_gap "
                f"on both sides of {show(cloud.stamp)} s",
            )
        if self.bases.setdefault(sensor, mount.basis) != mount.basis:
            self._remount(sensor, mount.pose)
            self.bases[sensor] = mount.basis
        if mount.basis == mounts.ASSUMED:
            say(
                f"TF does not link the clouds' frame {cloud.frame!r} to the poses' child frame "
                f"{source.child!r}, so they are taken to be the same; if they are not, "
                "set sensor_pose"
            )
        elif mount.basis == mounts.GUESSED:
            body = intake.transforms.body_of(cloud.frame)
            say(
                f"the poses name no child frame, so they are taken as those of {body!r}, "
                "and TF gives the mount"
            )
        if len(self.mounts.sensors) > 1 and (owner := self.mounts.owner_of_unnamed(source.child)):
            say(
                f"sensor_pose names no sensor, so it is taken for {' '.join(owner).strip()} alone; "
                "give each as 'FRAME: x y z roll pitch yaw; FRAME: ...'"
            )
        return mount.pose
