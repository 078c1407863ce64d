"""The state in which scans are trusted, and pass at once."""

from collections import deque
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from optmap_ros.recording.checking import remedies
from optmap_ros.recording.checking.jumps import Jump
from optmap_ros.recording.checking.run_statistics import WILD, RunStatistics
from optmap_ros.recording.checking.track import Observation, Score, Track
from optmap_ros.store.doubts import Doubt

_OPENING = 8  # Scans, after which a run's first two are judged. A judgement.
_OUT_OF_SIGHT = 3.0  # Times a scan's reach. A judgement.


class EarlierJump(NamedTuple):
    """It was taken to stay in the same frame, but what follows may show it to be a fault."""

    start: int
    anchor: Observation
    jump: Jump
    lost: int


@dataclass
class Tracking:
    track: Track
    opening: list[Observation] = field(default_factory=list)  # A run's first, until judged.
    earlier: EarlierJump | None = None
    grace: int = 0  # Scans for which `earlier` may yet prove the start of a divergence.
    is_appending: bool = False  # No new scan has yet proved to be in the frame of the stored ones.
    recent: deque[int] = field(default_factory=lambda: deque(maxlen=3))  # Stamps.
    last_sound: Observation | None = None  # Before those that have lately scored poorly.

    def trust(self, current: Observation, score: Score, stats: RunStatistics) -> list[Doubt]:
        last, usual = self.track.last, stats.inlier_ratio
        self.last_sound = (self.last_sound or last) if score.is_poor(usual) else None
        stats.learn(last, current, score.inlier_ratio, self.track.add(current, score, usual))
        self.recent.append(current.stamp)
        self.grace, self.is_appending = self.grace - 1, False
        if self.opening:
            self.opening.append(current)
        if len(self.opening) < _OPENING:
            return []
        # Some odometry sends a pose or two before it has found itself.
        firsts, self.opening = self.opening[:3], []
        wild = [early for early, later in pairwise(firsts) if stats.exceeds(WILD, early, later)]
        wild = [e for e in wild if e.metres_from(current) > _OUT_OF_SIGHT * e.sketch.reach]
        return [Doubt(wild[0].stamp, wild[-1].stamp, remedies.DIVERGED)] if wild else []
