"""Putting closed and level keyframes on the Earth, with GNSS fixes as factors of their graph."""

from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.fixes import Fixes
from optmap_ros.core.geometry import invert, rigid
from optmap_ros.core.georeference import Georeference
from optmap_ros.core.settings import MAX_POSE_GAP
from optmap_ros.core.stamps import SAME_INSTANT, SECOND, show_span
from optmap_ros.core.trajectory import Trajectory
from optmap_ros.graph.positions import PositionFit, fit_flexibly, fit_rigidly, judged, refit
from optmap_ros.graph.solver import Anchors, Factors
from optmap_ros.optimization.gnss_clock import clock_offset
from optmap_ros.optimization.keyframes import Keyframes

_FEWEST = 8  # Fixes. With fewer, neither their error nor a wild one can be told.
_LATENCY = 1.0  # Seconds. A lesser offset is a driver's delay and is taken out; more is a clock.
_STANDING = 1.0  # Metres between two scans, within which a pause between them does no harm.
_LEVEL = np.radians(0.5)  # The standard deviation of the vertical that the walls give.
_HEADING = 2.0  # Degrees, as a standard deviation: 3.5 m at 100 m.
_FOLLOWS = 0.2  # The fixes' error over the route's radius, above which they are not of it.
_WORST_ERROR = 15.0  # Metres on an axis. A phone between tall buildings does better.
_WORTH_BENDING = 0.7  # The share of the rigid fit's residuals that bending must get below.
_SOUND_SHARE = 2 / 3  # Of the fixes. The error is a median, which holds down to a half.
_POOR = 4.0  # Metres on an axis: twice the error of an uncorrected receiver under an open sky.
_BLUR = 0.02  # Metres by which the fixes may widen the seam.


class UnusableFixesError(OptMapError):
    pass


class Placement(NamedTuple):
    poses: Array  # Of the keyframes, in the frame of `place`.
    place: Georeference
    fixes: int  # One a keyframe at most.
    rejected: int
    error: list[float]  # Of a fix on one axis, horizontally and in height, in metres.
    heading_error: float  # Degrees.
    bent: float  # The most metres by which the route differs from a rigid fit of it.
    longest_gap: float  # Metres of route with no fix that was kept.
    delay: float | None  # Seconds that were taken off the fixes' stamps; None if nothing can tell.
    doubts: list[str]  # Why its place may be wrong.

    def figures(self) -> dict[str, Any]:
        return dict(zip(self._fields[2:-1], self[2:-1], strict=True))


def _antenna_track(keyframes: Keyframes, antenna: Any) -> tuple[Trajectory, Array]:
    """At each scan of the keyframes' sensor, and whether that is suspect."""
    stored = keyframes.stored
    (rows,) = np.nonzero(stored.sensors == stored.sensors[keyframes.rows[0]])
    rows = rows[np.argsort(stored.stamps[rows])]
    poses = stored.unoptimized[rows]
    if antenna is not None:
        poses = poses @ invert(stored.mounts[rows])
        poses[:, :3, 3] += poses[:, :3, :3] @ antenna
    return Trajectory(stored.stamps[rows], poses), stored.suspect[rows]


def _local(geodetic: Array) -> tuple[Georeference, Array]:
    """In the frame of a fix among the others, so not of a wild one."""
    altitudes = geodetic[np.isfinite(geodetic[:, 2]), 2]
    filled = np.nan_to_num(geodetic, nan=np.median(altitudes) if len(altitudes) else 0.0)
    points = Georeference(*filled[0]).to_local(filled)
    middle = np.linalg.norm(points - np.median(points, axis=0), axis=1).argmin()
    origin = Georeference(*filled[middle])
    return origin, origin.to_local(filled)


def _paired(keyframes: Keyframes, track: Trajectory, suspect: Array, stamps: Array) -> Array:
    """For each keyframe with a usable fix near it in time: the fix's row, and the keyframe."""
    after = np.clip(np.searchsorted(track.stamps, stamps), 1, len(track) - 1)
    since, until = stamps - track.stamps[after - 1], track.stamps[after] - stamps
    step = np.linalg.norm(track.poses[after, :3, 3] - track.poses[after - 1, :3, 3], axis=1)
    is_usable = (since + until <= MAX_POSE_GAP * SECOND) | (step < _STANDING)
    is_usable &= (since > 0) & (until > 0)
    is_usable |= np.minimum(np.abs(since), np.abs(until)) < SECOND // 100 + SAME_INSTANT
    (rows,) = np.nonzero(is_usable & ~suspect[after] & ~suspect[after - 1])
    if len(rows) < _FEWEST:
        raise UnusableFixesError(
            f"there are too few fixes: {len(rows)} lie among trusted scans, of {_FEWEST} needed"
        )
    own = keyframes.stored.stamps[keyframes.rows]
    nodes = np.searchsorted(own[:-1] + np.diff(own) // 2, stamps[rows])
    order = np.argsort(np.abs(stamps[rows] - own[nodes]), kind="stable")
    nodes, nearest = np.unique(nodes[order], return_index=True)
    if len(nodes) < _FEWEST:
        raise UnusableFixesError(
            f"the route is too short to give a heading: the fixes are from only {len(nodes)} "
            f"place{'s' * (len(nodes) > 1)} a metre or more apart"
        )
    return np.array([rows[order][nearest], nodes])


def _offset(fixes: Fixes, local: Array, track: Trajectory, turn: Array) -> float | None:
    if fixes.stamps[-1] < track.stamps[0] or fixes.stamps[0] > track.stamps[-1]:
        raise UnusableFixesError(
            f"the fixes are on another clock, or of another run: they are stamped "
            f"{show_span(fixes.stamps[[0, -1]])}, and the scans {show_span(track.stamps[[0, -1]])}"
        )
    if min(len(fixes.stamps), len(track)) < _FEWEST:
        return None
    times, scan_times = ((each - track.stamps[0]) / SECOND for each in (fixes.stamps, track.stamps))
    offset = clock_offset(times, local, scan_times, track.poses[:, :3, 3] @ turn.T)
    if offset and abs(offset) >= _LATENCY:
        why = ", as GPS time and UTC are" * (abs(abs(offset) - 18) < 1)
        raise UnusableFixesError(
            f"the fixes are on another clock, {abs(offset):.1f} s "
            f"{'behind' if offset > 0 else 'ahead of'} the scans'{why}; "
            f"if so, give --gnss-offset={fixes.offset + offset:.1f}"
        )
    return offset


def _weights(fixes: Fixes, rows: Array) -> tuple[Array, float]:
    """Relative to the receiver's better fixes, and the error that it states for those."""
    sigmas, has_height = fixes.sigmas[rows], np.isfinite(fixes.geodetic[rows, 2])
    least = float(np.quantile(sigmas[sigmas > 0], 0.25)) if (sigmas > 0).any() else 0.0
    weights = np.ones((len(rows), 3))
    if least:
        weights *= (least / np.where(sigmas > 0, sigmas, np.nanmax(sigmas)).clip(least))[
            :, None
        ] ** 2
    # Too few heights to judge: one of them only keeps the map from floating.
    is_used = has_height if has_height.sum() >= _FEWEST else rows == rows[has_height.argmax()]
    weights[:, 2] *= is_used
    return weights, least


def _heading_error(fit: PositionFit, positions: Anchors) -> float:
    """In degrees. Raises if it is too large, or the fixes are not of this route."""
    route, weights = positions.predicted(fit.poses)[:, :2], fit.trust[:, 0]
    squares = ((route - np.average(route, axis=0, weights=weights)) ** 2).sum(axis=1)
    radius, error = np.sqrt(np.average(squares, weights=weights)), fit.error[0]
    leverage = max(float(weights * positions.weights[:, 0] @ squares), 1e-9)
    degrees = float(np.degrees(np.sqrt(fit.variance[0] / leverage)))
    if error > _WORST_ERROR:
        raise UnusableFixesError(
            f"the fixes do not follow the route, and lie about {error:,.0f} m from it: they may be "
            "of another run or on another clock, or have latitude and longitude swapped"
        )
    if degrees > _HEADING or error > _FOLLOWS * radius:
        raise UnusableFixesError(
            f"the route is too short to give a heading, or the fixes are not of it: it spans about "
            f"{2 * radius:,.0f} m, and they lie {error:.1f} m from it"
        )
    return degrees


def _misfit(fit: PositionFit, positions: Anchors) -> float:
    """Metres that four in five fixes lie within. Unlike a median, it sees a stretch go astray."""
    residuals = positions.residuals(fit.poses) * np.sqrt(positions.weights)
    return float(np.quantile(np.linalg.norm(residuals, axis=1), 0.8))


def _rejoined(
    fit: PositionFit, is_gap: Array, positions: Anchors, upright: Anchors, least: float
) -> PositionFit:
    """With each part between suspect stretches that lies off its fixes moved onto them."""
    parts = np.cumsum(np.r_[0, is_gap])
    for part in range(parts[-1] + 1) if is_gap.any() else ():
        own = parts[positions.nodes] == part
        if own.sum() >= _FEWEST and fit.kept[own].mean() < 0.5:
            anchors = positions.only(own), upright.only(parts == part)
            alone = fit_rigidly(fit.poses, *anchors, least).poses
            moved = np.where((parts == part)[:, None, None], alone, fit.poses)
            if (tried := judged(moved, positions, least)).kept[own].mean() > 0.5:
                fit = tried
    return fit


def _fitted(
    level: Array, odometry: Factors, loops: Factors, is_gap: Array, positions: Anchors, least: float
) -> tuple[PositionFit, float]:
    """And how far it is bent. The map keeps its shape unless the fixes show that to be wrong."""
    count = len(level)
    upright = Anchors(
        np.arange(count),
        level[:, 2] * [1, 1, 1, 0],
        np.tile([0.0, 0.0, 1.0], (count, 1)),
        np.full((count, 3), 1 / (count * _LEVEL**2)),
    )
    stiff = fit_rigidly(level, positions, upright, least)
    start = _rejoined(stiff, is_gap, positions, upright, least)
    (fit, graph), veering = (
        fit_flexibly(start, odometry, loops, positions, upright, least, has_bias)
        for has_bias in (False, True)
    )
    if _misfit(veering[0], positions) < _WORTH_BENDING * _misfit(fit, positions):
        fit, graph = veering

    def seam(poses: Array) -> float:
        return float(np.percentile(loops.seams(poses), 90)) if len(loops.first) else 0.0

    while start is not stiff or (fit.error < _WORTH_BENDING * stiff.error).any():
        if seam(fit.poses) <= seam(level) + _BLUR:
            return fit, float(np.linalg.norm((fit.poses - stiff.poses)[:, :3, 3], axis=1).max())
        if (fit.variance > stiff.variance).all():
            break
        variance = 4 * fit.variance
        fit = refit(fit, graph, positions, upright, variance)._replace(variance=variance)
    return stiff, 0.0


def _doubts(fit: PositionFit, positions: Anchors, stamps: Array) -> list[str]:
    error, (kept,) = fit.error[0], np.nonzero(fit.kept)
    doubts = ["over a third of the fixes are wild"] * (len(kept) < _SOUND_SHARE * len(stamps))
    doubts += [f"the fixes lie {error:.0f} m from the route"] * int(error > _POOR)
    # Between good fixes a bad stretch is the receiver's fault. At an end it may be the odometry's.
    apart = np.linalg.norm(positions.residuals(fit.poses)[:, :2], axis=1)
    for end in (slice(0, kept[0]), slice(kept[-1] + 1, None)):
        if len(apart[end]) < _FEWEST:
            continue
        farthest = median_filter(apart[end], _FEWEST, mode="mirror").max()  # Not a lone wild one.
        if farthest > _POOR:
            doubts.append(
                f"the route lies up to {farthest:,.0f} m from all the fixes of "
                f"{show_span(stamps[end])}"
            )
    places = fit.poses[:, :2, 3] - fit.poses[positions.nodes[kept], :2, 3].mean(axis=0)
    distances = np.linalg.norm(places, axis=1)
    lever = distances.max() / distances[positions.nodes[kept]].max()
    if lever > 2 and error * lever > _POOR:
        doubts.append("the fixes cover too little of the route to aim its far end")
    return doubts


def georeference(
    keyframes: Keyframes, level: Array, odometry: Factors, loops: Factors, fixes: Fixes
) -> Placement:
    """`level` are the keyframes' closed and level poses. Raises UnusableFixesError."""
    if len(fixes.stamps) < _FEWEST:
        raise UnusableFixesError(
            f"there are too few fixes: {len(fixes.stamps)}, and {_FEWEST} are needed"
        )
    if len(keyframes) < 2:
        raise UnusableFixesError("the route is too short to give a heading: the sensor stood still")
    track, suspect = _antenna_track(keyframes, fixes.antenna)
    origin, local = _local(fixes.geodetic)
    fixes = fixes._replace(stamps=fixes.stamps + round(fixes.offset * SECOND))
    offset = _offset(fixes, local, track, (level[0] @ invert(keyframes.poses[0]))[:3, :3])
    stamps = fixes.stamps + round((offset or 0) * SECOND)
    rows, nodes = _paired(keyframes, track, suspect, stamps)
    antenna = (invert(keyframes.poses[nodes]) @ track.extended_to(stamps[rows]))[:, :, 3]
    weights, least = _weights(fixes, rows)
    positions = Anchors(nodes, antenna, local[rows], weights)
    fit, bent = _fitted(level, odometry, loops, keyframes.is_gap, positions, least)
    heading_error = _heading_error(fit, positions)

    # The first scan becomes the origin, with the east and the up of that place.
    start, has_height = fit.poses[0, :3, 3], np.isfinite(fixes.geodetic[rows, 2]).any()
    latitude, longitude, altitude = origin.to_geodetic(start)[0].tolist()
    place = Georeference(latitude, longitude, altitude, fixes.height)
    frame = np.eye(4)
    frame[:3, :3] = (origin.to_local(place.to_geodetic(100 * np.eye(3))) - start).T / 100
    frame[:3, 3] = start
    if not has_height:
        place = Georeference(latitude, longitude, 0.0, "local")
    along = np.r_[0, keyframes.along[nodes[fit.kept]], keyframes.along[-1]]
    return Placement(
        invert(rigid(frame)) @ fit.poses,
        place,
        len(nodes),
        int((~fit.kept).sum()),
        fit.error.tolist(),
        heading_error,
        bent,
        float(np.diff(along).max()),
        offset and -offset,
        _doubts(fit, positions, stamps[rows]),
    )
