"""What became of every message, and why nothing is being stored."""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from optmap_ros.core.errors import RejectedScanError
from optmap_ros.core.stamps import SECOND, show

QUIET = 3.0  # Seconds after which a stream counts as silent, and a fault as past.
_ALARM_SHOWS = 10.0  # Seconds.
_ASKED_FOR = ("paused", "stationary")
_FAR_APART = 30 * SECOND


@dataclass
class Tally:
    """received = stored + dropped + those still queued."""

    received: int = 0
    stored: int = 0
    poses: int = 0
    corrected_scans: int = 0
    clock_steps: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    ignored: Counter[str] = field(default_factory=Counter)  # Poses and paths, by reason.
    last: dict[str, float] = field(default_factory=dict)  # When each kind of event last happened.
    fault: str = ""
    first_causes: dict[str, str] = field(default_factory=dict)  # Of each reason in `dropped`.
    resumed: int = 0  # Of a file's scans, those that an earlier ingest stored.
    repaired: int = 0  # Of those, the ones whose stored points were damaged.
    unreadable: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # What puts the map in question.
    new_runs: list[str] = field(default_factory=list)  # Why each began, of those not asked for.
    _alarm: tuple[str, float] = ("", 0.0)
    warn: Callable[[str], None] = lambda text: None

    def say(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)
            self.warn(text)

    def caution(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
            self.warn(text)

    def alarm(self, text: str) -> None:
        """About the map itself, so it shows for longer than a fault. Empty text withdraws it."""
        self._alarm = text, time.monotonic()

    def begin_run(self, text: str) -> None:
        self.new_runs.append(text)
        self.alarm(text)
        self.warn(text)

    def count_cloud(self, topic: str) -> None:
        self.received += 1
        self.note("cloud")
        self.note(topic)

    def count_pose(self) -> None:
        self.poses += 1
        self.note("pose")

    def note(self, event: str) -> None:
        self.last[event] = time.monotonic()

    def is_recent(self, event: str) -> bool:
        return event in self.last and time.monotonic() - self.last[event] < QUIET

    def note_fault(self, text: str) -> None:
        self.fault = text
        self.note("fault")

    def drop(self, rejection: RejectedScanError) -> None:
        if rejection.reason == "unreadable":
            self.unreadable.append(str(rejection))
            return
        self.dropped[rejection.reason] += 1
        self.first_causes.setdefault(rejection.reason, str(rejection))
        if rejection.reason not in _ASKED_FOR:
            self.note_fault(f"dropping scans ({rejection.reason}): {rejection}")

    def ignore(self, rejection: RejectedScanError) -> None:
        self.ignored[rejection.reason] += 1
        self.note_fault(f"ignoring a message ({rejection.reason}): {rejection}")
        self.note("ignored")

    def counts(self) -> dict[str, int]:
        received, stored, dropped = self.received, self.stored, dict(self.dropped)
        return {
            "received": received,
            "stored": stored,
            "queued": received - stored - sum(dropped.values()),
            "dropped": sum(dropped.values()),
            **{f"dropped_{reason}": count for reason, count in dropped.items()},
            "poses": self.poses,
            **{f"ignored_{reason}": count for reason, count in dict(self.ignored).items()},
            "corrected_scans": self.corrected_scans,
            "clock_steps": self.clock_steps,
        }

    def trouble(
        self, no_clouds: str, no_poses: str, cloud_stamp: int | None, pose_stamp: int | None
    ) -> str:
        """The first cause of a suspect map or of scans not being stored; empty if all is well."""
        if self._alarm[0] and time.monotonic() - self._alarm[1] < _ALARM_SHOWS:
            return self._alarm[0]
        fault = self.fault if self.is_recent("fault") else ""
        if not self.is_recent("stored"):
            if not self.is_recent("cloud"):
                return f"no clouds: {no_clouds}"
            if not self.is_recent("pose") and not self.is_recent("ignored"):
                return f"no poses: {no_poses}"
            if (
                cloud_stamp is not None
                and pose_stamp is not None
                and abs(cloud_stamp - pose_stamp) > _FAR_APART
            ):
                return (
                    f"the stamps of clouds ({show(cloud_stamp)}) and poses ({show(pose_stamp)}) "
                    f"are {abs(cloud_stamp - pose_stamp) / SECOND:.2g} s apart; they need one clock"
                )
        return fault
