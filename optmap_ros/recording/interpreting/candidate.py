"""An interpretation, with the changes to it that no layout records."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from optmap_ros.core.arrays import Array
from optmap_ros.core.stamps import SECOND
from optmap_ros.core.trajectory import Trajectory
from optmap_ros.sources.messages import stamped_poses, trajectory_of
from optmap_ros.sources.source import Interpretation


@dataclass(frozen=True, eq=False)
class Candidate:
    given: Interpretation
    changes: tuple[str, ...] = ()
    change: Callable[[Array], Array] | None = None  # Of the poses.
    body: str = ""  # The frame that they describe.
    lines: int = 0  # How much later in its file each scan's pose stands.
    offset: int = 0  # Nanoseconds added to the clouds' stamps.

    @property
    def name(self) -> str:
        return " and ".join(filter(None, (self.given.name, *self.changes))) or "the poses as given"

    def varied(self, name: str, **changes: Any) -> "Candidate":
        return replace(self, changes=(*self.changes, name), **changes)

    def shifted(self, seconds: float) -> "Candidate":
        sign = "ahead of" if seconds < 0 else "behind"
        name = f"the clouds' clock {abs(seconds):.6g} s {sign} the poses'"
        return self.varied(name, offset=round(seconds * SECOND))

    def unshifted(self) -> "Candidate":
        return replace(self, changes=self.changes[:-1], offset=0) if self.offset else self

    def relined(self, route: Trajectory) -> Trajectory:
        early, late = slice(-1), slice(1, None)
        of_stamps, of_poses = (early, late) if self.lines > 0 else (late, early)
        return Trajectory(route.stamps[of_stamps], route.poses[of_poses]) if self.lines else route

    def applied(self) -> Interpretation:
        clouds, poses = self.given.clouds, self.given.poses
        if self.offset:
            clouds = [cloud._replace(stamp=cloud.stamp + self.offset) for cloud in clouds]
        if self.change or self.lines:
            parent, child = poses[-1].parent, poses[-1].child
            route = self.relined(trajectory_of(poses))
            matrices = self.change(route.poses) if self.change else route.poses
            poses = stamped_poses(route.stamps.tolist(), matrices)
            poses = [pose._replace(parent=parent, child=child) for pose in poses]
        if self.body:
            poses = [pose._replace(child=self.body) for pose in poses]
        return replace(self.given, clouds=clouds, poses=poses)
