"""Leaving out the robot, a simulator's misses, and the scans of a sensor that stands still."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import RejectedScanError
from optmap_ros.core.geometry import separation
from optmap_ros.core.settings import IngestSettings, box_in
from optmap_ros.core.stamps import SECOND
from optmap_ros.recording.scan import Scan
from optmap_ros.select.reduced_set import STANDING_WITHIN
from optmap_ros.sources.misses import MissDetector

_STANDING_PERIOD = 10 * SECOND


class Filters:
    def __init__(self, settings: IngestSettings, say: Callable[[str], None]) -> None:
        self._settings, self._box = settings, box_in(settings.exclude_box)
        self._say, self._misses = say, defaultdict[str, MissDetector](MissDetector)

    def trim(self, scan: Scan) -> Scan:
        nearest, farthest = self._settings.min_range, self._settings.max_range
        cause = "min_range, max_range and exclude_box leave no point"
        shell = self._misses[scan.sensor].shell_of(scan.points)
        if shell and shell.inner < (farthest or np.inf):
            farthest, cause = shell.inner, "every point is filtered out or at the maximum range"
            self._say(
                f"many points lie at one maximum range, {shell.radius:.3g} m, as a simulator gives "
                "the rays that meet nothing; they are left out"
            )
        if not (nearest or farthest or self._box):
            return scan
        x, y, z = columns = np.ascontiguousarray(scan.points[:, :3].T)
        squares = x * x + y * y + z * z
        kept = (squares >= nearest**2) & (squares <= (farthest or np.inf) ** 2)
        if self._box:
            low, high = np.reshape(np.array(self._box, np.float32), (2, 3, 1))
            kept &= ~((columns >= low) & (columns <= high)).all(axis=0)
        if not kept.any():
            raise RejectedScanError("empty_cloud", cause)
        motion = scan.motion and scan.motion._replace(times=scan.motion.times[kept])
        cloud = scan.cloud.compress(kept)
        return scan._replace(points=cloud.points, fields=cloud.fields, motion=motion)


class StationaryFilter:
    def __init__(self) -> None:
        self._last_stored: dict[str, tuple[int, Array]] = {}

    def require_movement(self, scan: Scan) -> None:
        if last := self._last_stored.get(scan.sensor):
            is_recent = abs(scan.stamp - last[0]) < _STANDING_PERIOD
            if is_recent and separation(scan.pose, last[1]) < STANDING_WITHIN:
                raise RejectedScanError("stationary", "the sensor stood still")
        self._last_stored[scan.sensor] = (scan.stamp, scan.pose)
