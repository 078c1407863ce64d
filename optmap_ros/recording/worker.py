"""The thread that runs the pipeline while messages arrive."""

import sys
import threading
import traceback
from collections.abc import Callable
from typing import TYPE_CHECKING

from optmap_ros.core.errors import OptMapError
from optmap_ros.recording.tally import Tally

if TYPE_CHECKING:
    from optmap_ros.recording.pipeline import Pipeline

_RESAMPLED_AT_ONCE = 8
_TURN_WHILE_STARTING = 0.0002  # Seconds for which loading may hold Python, when a message waits.


class Worker(threading.Thread):
    """Makes the pipeline too, as that takes seconds in which messages must be heard."""

    def __init__(self, make_pipeline: Callable[[], "Pipeline"], tally: Tally) -> None:
        super().__init__(name="store")
        self._make_pipeline, self._tally = make_pipeline, tally
        self.failure: Exception | None = None  # Why there is no pipeline.

    def run(self) -> None:
        usual_turn = sys.getswitchinterval()
        sys.setswitchinterval(_TURN_WHILE_STARTING)
        try:
            pipeline = self._make_pipeline()
        except Exception as error:
            self.failure = error
            return
        finally:
            sys.setswitchinterval(usual_turn)
        self._work(pipeline)

    def _work(self, pipeline: "Pipeline") -> None:
        is_behind = False
        while True:
            was_closed = pipeline.intake.is_closed
            has_stepped = self._guarded(pipeline.step, 0 if is_behind else 0.1)
            is_last_turn, recording = was_closed and not has_stepped, pipeline.storer.runs.recording
            if recording.commit_is_due or is_last_turn:
                self._guarded(lambda: self._commit(pipeline))
            if is_last_turn:
                return
            # Samples that a loop closure has outdated are refreshed in the gaps between scans.
            is_behind = has_stepped or self._guarded(recording.writer.resample, _RESAMPLED_AT_ONCE)

    def _commit(self, pipeline: "Pipeline") -> None:
        if pipeline.storer.commit() is None and self._tally.is_recent("stored"):
            self._tally.note_fault("the Path's stamps miss the scans', so it corrects nothing")

    def _guarded(self, step: Callable[..., int | None], *arguments: float) -> bool:
        try:
            return bool(step(*arguments))
        except OptMapError as error:
            self._tally.note_fault(str(error))
        except Exception:
            self._tally.warn(traceback.format_exc())
        return False
