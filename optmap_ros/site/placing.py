"""Bending a visit into a site's frame, with no given transform."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import compose, invert, rigid, separation
from optmap_ros.core.progress import Progress
from optmap_ros.core.sampling import spread
from optmap_ros.graph.outliers import DOUBTFUL, solve_robustly
from optmap_ros.graph.solver import Factors
from optmap_ros.matching.bundle_adjustment import bundle_adjust
from optmap_ros.optimization.keyframes import Keyframes
from optmap_ros.optimization.loop_finder import LoopFinder
from optmap_ros.optimization.odometry_model import OdometryModel
from optmap_ros.optimization.optimizer import close_loops
from optmap_ros.places.atlas import Atlas, apart
from optmap_ros.places.consensus import NoSharedPlaceError, consensus
from optmap_ros.site.joined_keyframes import JoinedKeyframes

_FIRST_TRIES, _TRIES_APART = 16, 4.0  # Keyframes that look most like the site, and metres.
_COMPARED = 3000  # Of the visit's keyframes.
_LESS_ALIKE = 0.9  # Of the likeness at the first loops: another sensor's scans look less alike.
_USUAL_CONFLICT = 4.0  # Times that of neighbouring scans, as for locating indoors.
_SHARPENED_AT_ONCE, _SITE_SCANS_EACH, _POINTS = 30, 4, 3000  # Loops, and points of a scan.
_SHARPENED_BY = 0.3  # Metres at most: a loop that would move more is left to the outlier test.
_PINNED = 12.0  # Metres of route from a loop, within which a conflict is a change and not drift.
_RIGID = 1e7  # The stiffness of the site's scans.
_LOOK_ALIKE = "much has changed, or it is another place that looks alike; `--undo` takes it back"


class Placement(NamedTuple):
    poses: Array  # Of the visit's scans.
    loops: int = 0  # With the site.
    site_poses: Array | None = None  # If the site had to bend too.
    warnings: tuple[str, ...] = ()


def _with_site(finder: LoopFinder, joined: JoinedKeyframes) -> Factors:
    loops = finder.factors()[0]
    return loops.only(loops.first < joined.fixed)


def _sharpen(finder: LoopFinder, joined: JoinedKeyframes, poses: Array) -> None:
    """Measure the loops again by bundle adjustment, with the site held still.

    Another car in the same bay pulls a registration by some centimetres, and as each visit is
    placed on the last, the site's frame would wander. Shared planes leave such things out.
    """
    placed, node_of = np.concatenate([joined.poses[: joined.fixed], poses]), joined.ids.tolist()
    own = [number for number, loop in enumerate(finder.loops) if loop.earlier < 0]
    later = np.array([node_of.index(finder.loops[number].later) for number in own])
    site = cKDTree(placed[: joined.fixed, :3, 3])
    for part in np.array_split(np.argsort(later), -(-len(own) // _SHARPENED_AT_ONCE)):
        near = site.query(placed[later[part], :3, 3], min(_SITE_SCANS_EACH, site.n))[1]
        views = {n: view for n in {*near.ravel(), *later[part]} if (view := joined.view(n))}
        nodes, scans = np.array([*views]), [view.points[:_POINTS, :3] for view in views.values()]
        stiffness = np.where(nodes < joined.fixed, _RIGID, 1.0)
        found = dict(zip(views, bundle_adjust(scans, placed[nodes], stiffness), strict=True))
        for each in part:
            loop = finder.loops[own[each]]
            measured = rigid(invert(placed[node_of.index(loop.earlier)]) @ found[later[each]])
            if separation(measured, loop.measured) < _SHARPENED_BY:
                finder.loops[own[each]] = loop._replace(measured=measured)


def _find_first_loop(finder: LoopFinder, joined: JoinedKeyframes, progress: Progress) -> bool:
    nodes = spread(np.arange(joined.fixed, len(joined)), _COMPARED)
    site = joined.directions[: joined.fixed]
    best = [(joined.directions[part] @ site.T).max(axis=1) for part in np.array_split(nodes, 10)]
    nodes = nodes[np.argsort(-np.concatenate(best))]
    nodes = nodes[apart(joined.along[nodes, None], _TRIES_APART, _FIRST_TRIES)].tolist()
    for node in progress(nodes, len(nodes), "Finding the visit in the site"):
        finder.visit(node)
        if len((loops := _with_site(finder, joined)).first):
            pairs = joined.directions[loops.first] * joined.directions[loops.second]
            joined.likeness_across = _LESS_ALIKE * float(pairs.sum(axis=1).min())
            return True
    return False


def _on_fixed_site(
    finder: LoopFinder, joined: JoinedKeyframes, start: Array
) -> tuple[Array, int, float]:
    """The visit's poses, the loops that they keep, and the worst strain on its odometry."""
    (loops, groups), fixed = finder.factors(), joined.fixed
    odometry = finder.model.factors(joined)

    def condensed(factors: Factors) -> Factors:
        """The whole site becomes node 0, which lies at the visit's start."""
        is_fixed = factors.first < fixed
        measured = factors.measured.copy()
        measured[is_fixed] = (
            invert(start[0]) @ joined.poses[factors.first[is_fixed]] @ measured[is_fixed]
        )
        first = np.maximum(factors.first - fixed + 1, 0)
        return Factors(first, factors.second - fixed + 1, rigid(measured), factors.information)

    own = condensed(odometry.only(odometry.first >= fixed))
    # A faint pull keeps the graph connected while loops are left out in turn.
    held = own.joined(
        Factors(np.array([0]), np.array([1]), np.eye(4)[None], 1e-8 * np.eye(6)[None])
    )
    poses, kept = solve_robustly(np.concatenate([start[:1], start]), held, condensed(loops), groups)
    return poses[1:], int(kept.sum()), float(own.chi_squares(poses).max(initial=0))


def _bending_both(finder: LoopFinder, joined: JoinedKeyframes, start: Array) -> tuple[Array, int]:
    """Every node's pose, with the site as near to where it was as can be; and the loops kept."""
    (loops, groups), old = finder.factors(), joined.poses[: joined.fixed]
    links = finder.model.factors(joined)
    links = links.only((links.first < joined.fixed) == (links.second < joined.fixed))
    faint = (invert(old[0]) @ start[0])[None], 1e-8 * np.eye(6)[None]
    links = links.joined(Factors(np.array([0]), np.array([joined.fixed]), *faint))
    poses, kept = solve_robustly(np.concatenate([old, start]), links, loops, groups)
    before, after = old[:, :3, 3], poses[: joined.fixed, :3, 3]
    # The scans' own z axes keep a straight site from rolling.
    arms = [
        np.r_[p - p.mean(axis=0), 10 * a[:, :3, 2]]
        for p, a in ((before, old), (after, poses[: len(old)]))
    ]
    turn = Rotation.align_vectors(*arms)[0]
    return compose(before.mean(axis=0) - turn.apply(after.mean(axis=0)), turn) @ poses, int(
        kept.sum()
    )


def _doubts(finder: LoopFinder, joined: JoinedKeyframes, count: int, name: str) -> list[str]:
    contradicting = len(unresolved := finder.unresolved)
    if contradicting > max(2, count / 2):
        raise NoSharedPlaceError(
            f"{name} only looks like the site: they match at {count} scans, and see through each "
            f"other at {contradicting} more"
        )
    loops = [loop for loop in finder.loops if loop.earlier < 0]
    conflict = np.median([loop.conflict for loop in loops] or [0])
    is_indoors = np.mean([view.is_indoors for _, view in joined.visit.sample(9)]) > 0.5
    if is_indoors and conflict > 0.002 + _USUAL_CONFLICT * finder.model.usual_conflict:
        return [f"{name} differs from the site nearly everywhere: {_LOOK_ALIKE}"]
    doubled = (
        f"{name} and the site see through each other in places, so the map may be doubled there"
    )
    pinned = joined.along[_with_site(finder, joined).second]
    loose = [n for n in unresolved if not (np.abs(pinned - joined.along[n]) < _PINNED).any()]
    return [doubled] * (len(loose) > 1)


def place_first(visit: Keyframes, model: OdometryModel, progress: Progress) -> Placement:
    """The first visit gives the site its frame, and only its own loops are closed."""
    finder = LoopFinder(visit, model)
    finder.search(progress=progress)
    return Placement(visit.carried(close_loops(finder)[0]))


def place_visit(
    site: Atlas, atlas: Atlas, visit: Keyframes, models: Sequence[OdometryModel], progress: Progress
) -> Placement:
    """`atlas` is the visit's, and `models` are the site's and the visit's.

    Raises NoSharedPlaceError if it is not surely of this site.
    """
    joined, name, warnings = JoinedKeyframes(site, visit), str(atlas.folder), list[str]()
    owner = (joined.second >= joined.fixed).astype(int)  # Of each link.
    model = models[1]._replace(
        noise=np.array([each.noise for each in models])[owner],
        drift=np.array([each.drift for each in models])[owner],
    )
    finder = LoopFinder(joined, model, expects_changes=True)
    if not _find_first_loop(finder, joined, progress):
        # As with an export's few scans, or where so much has changed that no one scan is sure.
        found = consensus(site, atlas, progress, expects_changes=True)
        joined = finder.keyframes = JoinedKeyframes(site, visit, found.transform)
        warnings += [f"{name} differs from the site at many places: {_LOOK_ALIKE}"] * found.differs
    finder.search(progress=progress)
    loops, start = _with_site(finder, joined), joined.poses[joined.fixed :]
    warnings = warnings or _doubts(finder, joined, len(loops.first), name)
    if not len(loops.first):
        return Placement(visit.carried(start), warnings=tuple(warnings))
    middle = len(loops.first) // 2
    matched = joined.poses[loops.first[middle]] @ loops.measured[middle]
    start = rigid(matched @ invert(joined.poses[loops.second[middle]]) @ start)
    poses, kept, strain = _on_fixed_site(finder, joined, start)
    site_poses = None
    if strain > DOUBTFUL or kept < 0.9 * len(finder.loops):
        both, kept_so = _bending_both(finder, joined, start)
        if kept_so > kept or (strain > DOUBTFUL and kept_so == kept):
            site_poses, poses = np.split(both, [joined.fixed])
    if site_poses is None:
        _sharpen(finder, joined, poses)
        poses = _on_fixed_site(finder, joined, poses)[0]
    return Placement(visit.carried(poses), len(loops.first), site_poses, tuple(warnings))
