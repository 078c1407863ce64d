"""The store's sink with GNSS fixes, each of which goes into the run of its scans."""

import numpy as np

from optmap_ros.core.fixes import Fix
from optmap_ros.core.stamps import SECOND
from optmap_ros.recording.scan import Scan
from optmap_ros.recording.storing import StoreSink
from optmap_ros.sources.messages import CorrectedPath
from optmap_ros.store.fixes import add_fixes

_PERIOD = SECOND // 10  # An INS gives 100 fixes a second, whose errors are all the same.
_LAG = 600 * SECOND  # Of live scans. A fix that is further ahead of them is on another clock.


class GnssSink(StoreSink):
    _newest: Scan | None = None
    _antenna_frame = ""

    def take(self, scan: Scan) -> None:
        self._newest = scan
        super().take(scan)

    def commit(self, path: CorrectedPath | None = None) -> int | None:
        before, moved = self._tally.stored, super().commit(path)
        if self._tally.stored > before:  # So a full store takes no fixes either.
            self.store_fixes(self.runs.recording.writer.newest_stamp)
        return moved

    def finish(self) -> None:
        super().finish()
        self._intake.guard.run(self.store_fixes)

    def _antenna(self, frame: str, stamp: int) -> list[float] | None:
        """In the body's frame, which for poses that name none is known only by a sensor's mount."""
        tree, scan, body = self._intake.transforms, self._newest, self._intake.body
        starts = [(body, np.eye(4))]
        starts += [(scan.sensor.rpartition(" ")[2], scan.mount)] if scan else []
        for start, mount in starts:
            if start and start != (scan and scan.frame) and frame in tree.routes_from(start):
                return (mount @ tree.lookup(start, frame, np.array([stamp]))[0][0])[:3, 3].tolist()
        return None

    def store_fixes(self, until: float = np.inf) -> None:
        """Those that have come, up to a stamp. No scan may be pending."""
        waiting, writer, taken = self._intake.fixes, self.runs.recording.writer, dict[int, Fix]()
        ahead = _LAG if self._intake.is_live else np.inf
        while waiting and (fix := waiting[0].fix) and not until < fix.stamp < until + ahead:
            self._antenna_frame = waiting.popleft().frame
            taken.setdefault(fix.stamp // _PERIOD, fix)
        frame = self._antenna_frame
        if taken and writer.committed_scans:
            add_fixes(writer, list(taken.values()), self._antenna(frame, writer.newest_stamp))
        if until == np.inf and frame and not writer.meta.get("fixes", {}).get("antenna"):
            self._tally.say(
                f"TF does not place the GNSS antenna's frame {frame!r}, so it is taken to "
                "be at the sensor; `optmap optimize --antenna` says otherwise"
            )
