"""The states that the odometry goes through: which scans are suspect, and where a run begins."""

from typing import NamedTuple

import numpy as np

from optmap_ros.core.stamps import SECOND, show
from optmap_ros.matching.agreement import Sketch
from optmap_ros.recording.checking import remedies
from optmap_ros.recording.checking.jumps import Jump, detect_jump
from optmap_ros.recording.checking.recovery import Ahead, Outcome, Recovery
from optmap_ros.recording.checking.run_statistics import RunStatistics
from optmap_ros.recording.checking.track import Observation, Track
from optmap_ros.recording.checking.tracking import Tracking
from optmap_ros.recording.scan import Scan
from optmap_ros.store.doubts import Doubt

_SILENCE = 2 * SECOND  # After which another sensor takes the lead. A judgement.


class NewRun(NamedTuple):
    cause: str
    was_requested: bool = False


class Foreign(NamedTuple):
    """The final state of scans that are appended in another frame than the store's."""

    since: int


Event = Scan | Doubt | NewRun | str  # Text is a note.


class OdometryMonitor:
    """One sensor leads, as all share the odometry. The others' scans follow its verdicts."""

    def __init__(self, ahead: Ahead) -> None:
        self._ahead, self.leader = ahead, ""
        self._state: Tracking | Recovery | Foreign | None = None
        self._followers: list[Scan] = []

    def join(self, stored: list[tuple[Scan, Sketch]], newest: int) -> None:
        """Carry on from some early scans of a store, and its `newest` last ones."""
        seen = [Observation.of(*pair) for pair in stored]
        self._stats, state = RunStatistics(seen[0]), Tracking(Track(seen[-newest]))
        for early in seen:
            self._stats.remember(early)
        for later in seen[len(seen) - newest + 1 :]:
            state.trust(later, state.track.score(later), self._stats)
        self._state, self.leader, state.is_appending = state, stored[0][0].sensor, True

    def take(self, scan: Scan, sketch: Sketch) -> list[Event]:
        state, current = self._state, Observation.of(scan, sketch)
        if state is None:
            self._state, self.leader = Tracking(Track(current), [current]), scan.sensor
            self._stats = RunStatistics(current)
            return [scan]
        if isinstance(state, Foreign):
            return [Doubt(state.since, scan.stamp, remedies.OTHER_FRAME), scan]
        if scan.sensor != self.leader:
            return self._follow(scan, sketch)
        scans, self._followers = [*self._followers, scan], []
        score = state.track.score(current)
        needs_proof = isinstance(state, Tracking) or state.needs_proof(current, score)
        if jump := detect_jump(current, score, state.track, self._stats, needs_proof):
            return self._on_jump(state, jump, current, scans)
        if isinstance(state, Tracking):
            return [*state.trust(current, score, self._stats), *scans]
        state.track.add(current, score, self._stats.inlier_ratio)
        state.held += scans
        return self._judge(state) if state.is_confirmed else []

    def flush(self, is_final: bool) -> list[Event]:
        """Give up every held scan, on the evidence so far."""
        followers, self._followers, state = self._followers, [], self._state
        if not isinstance(state, Recovery):
            return [*followers]
        state.held += followers
        events = self._judge(state) if state.can_be_judged_early else state.give_up(self.leader)
        if is_final and self._state is state:
            self._state = state.before
        return [*events]

    def _follow(self, scan: Scan, sketch: Sketch) -> list[Event]:
        if not self._followers or abs(scan.stamp - self._followers[0].stamp) < _SILENCE:
            self._followers.append(scan)
            return []
        events = self.flush(is_final=True)
        self._state = self._state if isinstance(self._state, Foreign) else None
        return events + self.take(scan, sketch)

    def _on_jump(
        self, state: Tracking | Recovery, jump: Jump, current: Observation, scans: list[Scan]
    ) -> list[Event]:
        def precedes(scan: Scan) -> bool:
            ends = np.array([state.track.last.position, current.position])
            to_old, to_new = np.linalg.norm(ends - scan.body[:3, 3], axis=1)
            return bool(to_old < to_new - 1e-6)

        before, after = [*filter(precedes, scans)], [s for s in scans if not precedes(s)]
        if isinstance(state, Tracking):
            self._state = Recovery(state, self._stats, jump, current, after)
            return [*before]
        state.held += before
        events = state.give_up(self.leader)
        state.jump_again(jump, current, after)
        return [*events]

    def _judge(self, state: Recovery) -> list[Event]:
        outcome, first, held = state.outcome(self._ahead), state.track.first, state.held
        if outcome is Outcome.STILL_AWAY:
            return [*state.give_up(self.leader)]
        if outcome is Outcome.SAME_FRAME:
            self._state, doubts = state.resume()
            return [*doubts, *[_note(state.first_jump, first.stamp)] * (not state.lost), *held]
        self._state, last = Tracking(state.track), state.before.track.last
        if outcome is Outcome.GLITCH and state.before.earlier:
            return [Doubt(state.before.earlier.start, first.stamp - 1, remedies.DIVERGED), *held]
        if state.before.is_appending:
            self._state = Foreign(min([first.stamp, *(scan.stamp for scan in held)]))
            return [Doubt(self._state.since, state.track.last.stamp, remedies.OTHER_FRAME), *held]
        self._stats.begin_frame(first)
        jumped = f"jumped by {first.metres_from(last):.1f} m"
        how = "went back to its origin" if outcome is Outcome.RESET else jumped
        late = [scan for scan in held if scan.stamp <= last.stamp < first.stamp]
        rest = [scan for scan in held if not scan.stamp <= last.stamp < first.stamp]
        return [*late, NewRun(f"the odometry restarted at {show(first.stamp)} s: it {how}"), *rest]


def _note(jump: Jump, stamp: int) -> str:
    closure = "as at a loop closure; only a Path or `optmap correct` moves the earlier scans"
    cause = closure if jump.is_proven else "which is taken as a gap in the recording"
    return f"the poses jump by {np.linalg.norm(jump.offset[:3]):.1f} m at {show(stamp)} s, {cause}"
