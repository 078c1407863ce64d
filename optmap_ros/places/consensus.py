"""The transform between two atlases that several of their scans agree on."""

from collections.abc import Iterator
from itertools import chain, zip_longest
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.geometry import compose, invert, separation, transform
from optmap_ros.core.progress import Progress, silently
from optmap_ros.matching.view import View
from optmap_ros.places.atlas import Atlas, apart
from optmap_ros.places.recognition import TIMES_USUAL, recognise

_TRIED, _TRIED_UPSIDE_DOWN, _CHECKED = 30, 12, 20
_FEWEST_VOTES, _ENOUGH_VOTES = 3, 6
_MOSTLY = 3  # Look-alikes for each sure match, above which those are luck.
_LEAST_OVERLAP = 0.35  # Below a lone scan's, as the others must bear it out.
_DRIFT = 0.05  # Of the distance between two matches, by which they may disagree.
_CONFLICT_OF_AGREEING, _CONFLICT_OF_OTHER_PLACES = 0.1, 0.3
_CONFLICT_ON_ANOTHER_DAY = 0.5  # A car park with other cars in half its bays gave up to 0.4.
_UPSIDE_DOWN = np.diag([1.0, -1.0, -1.0, 1.0])


class NoSharedPlaceError(OptMapError):
    pass


class Link(NamedTuple):
    """One scan, placed in both atlases."""

    scan: tuple[bool, int]  # Whether it is the second's, and its row.
    in_second: Array
    in_first: Array
    probes: Array  # In the sensor's frame.


class Agreement(NamedTuple):
    """How the second atlas's scans fare under a transform."""

    agreeing: list[Link]
    contradicting: int
    overlap: float  # The mean share of their upright points that lie on the first's map.


class Consensus(NamedTuple):
    transform: Array
    links: list[Link]
    contradicting: int
    differs: bool  # Many scans fit under it but for details.
    overlap: float


def _promising(first: Atlas, second: Atlas) -> list[int]:
    """The second's scans that look most like any of the first's, in turn with any others."""
    rows, directions = second.described(1500)
    rows = rows[np.argsort(-(directions @ first.described(6000)[1].T).max(axis=1))]
    alike = rows[apart(second.catalog.positions[rows], 2.0, _TRIED)]
    others = np.random.default_rng(0).permutation(second.spread(_TRIED // 2))
    mixed = chain.from_iterable(zip_longest(alike[::2], alike[1::2], others))
    return [*dict.fromkeys(int(row) for row in mixed if row is not None)][:_TRIED]


def _votes(first: Atlas, second: Atlas, progress: Progress) -> Iterator[tuple[Link, bool]]:
    """Each with whether it is sure. Sparse exports need the scans of both sides to ask."""
    forward = [(second, first, row, np.eye(4)) for row in _promising(first, second)]
    backward = [(first, second, row, np.eye(4)) for row in _promising(second, first)]
    tries = [each for pair in zip_longest(forward, backward) for each in pair if each]
    # Robots of one fleet may carry their sensors either way up.
    tries += [(*each[:3], _UPSIDE_DOWN) for each in tries[:_TRIED_UPSIDE_DOWN]]
    for owner, other, row, turn in progress(tries, len(tries), "Matching"):
        if view := owner.view(row):
            turned = View(view.thinned * turn.diagonal().astype(np.float32))
            found = recognise(other, turned, _LEAST_OVERLAP)
            if (pose := found.look_alike if found.pose is None else found.pose) is not None:
                poses = [owner.catalog.poses[row], pose @ turn][:: 1 if owner is second else -1]
                scan = (owner is second, row)
                yield Link(scan, poses[0], poses[1], view.points[:200]), found.pose is not None


def _agree(a: Link, b: Link) -> bool:
    slack = 1.5 + _DRIFT * np.linalg.norm((a.in_second - b.in_second)[:3, 3])
    return bool(
        separation(invert(a.in_second) @ b.in_second, invert(a.in_first) @ b.in_first) < slack
    )


def _largest_party(votes: list[Link]) -> list[Link]:
    return max(([b for b in votes if _agree(a, b)] for a in votes), key=len, default=[])


def _fitted(links: list[Link]) -> Array:
    """By least squares, which spreads any drift evenly."""
    own = np.concatenate([transform(link.in_second, link.probes) for link in links])
    found = np.concatenate([transform(link.in_first, link.probes) for link in links])
    start, end = own.mean(axis=0), found.mean(axis=0)
    turn = Rotation.align_vectors(found - end, own - start)[0]
    return compose(end - turn.apply(start), turn)


def trial(first: Atlas, second: Atlas, to_first: Array, expects_changes: bool = False) -> Agreement:
    most = _CONFLICT_ON_ANOTHER_DAY if expects_changes else _CONFLICT_OF_OTHER_PLACES
    most = max(most, TIMES_USUAL * first.usual_conflict)  # In heavy traffic, that is over 0.5.
    agreeing, contradicting, overlaps = [], 0, []
    for row in second.spread(_CHECKED):
        own, view = second.catalog.poses[row], second.view(row)
        if not view or view.is_bare or not (near := first.around(view, guess := to_first @ own)):
            continue
        overlaps.append(near.overlap(view, guess))
        if np.linalg.norm(first.catalog.positions - guess[:3, 3], axis=1).min() < view.reach / 3:
            match = near.verify(view, guess)
            contradicting += match.conflict > most
            is_firm = not match.fit.is_degenerate and match.overlap > 0.6
            if is_firm and match.conflict < _CONFLICT_OF_AGREEING:
                agreeing.append(Link((True, row), own, match.fit.pose, view.points[:200]))
    return Agreement(agreeing, contradicting, float(np.mean(overlaps or [0])))


def consensus(
    first: Atlas, second: Atlas, progress: Progress = silently, expects_changes: bool = False
) -> Consensus:
    votes, unsure = list[Link](), list[Link]()
    for link, is_sure in _votes(first, second, progress):
        (votes if is_sure else unsure).append(link)
        if len(_largest_party(votes)) >= max(_ENOUGH_VOTES, 0.8 * len(votes)):
            break
    party, pair = _largest_party(votes), f"{first.folder} and {second.folder}"
    is_forced = expects_changes and len(party) < max(_FEWEST_VOTES, len(unsure) / _MOSTLY)
    if is_forced:
        party = _largest_party(votes := votes + unsure)
    differing = sum(_agree(party[0], link) for link in unsure) if party else 0
    if len({link.scan for link in party}) < _FEWEST_VOTES:
        raise NoSharedPlaceError(
            f"{pair} share no place that can be told for sure: {len(party)} scans match, "
            f"and {_FEWEST_VOTES} that agree are needed"
        )
    if differing > _MOSTLY * len(party):
        raise NoSharedPlaceError(
            f"{pair} look alike, but differ in detail at {differing} of {differing + len(party)} "
            "places, as two floors of a building do"
        )
    tried = trial(first, second, _fitted(party), expects_changes)
    links = list({link.scan: link for link in tried.agreeing + party}.values())
    rival = _largest_party([vote for vote in votes if all(vote is not own for own in party)])
    contradicting = tried.contradicting + len(rival) * (len(rival) > 1)
    if 2 * contradicting > len(links):
        raise NoSharedPlaceError(
            f"{pair} agree at {len(links)} places and contradict each other at {contradicting}: "
            "they only look alike, or a run has drifted too far for one transform"
        )
    return Consensus(
        _fitted(links),
        links,
        contradicting,
        differing > len(party) / (1 + is_forced),
        tried.overlap,
    )
