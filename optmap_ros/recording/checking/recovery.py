"""The state from a jump until the scans agree with each other again, and what the jump was."""

from collections.abc import Callable, Iterable
from enum import Enum, auto

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import LEVER
from optmap_ros.recording.checking import remedies
from optmap_ros.recording.checking import run_statistics as usual
from optmap_ros.recording.checking.jumps import Jump
from optmap_ros.recording.checking.run_statistics import RunStatistics, SpeedLimit
from optmap_ros.recording.checking.track import Observation, Score, Track
from optmap_ros.recording.checking.tracking import EarlierJump, Tracking
from optmap_ros.recording.scan import Scan
from optmap_ros.store.doubts import Doubt

Ahead = Callable[[int], Iterable[tuple[int, Array]]]  # The known positions after a stamp.
_CONFIRMED = 8  # Scans that must agree with each other. A judgement.
_CONFIRMED_LATE = 20  # The same, after a divergence. A judgement.
_CONFIRMED_AT_END = 3  # The same, when no more come; one fewer if harmless. A judgement.
_BLIP = 2  # Lost scans that are not yet a divergence. A judgement.
_CREDIT = 10  # Jumps that need no proof after a second proven one. A judgement.
_BLIND = 0.1  # An inlier ratio at which a fast step needs no proof. A judgement.
_GRACE = 30  # Scans in which a jump may prove a divergence's start. A judgement.
_LONGEST_TAIL = 8  # Scans that stay suspect after a gentle return. A judgement.
_CLOSURE = 5.0  # Metres that a loop closure may always jump. Holds ×1 to ×2.
_LONGEST_CLOSURE = 25.0  # Metres that it may jump at most. A judgement.
_CLOSURE_TURN = 0.35  # Radians that it may turn. Holds ×0.7 to ×2.
_DRIFT = 0.05  # Of the path: its jump between those bounds. A judgement.
_REVISIT_DRIFT = 0.3  # The same, where earlier scans confirm the place. A judgement.
_EXACTLY_ZERO = 0.05  # Metres from the origin, where no closure lands. A judgement.
_WAY_BACK = SpeedLimit(2.5, 1.0)  # A later step that may undo the jump. A judgement.
_NO_GAP = SpeedLimit(1000, 1000.0)  # Beyond any gap in a recording. A judgement.


class Outcome(Enum):
    SAME_FRAME = auto()  # The odometry came back, closed a loop, or was only not recorded.
    GLITCH = auto()  # This is the way back from an earlier jump, which then was no loop closure.
    RESET = auto()
    OTHER_FRAME = auto()
    STILL_AWAY = auto()  # The poses that are known ahead come back.


class Recovery:
    def __init__(
        self, before: Tracking, stats: RunStatistics, jump: Jump, at: Observation, held: list[Scan]
    ) -> None:
        self.before, self._stats, self.held = before, stats, held
        self.first_jump = self._last_jump = jump
        self.track = Track(at)  # Since the last jump.
        self.lost = self._credit = 0  # The first counts scans that were given up as suspect.
        self._awaits_return = False
        self.start = min(scan.stamp for scan in held)
        fitted = at._replace(position=at.position - jump.offset[:3])
        self._anchor = fitted if jump.is_proven else before.track.last  # Where it truly last was.
        if before.last_sound and jump.is_gentle:
            self._anchor = before.last_sound
        # Poses that swing out and back agree for a moment at the far end too.
        if before.earlier and before.earlier.lost and before.grace > 0:
            self.start, self._anchor = before.earlier[:2]

    def jump_again(self, jump: Jump, at: Observation, held: list[Scan]) -> None:
        self._last_jump, self.track, self.held, self._awaits_return = jump, Track(at), held, False
        self._credit = _CREDIT if jump.is_proven else self._credit - 1

    def needs_proof(self, current: Observation, score: Score) -> bool:
        is_fast = self._stats.exceeds(usual.FAST, self.track.last, current)
        return self._credit <= 0 and (score.inlier_ratio > _BLIND or not is_fast)

    def give_up(self, leader: str) -> list[Doubt | Scan]:
        held, self.held = self.held, []
        self.lost += sum(scan.sensor == leader for scan in held)
        if self.lost > _BLIP and self.first_jump.is_gentle and self.before.recent:
            # A pose that creeps away is wrong before it is plainly so.
            self.start = min(self.start, self.before.recent[0], self._anchor.stamp)
        end = max((scan.stamp for scan in held), default=0)
        return [Doubt(self.start, end, remedies.DIVERGED), *held] if held else []

    @property
    def is_confirmed(self) -> bool:
        return self.track.length >= (_CONFIRMED_LATE if self.lost > _BLIP else _CONFIRMED)

    @property
    def can_be_judged_early(self) -> bool:
        matters = self.first_jump.is_proven or self._stats.is_at_origin(self.track.first)
        is_harmless = not (self.lost or matters)
        return self.track.length >= _CONFIRMED_AT_END - is_harmless or self._meets_trusted()

    def outcome(self, ahead: Ahead) -> Outcome:
        if self._awaits_return:
            return Outcome.STILL_AWAY
        outcome = self._after_divergence() if self.lost else self._after_one_jump()
        if outcome is Outcome.OTHER_FRAME and self._will_return(ahead):
            self._awaits_return = True
            return Outcome.STILL_AWAY
        return Outcome.GLITCH if outcome is not Outcome.RESET and self._undoes(outcome) else outcome

    def resume(self) -> tuple[Tracking, list[Doubt]]:
        """After SAME_FRAME: the next state, and the scans that were still creeping back."""
        jump, lost = self.first_jump, self.lost
        is_sure = lost and (lost <= _BLIP or self._stats.recognises(self.track.first))
        earlier = None if is_sure else EarlierJump(self.start, self._anchor, jump, lost)
        tail = self.held[: min(lost // 3, _LONGEST_TAIL) * self._last_jump.is_gentle]
        doubts = [Doubt(self.start, scan.stamp, remedies.DIVERGED) for scan in tail[-1:]]
        return Tracking(self.track, [], earlier, lost or _GRACE * jump.is_proven), doubts

    def _could_reach(self, end: Observation) -> bool:
        return not self._stats.exceeds(usual.REACHABLE, self._anchor, end)

    def _meets_trusted(self) -> bool:
        first, least = self.track.first, usual.AGREES * self._stats.inlier_ratio
        is_near = self.lost > 0 and self._could_reach(first)
        return is_near and self.before.track.score(first).inlier_ratio > least

    def _after_divergence(self) -> Outcome:
        first, is_near = self.track.first, self._could_reach(self.track.first)
        is_reset = self._stats.returns_to_origin(self.before.track.last, first)
        if self._meets_trusted() or (is_near and (not is_reset or self._stats.recognises(first))):
            return Outcome.SAME_FRAME
        return Outcome.RESET if is_reset else Outcome.OTHER_FRAME

    def _after_one_jump(self) -> Outcome:
        first, jump, stats = self.track.first, self.first_jump, self._stats
        metres, turn = np.linalg.norm(jump.offset.reshape(2, 3), axis=1) / (1, LEVER)
        if metres < max(_CLOSURE, _REVISIT_DRIFT * stats.path) and stats.recognises(first):
            return Outcome.SAME_FRAME
        drift = _DRIFT * stats.path * (turn < _CLOSURE_TURN)
        is_zero = np.linalg.norm(first.position) <= _EXACTLY_ZERO
        if stats.is_at_origin(first) and (is_zero or not (jump.is_gentle or metres < drift)):
            return Outcome.RESET
        is_closure = turn < _CLOSURE_TURN and metres < np.clip(drift, _CLOSURE, _LONGEST_CLOSURE)
        is_gap = not (jump.is_proven or stats.exceeds(_NO_GAP, self.before.track.last, first))
        return Outcome.SAME_FRAME if is_closure or is_gap else Outcome.OTHER_FRAME

    def _undoes(self, outcome: Outcome) -> bool:
        if not (earlier := self.before.earlier) or earlier.lost:
            return False
        is_odd = self.lost > 0 or outcome is Outcome.OTHER_FRAME
        is_near = not self._stats.exceeds(usual.REACHABLE, earlier.anchor, self.track.first)
        is_reverse = not self.lost and self.first_jump.undoes(earlier.jump)
        return is_reverse or (is_odd and is_near and self.before.grace > 0)

    def _will_return(self, ahead: Ahead) -> bool:
        """Whether the poses that are known ahead leap back to where the run could be."""
        last, stats = self.track.last, self._stats
        for stamp, position in ahead(last.stamp):
            if stats.periods_between(last.stamp, stamp) > 1:
                before, last = last, last._replace(stamp=stamp, position=position)
                leaps = stats.exceeds(_WAY_BACK, before, last)
                if leaps and not stats.is_at_origin(last) and self._could_reach(last):
                    return True
        return False
