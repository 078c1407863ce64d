"""From a break until the scans agree with each other again, and what it turns out to have been."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import LEVER
from optmap_ros.recording.checking.breaks import Break
from optmap_ros.recording.checking.track import Habits, Match, Seen, Track
from optmap_ros.recording.scan import Scan

Ahead = Callable[[int], Iterable[tuple[int, Array]]]  # The known positions after a stamp.
_CREDIT = 10
_CONFIRMED, _CONFIRMED_ADRIFT = 8, 20  # Scans that must agree with each other.
_CLOSURE_METRES = (5.0, 25.0)  # The bounds of the largest jump that a loop closure explains...
_CLOSURE_SHARE, _CLOSURE_TURN = 0.05, 0.35  # ...as a share of the path, and its turn in radians.


class Outcome(Enum):
    SAME_FRAME = auto()  # The odometry came back, closed a loop, or was only not recorded.
    RESET = auto()
    OTHER_FRAME = auto()
    STILL_AWAY = auto()


@dataclass
class Episode:
    start: int
    trusted: Track
    anchor: Seen  # The last that is known of where the sensor really was.
    first_break: Break
    last_break: Break
    streak: Track  # Since the last break.
    held: list[Scan] = field(default_factory=list)
    lost: int = 0  # Scans already given up as suspect.
    credit: int = 0  # After a second proven break, so many poor matches count as breaks too.
    awaits_return: bool = False

    def begin_streak(self, found: Break, seen: Seen) -> None:
        self.last_break, self.streak, self.awaits_return = found, Track(seen), False
        self.credit = _CREDIT if found.is_proven else self.credit - 1

    def is_adrift(self, seen: Seen, match: Match, habits: Habits) -> bool:
        """Whether the next break needs no proof."""
        leaps_blindly = not match.share > 0.1 and habits.is_leap(self.streak.last, seen, 3, 0.8)
        return self.credit > 0 or leaps_blindly

    @property
    def is_confirmed(self) -> bool:
        return self.streak.length >= (_CONFIRMED_ADRIFT if self.lost > 2 else _CONFIRMED)

    def can_be_judged(self, habits: Habits) -> bool:
        """When no more scans come."""
        is_harmless = not (
            self.lost or self.first_break.is_proven or habits.is_at_origin(self.streak.first.place)
        )
        return self.streak.length >= 3 - is_harmless or self._meets_trusted(habits)

    def is_within_reach(self, habits: Habits) -> bool:
        return habits.could_reach(self.anchor, self.streak.first.stamp, self.streak.first.place)

    def _meets_trusted(self, habits: Habits) -> bool:
        agrees = self.trusted.match(self.streak.first).share > 0.65 * habits.share
        return self.lost > 0 and agrees and self.is_within_reach(habits)

    def outcome(self, habits: Habits, ahead: Ahead) -> Outcome:
        if not self.awaits_return:
            outcome = self._after_divergence(habits) if self.lost else self._after_jump(habits)
            if outcome is not Outcome.OTHER_FRAME or not self._will_return(habits, ahead):
                return outcome
        self.awaits_return = True
        return Outcome.STILL_AWAY

    def _after_divergence(self, habits: Habits) -> Outcome:
        first, is_near = self.streak.first, self.is_within_reach(habits)
        is_reset = habits.is_at_origin(first.place) and not habits.is_at_origin(
            self.trusted.last.place
        )
        if self._meets_trusted(habits) or (is_near and (not is_reset or habits.recognises(first))):
            return Outcome.SAME_FRAME
        return Outcome.RESET if is_reset else Outcome.OTHER_FRAME

    def _after_jump(self, habits: Habits) -> Outcome:
        first, jump = self.streak.first, self.first_break
        metres, turn = np.linalg.norm(jump.offset.reshape(2, 3), axis=1) / (1, LEVER)
        if metres < max(_CLOSURE_METRES[0], 0.3 * habits.path) and habits.recognises(first):
            return Outcome.SAME_FRAME
        # A loop's drift is small beside its length, and no closure lands on zero exactly.
        drift = _CLOSURE_SHARE * habits.path * (turn < _CLOSURE_TURN)
        may_be_drift = (jump.is_gentle or metres < drift) and np.linalg.norm(first.place) > 0.05
        if habits.is_at_origin(first.place) and not may_be_drift:
            return Outcome.RESET
        is_closure = turn < _CLOSURE_TURN and metres < np.clip(drift, *_CLOSURE_METRES)
        may_be_gap = not jump.is_proven and not habits.is_leap(self.trusted.last, first, 1000, 1000)
        return Outcome.SAME_FRAME if is_closure or may_be_gap else Outcome.OTHER_FRAME

    def _will_return(self, habits: Habits, ahead: Ahead) -> bool:
        """Whether the poses that are known ahead leap back to where the run could be."""
        then, there = self.streak.last.stamp, self.streak.last.place
        for stamp, place in ahead(then):
            if (periods := habits.periods_between(then, stamp)) > 1:
                leaps = np.linalg.norm(place - there) > 1 + 2.5 * habits.step * periods
                if (
                    leaps
                    and not habits.is_at_origin(place)
                    and habits.could_reach(self.anchor, stamp, place)
                ):
                    return True
                then, there = stamp, place
        return False
