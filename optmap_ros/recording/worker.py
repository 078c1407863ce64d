"""The thread that runs the front end while messages arrive."""

import sys
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from optmap_ros.recording.front_end import FrontEnd

_TURN_WHILE_STARTING = 0.0002  # Seconds for which loading may hold Python, when a message waits.


class Worker(threading.Thread):
    """Makes the front end too, as that takes seconds in which messages must be heard.

    It ends once the intake has been closed and emptied.
    """

    def __init__(self, make_front_end: Callable[[], "FrontEnd"]) -> None:
        super().__init__(name="scans")
        self._make_front_end = make_front_end
        self.failure: Exception | None = None  # Why it could not start, or could not finish.

    def run(self) -> None:
        try:
            self._work(self._started_front_end())
        except Exception as error:
            self.failure = error

    def _started_front_end(self) -> "FrontEnd":
        usual_turn = sys.getswitchinterval()
        sys.setswitchinterval(_TURN_WHILE_STARTING)
        try:
            return self._make_front_end()
        finally:
            sys.setswitchinterval(usual_turn)

    def _work(self, front_end: "FrontEnd") -> None:
        intake, sink, is_behind = front_end.intake, front_end.sink, False
        while True:
            was_closed = intake.is_closed
            has_stepped = front_end.step(0 if is_behind else 0.1)
            if was_closed and not has_stepped:
                return sink.finish()
            is_behind = intake.guard.run(sink.tend, has_stepped) or has_stepped
