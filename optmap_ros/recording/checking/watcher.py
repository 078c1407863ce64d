"""Following the odometry through its breaks: which scans are suspect, and where a run begins."""

from collections import deque
from typing import NamedTuple

import numpy as np

from optmap_ros.core.stamps import SECOND, show
from optmap_ros.matching.agreement import Sketch
from optmap_ros.recording.checking.breaks import Break, break_at
from optmap_ros.recording.checking.episode import Ahead, Episode, Outcome
from optmap_ros.recording.checking.track import Habits, Match, Seen, Track
from optmap_ros.recording.scan import Scan
from optmap_ros.store.doubts import Doubt

_OPENING = 8  # Scans, after which a run's pace is known.
_GRACE = 30  # Scans within which a jump may prove to have been the start of a divergence.
_DIVERGED = (
    "the poses jump or run off where the scans do not, as when the odometry diverges; "
    "`optmap correct` takes better poses"
)
_OTHER_FRAME = (
    "the added scans are in another frame than those already stored, as when the odometry has "
    "restarted; give them a store of their own, without append"
)


class NewRun(NamedTuple):
    cause: str
    was_requested: bool = False


Event = Scan | Doubt | NewRun | str  # Text is a note.


class Watcher:
    """One sensor leads, as all share the odometry. The others' scans follow its verdicts."""

    def __init__(self, ahead: Ahead) -> None:
        self._ahead, self._habits, self.leader = ahead, Habits(), ""
        self._track: Track | None = None
        self._episode: Episode | None = None
        self._last_episode: Episode | None = None  # That ended in the same frame...
        self._grace = 0  # ...and for how many more scans that is unsure.
        self._followers: list[Scan] = []
        self._opening: list[Seen] = []
        self._recent = deque[int](maxlen=3)  # Stamps of trusted scans.
        self._last_sound: Seen | None = None  # Before those that have lately matched poorly.
        self._joins = False  # Until the first scans prove to be in the frame of the store's.
        self._foreign_since: int | None = None

    def join(self, stored: list[tuple[Scan, Sketch]], newest: int) -> None:
        """Carry on from some early scans of a store, and its `newest` last ones."""
        seen = [Seen.of(*pair) for pair in stored]
        for early in seen:
            self._habits.remember(early)
        self._track, self.leader, self._joins = Track(seen[-newest]), stored[0][0].sensor, True
        for later in seen[len(seen) - newest + 1 :]:
            self._trust(self._track, later, self._track.match(later))

    def take(self, scan: Scan, sketch: Sketch) -> list[Event]:
        if self._foreign_since is not None:
            return [Doubt(self._foreign_since, scan.stamp, _OTHER_FRAME), scan]
        if self._track and scan.sensor != self.leader:
            return self._follow(scan, sketch)
        seen, episode = Seen.of(scan, sketch), self._episode
        if self._track is None:
            self._track, self._habits, self.leader = Track(seen), Habits(), scan.sensor
            self._habits.remember(seen)
            self._opening = [seen]
            return [scan]
        scans, self._followers = [*self._followers, scan], []
        track = episode.streak if episode else self._track
        match = track.match(seen)
        is_adrift = episode is not None and episode.is_adrift(seen, match, self._habits)
        if found := break_at(seen, match, track, self._habits, needs_proof=not is_adrift):
            return self._begin_streak(found, track, seen, scans)
        if episode is None:
            self._joins = False
            return [*self._trust(track, seen, match), *scans]
        track.add(seen, match.is_new_view(self._habits.share))
        episode.held += scans
        return self._settle(episode) if episode.is_confirmed else []

    def flush(self, is_final: bool) -> list[Event]:
        """Give up every held scan, on the evidence so far."""
        followers, self._followers, episode = self._followers, [], self._episode
        if episode is None:
            return [*followers]
        episode.held += followers
        events = (self._settle if episode.can_be_judged(self._habits) else self._give_up)(episode)
        self._episode = None if is_final else self._episode
        return events

    def _follow(self, scan: Scan, sketch: Sketch) -> list[Event]:
        if not self._followers or abs(scan.stamp - self._followers[0].stamp) < 2 * SECOND:
            self._followers.append(scan)
            return []
        events, self._track = self.flush(is_final=True), None  # The leader has gone silent.
        return events + self.take(scan, sketch)

    def _trust(self, track: Track, seen: Seen, match: Match) -> list[Doubt]:
        habits, last = self._habits, track.last
        self._last_sound = (self._last_sound or last) if match.is_poor(habits.share) else None
        habits.learn(last, seen, match.share, track.add(seen, match.is_new_view(habits.share)))
        self._recent.append(seen.stamp)
        self._grace -= 1
        if self._opening:
            self._opening.append(seen)
        if len(self._opening) < _OPENING:
            return []
        # Some odometry sends a pose or two before it has found itself.
        opening, self._opening = self._opening, []
        wild = [
            early
            for early, later in zip(opening[:2], opening[1:], strict=False)
            if habits.is_wild(early, later)
        ]
        wild = [early for early in wild if early.metres_from(seen) > 3 * early.sketch.reach]
        return [Doubt(wild[0].stamp, wild[-1].stamp, _DIVERGED)] if wild else []

    def _begin_streak(
        self, found: Break, track: Track, seen: Seen, scans: list[Scan]
    ) -> list[Event]:
        places = np.array([scan.body[:3, 3] for scan in scans])
        to_old, to_new = (np.linalg.norm(places - end.place, axis=1) for end in (track.last, seen))
        before = [
            scan for scan, is_old in zip(scans, to_old < to_new - 1e-6, strict=True) if is_old
        ]
        after = [scan for scan in scans if not any(scan is earlier for earlier in before)]
        if episode := self._episode:
            episode.held += before
            events = self._give_up(episode)
            episode.begin_streak(found, seen)
            episode.held = after
            return events
        start = min(scan.stamp for scan in after)
        anchor = (
            seen._replace(place=seen.place - found.offset[:3]) if found.is_proven else track.last
        )
        anchor = self._last_sound if self._last_sound and found.is_gentle else anchor
        # Poses that swing out and back agree for a moment at the far end too.
        if (earlier := self._last_episode) and earlier.lost and self._grace > 0:
            start, anchor = earlier.start, earlier.anchor
        self._episode = Episode(start, track, anchor, found, found, Track(seen), after)
        return [*before]

    def _give_up(self, episode: Episode) -> list[Event]:
        held, episode.held = episode.held, []
        episode.lost += sum(scan.sensor == self.leader for scan in held)
        if episode.lost > 2 and episode.first_break.is_gentle and self._recent:
            # A pose that creeps away is wrong before it is plainly so.
            episode.start = min(episode.start, self._recent[0], episode.anchor.stamp)
        return [Doubt(episode.start, max(s.stamp for s in held), _DIVERGED), *held] if held else []

    def _settle(self, episode: Episode) -> list[Event]:
        outcome, earlier = episode.outcome(self._habits, self._ahead), self._last_episode
        if outcome is Outcome.STILL_AWAY:
            return self._give_up(episode)
        self._episode, self._track, joins, self._joins = None, episode.streak, self._joins, False
        self._last_episode = self._last_sound = None
        self._opening, first = [], episode.streak.first
        self._recent.clear()
        if earlier and outcome is not Outcome.RESET and self._ends(earlier, episode, outcome):
            return [Doubt(earlier.start, first.stamp - 1, _DIVERGED), *episode.held]
        if outcome is Outcome.SAME_FRAME:
            return [*self._go_on(episode), *episode.held]
        if joins:
            self._foreign_since = min([first.stamp, *(scan.stamp for scan in episode.held)])
            return [Doubt(self._foreign_since, self._track.last.stamp, _OTHER_FRAME), *episode.held]
        self._habits.forget_places(first)
        last = episode.trusted.last
        how = (
            "went back to its origin"
            if outcome is Outcome.RESET
            else f"jumped by {first.metres_from(last):.1f} m"
        )
        late = [scan for scan in episode.held if scan.stamp <= last.stamp < first.stamp]
        rest = [scan for scan in episode.held if not scan.stamp <= last.stamp < first.stamp]
        return [*late, NewRun(f"the odometry restarted at {show(first.stamp)} s: it {how}"), *rest]

    def _ends(self, earlier: Episode, episode: Episode, outcome: Outcome) -> bool:
        """Whether this is the way back from an earlier jump, which then was no loop closure."""
        if (
            not earlier.lost
            and not episode.lost
            and episode.first_break.undoes(earlier.first_break)
        ):
            return True
        first, is_odd = episode.streak.first, episode.lost or outcome is Outcome.OTHER_FRAME
        is_near = self._habits.could_reach(earlier.anchor, first.stamp, first.place)
        return bool(is_odd and is_near and self._grace > 0 and not earlier.lost)

    def _go_on(self, episode: Episode) -> list[Event]:
        jump, first = episode.first_break, episode.streak.first
        is_sure = 0 < episode.lost <= 2 or (episode.lost and self._habits.recognises(first))
        self._last_episode = None if is_sure else episode
        self._grace = episode.lost or _GRACE * jump.is_proven
        if episode.lost:
            margin = episode.held[: min(episode.lost // 3, 8) * episode.last_break.is_gentle]
            return [Doubt(episode.start, margin[-1].stamp, _DIVERGED)] if margin else []
        said = f"the poses jump by {np.linalg.norm(jump.offset[:3]):.1f} m at {show(first.stamp)} s"
        if jump.is_proven:
            return [
                f"{said}, as at a loop closure; only a Path or `optmap correct` moves "
                "the earlier scans"
            ]
        return [f"{said}, which is taken as a gap in the recording"]
