"""The thread that runs the pipeline while messages arrive."""

import threading
import traceback
from collections.abc import Callable

from optmap_ros.core.errors import OptMapError
from optmap_ros.recording.pipeline import Pipeline

_RESAMPLED_AT_ONCE = 8


class Worker(threading.Thread):
    def __init__(self, pipeline: Pipeline) -> None:
        super().__init__(name="store")
        self._pipeline, self._tally = pipeline, pipeline.intake.tally

    def run(self) -> None:
        pipeline, is_behind = self._pipeline, False
        while True:
            was_closed = pipeline.intake.is_closed
            has_stepped = self._guarded(pipeline.step, 0 if is_behind else 0.1)
            is_last_turn, recording = was_closed and not has_stepped, pipeline.storer.runs.recording
            if recording.commit_is_due or is_last_turn:
                self._guarded(self._commit)
            if is_last_turn:
                return
            # Samples that a loop closure has outdated are refreshed in the gaps between scans.
            is_behind = has_stepped or self._guarded(recording.writer.resample, _RESAMPLED_AT_ONCE)

    def _commit(self) -> None:
        if self._pipeline.storer.commit() is None and self._tally.is_recent("stored"):
            self._tally.note_fault("the Path's stamps miss the scans', so it corrects nothing")

    def _guarded(self, step: Callable[..., int | None], *arguments: float) -> bool:
        try:
            return bool(step(*arguments))
        except OptMapError as error:
            self._tally.note_fault(str(error))
        except Exception:
            self._tally.warn(traceback.format_exc())
        return False
