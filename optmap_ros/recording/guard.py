"""What becomes of a failure on a scan's way: it is counted, and the other scans go on."""

import traceback
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from optmap_ros.core.errors import OptMapError, RejectedScanError
from optmap_ros.recording.tally import Tally

Given = TypeVar("Given")
Made = TypeVar("Made")


class ErrorGuard:
    """A file can be read again, so unless it `is_live`, anything but a rejected scan is raised."""

    def __init__(self, tally: Tally, is_live: bool) -> None:
        self._tally, self._is_live = tally, is_live

    def each(self, step: Callable[[Given], Made], scans: Iterable[Given]) -> list[Made]:
        made = []
        for scan in scans:
            try:
                made.append(step(scan))
            except Exception as error:
                self.count(error, costs_a_scan=True)
        return made

    def run(self, work: Callable[..., Made], *arguments: Any) -> Made | None:
        """Work that is not one scan's. None if it fails."""
        try:
            return work(*arguments)
        except Exception as error:
            self.count(error, costs_a_scan=False)
            return None

    def count(self, error: Exception, costs_a_scan: bool) -> None:
        if not isinstance(error, RejectedScanError):
            if not self._is_live:
                raise error
            if not isinstance(error, OptMapError):
                self._tally.warn(traceback.format_exc())
            reason = "write_failed" if isinstance(error, OptMapError) else "internal_error"
            error = RejectedScanError(reason, str(error))
        if costs_a_scan:
            self._tally.drop(error)
        else:
            self._tally.note_fault(str(error))
