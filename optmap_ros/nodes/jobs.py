"""Threads for long work, so that a node's executor is always free to answer.

A callback awaits `JobQueue.run`. So every ROS call stays on the executor's thread.
"""

import queue
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any, TypeVar

from rclpy.exceptions import InvalidHandle
from rclpy.node import Node
from rclpy.task import Future

from optmap_ros.core.errors import OptMapError
from optmap_ros.core.progress import Item

Result = TypeVar("Result")
_MOST_WAITING = 1000
_PAUSE = 0.25  # Seconds a step. It is bounded, so that endless calls cannot stop other work.
_current = threading.local()


class CancelledError(Exception):
    """Not an OptMapError, which the work might take for a fault of one scan and pass over."""


class Job:
    def __init__(self, name: str, work: Callable[[], Any], gives_way: Callable[[], object]) -> None:
        self.name, self.work, self.gives_way = name, work, gives_way
        self.stage, self.done, self.total = "", 0, 0
        self.outcome: Any = Future()
        self.cancelled_because = ""
        self.is_cancellable = True
        self.lock = threading.Lock()

    def __str__(self) -> str:
        return self.name + f": {self.stage}, {self.done:,} of {self.total:,}" * bool(self.stage)

    def check(self) -> None:
        if self.cancelled_because:
            raise CancelledError(self.cancelled_because)


def job_progress(items: Iterable[Item], total: int, label: str) -> Iterator[Item]:
    """The `Progress` of the job on this thread, which can be paused or ended at each step."""
    job: Job | None = getattr(_current, "job", None)
    if job is None:
        yield from items
        return
    outer = job.stage, job.done, job.total
    for done, item in enumerate(items):
        job.stage, job.done, job.total = label.lower(), done, total
        job.check()
        job.gives_way()
        yield item
    job.stage, job.done, job.total = outer


def refuse_cancelling() -> None:
    """Before a job writes a file: its caller must not be told that nothing came of it."""
    job: Job = _current.job
    with job.lock:
        job.check()
        job.is_cancellable = False


class JobQueue:
    """Runs jobs in turn, on a thread of its own. They pause while `after` has one."""

    def __init__(self, node: Node, after: "JobQueue | None" = None) -> None:
        self._after = after
        self._jobs = deque[Job]()  # Whose callers still wait, the running one first.
        self._to_do, self._finished = queue.SimpleQueue[Job](), deque[tuple[Job, Any]]()
        self._signal = node.create_guard_condition(self._hand_over)
        self._is_closed = False
        self.idle = threading.Event()
        self.idle.set()
        threading.Thread(target=self._work, daemon=True).start()

    @property
    def running(self) -> Job | None:
        return self._jobs[0] if self._jobs else None

    @property
    def waiting(self) -> int:
        return max(len(self._jobs) - 1, 0)

    async def run(self, name: str, work: Callable[[], Result]) -> Result:
        if self._is_closed:
            raise CancelledError("the node is stopping")
        if self.waiting >= _MOST_WAITING:
            raise OptMapError(f"{self.waiting:,} calls are waiting already")
        job = Job(name, work, lambda: self._after and self._after.idle.wait(_PAUSE))
        self._jobs.append(job)
        self._to_do.put(job)
        outcome = await job.outcome
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def cancel(self, job: Job, cause: str) -> bool:
        """Its caller hears at once. The work itself ends at its next step."""
        with job.lock:
            if job.is_cancellable:
                job.cancelled_because = cause
                self._answer(job, CancelledError(cause))
            return job.is_cancellable

    def close(self) -> None:
        self._is_closed = True
        for job in list(self._jobs):
            self.cancel(job, "the node is stopping")

    def _work(self) -> None:
        while True:
            self._do(self._to_do.get())

    def _do(self, job: Job) -> None:
        _current.job = job
        self.idle.clear()
        try:
            job.check()
            self._finished.append((job, job.work()))
        except Exception as error:
            self._finished.append((job, error))
        _current.job = None
        with suppress(InvalidHandle):  # The node has stopped meanwhile.
            self._signal.trigger()
        if self._to_do.empty():
            self.idle.set()

    def _hand_over(self) -> None:
        while self._finished:
            self._answer(*self._finished.popleft())

    def _answer(self, job: Job, outcome: Any) -> None:
        if job in self._jobs:
            self._jobs.remove(job)
            job.outcome.set_result(outcome)
