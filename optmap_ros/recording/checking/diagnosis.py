"""Whether the later of two nearby scans belongs elsewhere than its pose says, and why."""

from collections import Counter

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import invert, separation
from optmap_ros.core.sampling import spread, with_intensity
from optmap_ros.core.stamps import SECOND
from optmap_ros.matching import agreement
from optmap_ros.matching.agreement import Sketch, coarse_search, inlier_ratios
from optmap_ros.recording.checking import remedies
from optmap_ros.recording.checking.track import rides_a_lift
from optmap_ros.recording.scan import Scan

Sketched = tuple[Scan, Sketch]
BASELINE = 2.5  # Metres between the scans that are compared. Holds ×0.5 to ×1.4.
BASELINE_LEVER = 3.0  # Metres that a radian of turning counts for there. Holds ×0.7 to ×2.
_FASTEST = 300.0  # Metres a second, beyond which poses are wrong anyway. A judgement.
_GAIN = 0.11  # Of a scan: the inliers that a better pose adds. Holds ×1 to ×1.4.
_GAIN_FACTOR = 1.2  # The same, as a factor. A judgement.
_ELSEWHERE = 1.2  # Tolerances between that pose and the given one. A judgement.
_PROMISING = 0.05  # Of a scan: a gain that makes a remedy a first guess. Holds ×0.7 to ×2.
_LOW = 0.3  # An inlier ratio under which standing still is a guess. A judgement.
_CHANCE = 0.08  # An inlier ratio that any pose gets. A judgement.
_SAME_LENGTH = (0.25, 0.2)  # Of a step, and metres on top. Holds ×0.5 to ×1.4.
_FOLLOWS = 0.3  # Of the step: how far world points' middle moves. A judgement.
_HUGE_REACH = 100.0  # Metres, at which centimetres are tried. Millimetres are out of range.
_FEWEST_PROBES = 100  # Off the ground, to outweigh those on it. A judgement.
_GROUND_PROBES = 128  # Taken from the whole scan. A judgement.


def with_ground(scan: Sketch) -> Sketch:
    """A mount that is pitched shows on the ground, not on the walls."""
    more = spread(scan.points, _GROUND_PROBES)[: None if len(scan.probes) > _FEWEST_PROBES else 0]
    return scan._replace(probes=np.concatenate([scan.probes, more]))


def are_comparable(earlier: Sketched, later: Sketched) -> bool:
    (last, last_sketch), (scan, sketch) = earlier, later
    step = (scan.pose - last.pose)[:3, 3]
    # Out of each other's sight, two scans say nothing, unless no robot is that fast.
    metres, seconds = np.linalg.norm(step), abs(scan.stamp - last.stamp) / SECOND
    is_in_sight = bool(metres < sketch.reach + BASELINE or metres > _FASTEST * seconds)
    return is_in_sight and sketch.is_as_roomy_as(last_sketch) and not rides_a_lift(sketch, step)


def fault_between(earlier: Sketched, later: Sketched) -> str:
    """Advice, if the later scan clearly belongs elsewhere than its pose says."""
    (last, last_sketch), (scan, sketch) = earlier, later
    given = invert(last.pose) @ scan.pose
    bodies, mounts = np.array([last.body, scan.body]), np.array([last.mount, scan.mount])
    ends = np.array([remedy.sensor_pose(bodies, mounts) for remedy in remedies.REMEDIES])
    remedied = invert(ends[:, 0]) @ ends[:, 1]
    others, sketch = [(last_sketch, np.eye(4))], with_ground(sketch)
    ratio, unmoved, *found = inlier_ratios(others, sketch, np.array([given, np.eye(4), *remedied]))
    best, enough = int(np.argmax(found)), max(ratio + _GAIN, _GAIN_FACTOR * ratio)
    if unmoved > max(enough, found[best]) and _move_with_the_sensor(earlier, later):
        return remedies.WORLD_POINTS
    if sketch.reach > _HUGE_REACH and (advice := _on_units(earlier[1], later[1], given, enough)):
        return advice
    guesses = [given, *[remedied[best]] * bool(found[best] > ratio + _PROMISING)]
    for guess in guesses + [np.eye(4)] * bool(ratio < _LOW):
        fit, fitted = coarse_search(others, sketch, [guess])
        # In a corridor a scan fits the earlier one's place too. A wrong mount keeps distances.
        length, step = np.linalg.norm([fit[:3, 3], given[:3, 3]], axis=1)
        is_alias = ratio > _CHANCE and not np.isclose(length, step, *_SAME_LENGTH)
        is_elsewhere = separation(fit, given) > _ELSEWHERE * sketch.tolerance
        if fitted > enough and is_elsewhere and not is_alias:
            return remedies.REMEDIES[best].advice if found[best] > enough else remedies.UNKNOWN
    return ""


def _on_units(earlier: Sketch, later: Sketch, motion: Array, enough: float) -> str:
    last, new = (
        agreement.sketch(with_intensity(s.points / 100).astype("f4")) for s in (earlier, later)
    )
    (ratio,) = inlier_ratios([(last, np.eye(4))], new, motion[None])
    return remedies.CENTIMETRES if ratio > max(enough, _LOW) else ""


def _move_with_the_sensor(*pair: Sketched) -> bool:
    """As points do that are in the world already, and not those of a corridor."""
    middles = [np.median(sketch.points, axis=0) for _, sketch in pair]
    places = [scan.pose[:3, 3] for scan, _ in pair]
    vectors = [middles[1] - middles[0], places[1] - places[0], middles[1] - places[1], middles[1]]
    shift, step, from_sensor, from_origin = np.linalg.norm(vectors, axis=1)
    return bool(shift > _FOLLOWS * step and from_sensor < from_origin)


def verdict(found: Counter[str], share: float) -> str:
    """Advice, if that share of the pairs, and two or more, gave any: one that a third agree on."""
    faults = Counter({advice: count for advice, count in found.items() if advice})
    if faults.total() < max(2, share * found.total()):
        return ""
    named = (a for a, n in faults.most_common() if a != remedies.UNKNOWN and 3 * n > faults.total())
    return next(named, remedies.UNKNOWN)
