"""The optimiser in a process of its own, at low priority.

A thread would not do: while it waited for a core it could hold Python's lock, and stall the scans.
"""

import os
import subprocess
import sys
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import Any, NamedTuple

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.host import lower_priority

_NICENESS = 10  # A tenth of a busy core. At 19 a loaded robot would wait minutes for a loop.


class Job(NamedTuple):
    """While it stays the same, the optimiser carries on from what it has found."""

    folder: Path
    remounts: int


Answer = tuple[Array, Array, dict[str, Any]] | None  # What `set_optimized_poses` takes.


class OptimizerProcess:
    """It only reads. It ends when this one does, as its pipe closes, however that comes about."""

    def __init__(self) -> None:
        self._pipe, theirs = Pipe()
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-m", __name__, str(theirs.fileno())],
                stdin=subprocess.DEVNULL,
                env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path), "OMP_NUM_THREADS": "1"},
                pass_fds=[theirs.fileno()],
            )
        self.job: Job | None = None  # The one that it is working on.

    def begin(self, job: Job) -> None:
        self._pipe.send(tuple(job))
        self.job = job

    def has_answered(self, patience: float = 0.0) -> bool:
        return self.job is not None and self._pipe.poll(patience)

    def answer(self) -> Answer:
        """Raises EOFError or OSError if the process has died."""
        self.job = None
        answer: Answer = self._pipe.recv()
        return answer

    def close(self) -> None:
        self.job = None
        self._pipe.close()
        self._process.kill()
        self._process.wait()


def _serve(pipe: Connection) -> None:
    from optmap_ros.optimization.optimizer import Optimizer

    last, optimizer = None, Optimizer()
    while job := pipe.recv():
        last, optimizer = job, optimizer if job == last else Optimizer()
        answer = None
        with suppress(OptMapError):  # Such as a run that has only suspect scans so far.
            answer = optimizer.step(Job(*job).folder)
        pipe.send(answer)


if __name__ == "__main__":
    os.setpgrp()  # Ctrl-C is for the recorder, which may want one last answer.
    lower_priority(_NICENESS)
    with suppress(EOFError, ConnectionError):
        _serve(Connection(int(sys.argv[1])))
