"""A bag or a folder of scans, opened and interpreted, with no store."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from optmap_ros.core.errors import OptMapError
from optmap_ros.core.files import PathLike, user_path
from optmap_ros.core.progress import Progress
from optmap_ros.core.settings import IngestSettings
from optmap_ros.recording.front_end import FrontEnd, Sink
from optmap_ros.recording.intake import Intake
from optmap_ros.recording.interpreting.choice import choose_interpretation
from optmap_ros.recording.interpreting.units import Scale, parse_scale, rescaled
from optmap_ros.sources.opening import open_source
from optmap_ros.sources.poses.kiss_odometry import KissOdometry
from optmap_ros.sources.source import Source, SourceOptions


class Input:
    def __init__(
        self, source: Source, settings: IngestSettings, kiss: KissOdometry | None, finds_units: bool
    ) -> None:
        found = choose_interpretation(source, settings, finds_units, bool(kiss))
        self.source, self.settings, self._kiss = source, settings, kiss
        self.chosen, self.fault = found.interpretation, found.fault
        self.notes = [*source.notes, *found.notes, *self.chosen.notes]
        self.warnings = [*source.warnings, *found.warnings]
        self.computes_poses = bool(kiss)

    def intake(self) -> Intake:
        """A file can be read ahead, so it already holds all but the clouds."""
        chosen, by_tf = self.chosen, not self.chosen.poses and not self.computes_poses
        world = chosen.world_frame if by_tf else None
        intake = Intake(self.settings.max_pose_gap, world, in_world=chosen.in_world)
        for transforms in self.source.transforms:
            intake.add(transforms)
        for pose in sorted(chosen.poses, key=lambda pose: pose.stamp):
            intake.add(pose)
        return intake

    def play(
        self,
        intake: Intake,
        sink: Sink,
        progress: Progress,
        label: str,
        should_stop: Callable[[], bool] = lambda: False,
    ) -> bool:
        """Every cloud through the front end. Returns whether it reached the end."""
        front_end = FrontEnd(intake, sink, self.settings, self.computes_poses)
        clouds = progress(self.chosen.clouds, len(self.chosen.clouds), label)
        posed = self._kiss and self._kiss.posing(clouds, lambda: front_end.deskewer.finds_raw)
        return front_end.play(posed or clouds, should_stop)


@contextmanager
def open_input(
    source: PathLike,
    poses: PathLike | None = None,
    times: PathLike | None = None,
    calib: PathLike | None = None,
    quaternion_order: str | None = None,
    world_frame: str | None = None,
    odometry: str | None = None,
    point_scale: Scale = None,
    pose_scale: Scale = None,
    **settings: Any,
) -> Iterator[Input]:
    """The arguments are those of `ingest`."""
    stated = IngestSettings(world_frame=world_frame or "", **settings)
    if odometry not in (None, "kiss-icp"):
        raise OptMapError(f"odometry must be kiss-icp, not {odometry!r}")
    if odometry and (poses or stated.cloud_frame == "world"):
        raise OptMapError("--odometry is for sensor-frame scans with no --poses")
    scales = parse_scale(point_scale, "point"), float(parse_scale(pose_scale, "pose")[0])
    finds_units = point_scale is None and pose_scale is None
    kiss = KissOdometry() if odometry else None
    poses, times, calib = (user_path(file) if file else None for file in (poses, times, calib))
    options = SourceOptions(poses, times, calib, quaternion_order, bool(kiss))
    with open_source(user_path(source), options, stated) as opened:
        yield Input(rescaled(opened, *scales), stated, kiss, finds_units)
