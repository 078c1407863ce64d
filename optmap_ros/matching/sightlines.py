"""The rays of a scan that can be trusted to have run straight from a known place.

A wet floor mirrors rays, so that they seem to pass through it. And a cloud that was merged in the
robot's frame has its origin on the ground, from where no sensor looked.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from optmap_ros.core.arrays import Array
from optmap_ros.core.sampling import spread
from optmap_ros.matching.rays import Rays

_SAMPLE = 3000  # Points from which the floor is found,
_FLOOR_REACH = 15.0  # within so many metres.
_LAYER = 0.06  # Metres to either side of the floor's plane.
_DEPTHS = np.arange(-0.2, 3.5, _LAYER)  # Below the origin, at which a floor is looked for.
_SECTORS = 16
_FEWEST = 20  # Points that make a floor, or show one to be wet.
_SUNK = 0.15  # Metres, and a hundredth of the range, from which a point is below the floor.
_COLUMN, _STANDING = 0.5, (0.15, 1.2)  # Metres: a point this far above another stands on it.
_OPPOSITE = -0.9  # A cosine.
# Of the rays that end on the floor or below it, whichever are fewer, those amid the others. Dry
# real runs have up to 0.03, and simulated wet floors 0.27 or more.
_WET = 0.12
_AROUND = 24  # Rays, among which one that is mirrored has some that ended on the floor.
_LOW_ORIGIN = 0.5  # Metres above the floor, below which an origin may be the robot's base.
_VIEWPOINTS = list(product((0.0, -1.0, 1.0, 2.0), (0.0,), (0.5, 1.0, 1.5, 2.0, 2.5)))
_LESS_HIDDEN = 0.1  # Of the points. From the true viewpoint, none hides behind another.


class Floor(NamedTuple):
    normal: Array
    depth: float  # Metres below the origin.

    def heights(self, points: Array) -> Array:
        return points[:, :3] @ self.normal.astype(np.float32) + np.float32(self.depth)

    def holds(self, points: Array) -> Array:
        return np.abs(self.heights(points)) < _LAYER


def floor_of(scan: Array, up: Array) -> Floor | None:
    """The nearest level layer below the origin that has nothing on it, most of the way round."""
    points = spread(scan, _SAMPLE)[:, :3].astype(np.float64)
    depths, across = -points @ up, np.linalg.svd(up[None])[2][1:]
    places = points @ across.T
    stacked = (places // _COLUMN) @ [1e7, 1e3] - depths  # Column by column, upwards.
    ordered = np.sort(stacked)
    is_bare = np.equal(*(np.searchsorted(ordered, stacked + rise) for rise in _STANDING))
    is_bare &= np.hypot(*places.T) < _FLOOR_REACH
    sectors = np.arctan2(*places.T) // (2 * np.pi / _SECTORS) % _SECTORS
    places, depths = places[is_bare], depths[is_bare]
    counts = np.histogram2d(depths, sectors[is_bare], (_DEPTHS, np.arange(_SECTORS + 1)))[0]
    layers = counts[:-1] + counts[1:]
    totals = layers.sum(axis=1)
    is_round = 2 * (layers > 0).sum(axis=1) > len(np.unique(sectors))
    (found,) = np.nonzero(is_round & (totals >= max(_FEWEST, totals.max() / 3)))
    if not len(found):
        return None
    layer = found[0] + totals[found[0] : found[0] + 4].argmax()
    terms, fit = np.c_[places, np.ones(len(places))], np.array([0, 0, _DEPTHS[layer + 1]])
    for width in (2 * _LAYER, _LAYER, _LAYER):
        near = np.abs(depths - terms @ fit) < width
        fit = np.linalg.lstsq(terms[near], depths[near], rcond=None)[0]
    normal = up + fit[:2] @ across
    return Floor(normal / np.linalg.norm(normal), fit[2] / np.linalg.norm(normal))


def _neighbours(rays: Array, others: Array, count: int) -> tuple[Array, Array]:
    """For each ray, the others that are nearest in direction, and the ways to them."""
    rays, others = (p[:, :3] / np.linalg.norm(p[:, :3], axis=1)[:, None] for p in (rays, others))
    nearest = cKDTree(others, balanced_tree=False).query(rays, min(count, len(others)))[1]
    ways = others[nearest] - rays[:, None]
    return nearest, ways / (np.linalg.norm(ways, axis=2, keepdims=True) + 1e-9)


def _is_flanked(ways: Array, is_flank: Array) -> Array:
    """Whether each ray has a flank on two opposite sides."""
    ways, flanked = ways * is_flank[..., None], np.zeros(len(ways), bool)
    for way in ways.transpose(1, 0, 2):
        flanked |= np.einsum("nk,njk->nj", way, ways).min(axis=1, initial=0) < _OPPOSITE
    return flanked


def viewpoint_of(scan: Array, floor: Floor | None) -> Array:
    """Where the sensors were, if that is evidently not the cloud's origin."""
    if floor is None or floor.depth > _LOW_ORIGIN:
        return np.zeros(4, np.float32)
    points = spread(scan, 10 * _SAMPLE)

    def visible(place: Array) -> float:
        return float(Rays(points - place).ended(points - place, np.eye(4), 0.1).mean())

    places = np.array([(*place, 0) for place in ((0, 0, 0), *_VIEWPOINTS)], np.float32)
    scores = np.array([visible(place) for place in places])
    return places[scores.argmax() if scores.max() > scores[0] + _LESS_HIDDEN else 0]


def _is_sunk(points: Array, floor: Floor) -> Array:
    ranges = np.sqrt(np.einsum("ij,ij->i", points[:, :3], points[:, :3]))
    return floor.heights(points) < -_SUNK - 0.01 * ranges


def is_wet(scan: Array, floor: Floor) -> bool:
    """On a wet floor, rays that end on it and below it alternate. At an edge they part."""
    points = spread(scan, _SAMPLE)
    rare, common = sorted((_is_sunk(points, floor), floor.holds(points)), key=np.sum)
    if floor.depth < _SUNK or rare.sum() < _FEWEST:
        return False
    nearest, ways = _neighbours(points[rare], points, 9)
    return bool(_is_flanked(ways, common[nearest]).sum() > _WET * (rare.sum() + 2 * _FEWEST))


def straight_rays(scan: Array, floor: Floor | None) -> Rays:
    """Without those that may have been mirrored, if a floor is given as wet."""
    return Rays(scan[~_is_sunk(scan, floor)] if floor else scan)


def mirror_images(scan: Array, floor: Floor) -> Array:
    """Of a wet scan: whether each point lies under solid floor, or mirrors something above it."""
    images, others = _is_sunk(scan, floor), spread(scan, 10 * _SAMPLE)
    sunk = scan[images]
    nearest, ways = _neighbours(sunk, others, _AROUND)
    is_solid = floor.holds(others)[nearest]
    sunk[:, :3] -= 2 * floor.heights(sunk)[:, None] * floor.normal
    is_image = straight_rays(scan, floor).ended(sunk, np.eye(4), 2 * _SUNK) & is_solid.any(axis=1)
    is_image[~is_image] = _is_flanked(ways[~is_image], is_solid[~is_image])
    images[images] = is_image
    return images
