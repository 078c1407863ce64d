"""Poses worth verifying, from correlating bird's-eye views of the scans and of the map.

Every place and heading is tried. So it needs no descriptors, which a plain cloud does not have,
and where the site repeats itself it finds the rivals too.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import pose_from_euler, transform
from optmap_ros.core.sampling import spread
from optmap_ros.localization.evidence import seen_through
from optmap_ros.localization.keyframes import Keyframe
from optmap_ros.localization.tiles import TILE, TiledCloud
from optmap_ros.matching.birds_eye import edge_filter

_SIDE, _RADIUS = 192, 32  # Pixels: of a block of the map, and of the scans' image.
_STRIDE = _SIDE - 2 * _RADIUS  # In the rest of a block, the scans' image would wrap round.
_TURN = 2 * np.pi / 60  # Half of it moves a point at the scan's reach by 0.6 pixels.
_PEAKS, _PEAKS_A_BLOCK, _WEAKEST = 30, 600, 0.5
_LAYER, _TALLEST = 0.4, 100.0  # Metres.
_STOREY, _MOST_STOREYS = 5, 8  # In layers: the least height between two floors.
_PROBES = 600
_LEAST_SCORE = 0.25  # Right proposals had 0.3 and more wherever they could be verified.
_CONFLICT_COUNTS = 2.0  # At a map's edge, this took the right proposal from about 8th to 2nd.


class Gate(NamedTuple):
    """Where the sensor may be: so many metres and radians from a pose."""

    pose: Array
    radius: float
    angle: float
    height: float

    def admits(self, pose: Array, slack: float) -> bool:
        x, y, z = (pose - self.pose)[:3, 3]
        is_near = np.hypot(x, y) <= self.radius + slack and abs(z) <= self.height
        return bool(is_near and abs(_yaw(pose[:3, :3] @ self.pose[:3, :3].T)) <= self.angle + _TURN)


def _yaw(rotation: Array) -> float:
    return float(np.arctan2(rotation[1, 0] - rotation[0, 1], rotation[0, 0] + rotation[1, 1]))


def pixel_size(keyframe: Keyframe) -> float:
    return keyframe.radius / _RADIUS


def _spectra(window: list[Keyframe], yaws: Array, pixel: float) -> Array:
    """Of the upright points of all the keyframes, round the newest, at each heading."""
    newest = window[0]
    parts = (transform(newest.to_level @ k.seen_from(newest), k.points[k.upright]) for k in window)
    xy = np.concatenate(list(parts))[:, :2] @ [1 / pixel, 1j / pixel]
    xy = np.unique(np.round(2 * xy[np.abs(xy) < _RADIUS - 1])) / 2
    turned, images = np.exp(1j * yaws)[:, None] * xy, np.zeros((len(yaws), _SIDE**2), np.float32)
    x, y = (np.round(part).astype(np.int32) % _SIDE for part in (turned.real, turned.imag))
    np.put_along_axis(images, x * _SIDE + y, 1, axis=1)
    return fft.rfft2(images.reshape(-1, _SIDE, _SIDE)).conj() * edge_filter(_SIDE)


def _blocks(cloud: TiledCloud, pixel: float, gate: Gate | None) -> Array:
    """The centres of blocks that cover the gate, or wherever the map has something upright."""
    stride = _STRIDE * pixel
    if gate:
        count = int(gate.radius / stride + 0.5)
        steps = np.mgrid[-count : count + 1, -count : count + 1].reshape(2, -1).T
        return gate.pose[:2, 3] + stride * steps
    corners = TILE * np.array([key for key, tile in cloud.tiles.items() if tile.upright])
    within = np.mgrid[0:1:3j, 0:1:3j].reshape(2, -1).T * (TILE - 0.01)
    low = corners.min(axis=0)
    steps = np.unique((corners[:, None] + within - low).reshape(-1, 2) // stride, axis=0)
    return low + stride * (steps + 0.5)


def _peaks(cloud: TiledCloud, window: list[Keyframe], gate: Gate | None) -> list[Array]:
    """The x, y, heading and relative score of the best few that lie apart."""
    pixel, yaws = pixel_size(window[0]), np.arange(0, 2 * np.pi - 1e-6, _TURN)
    if gate and gate.angle < np.pi - _TURN:
        count = int(gate.angle / _TURN + 0.5)
        heading = _yaw(gate.pose[:3, :3] @ window[0].to_level[:3, :3].T)
        yaws = heading + _TURN * np.arange(-count, count + 1)
    spectra, found, best = _spectra(window, yaws, pixel), [np.empty((0, 4))], 0.0
    steps = (np.arange(_RADIUS, _SIDE - _RADIUS) - _SIDE // 2) * pixel
    for centre in _blocks(cloud, pixel, gate):
        points = cloud.near(centre, (_SIDE // 2 - 1) * pixel, only_upright=True)
        if len(points) < 20:
            continue
        image = np.zeros((_SIDE, _SIDE), np.float32)
        image[tuple(np.round((points[:, :2] - centre) / pixel).astype(int).T + _SIDE // 2)] = 1
        rows = fft.ifft(spectra * fft.rfft2(image), axis=1, overwrite_x=True)[:, _RADIUS:-_RADIUS]
        scores = fft.irfft(rows, _SIDE)[..., _RADIUS:-_RADIUS]
        x, y = centre[:, None] + steps
        if gate:
            apart = np.hypot(x[:, None] - gate.pose[0, 3], y - gate.pose[1, 3])
            scores = scores * (apart <= gate.radius + pixel)
        best = max(best, scores.max())
        turn, i, j = np.nonzero(scores > _WEAKEST * best)
        peaks = np.column_stack([x[i], y[j], yaws[turn], scores[turn, i, j]])
        found.append(peaks[np.argsort(-peaks[:, 3])[:_PEAKS_A_BLOCK]])
    rest, chosen = np.concatenate(found), list[Array]()
    rest = rest[np.argsort(-rest[:, 3])][: np.count_nonzero(rest[:, 3] > _WEAKEST * best)]
    while len(rest) and len(chosen) < _PEAKS:
        chosen.append(rest[0] / [1, 1, 1, best])
        x, y, turn, _ = (rest - rest[0]).T
        rest = rest[(np.hypot(x, y) > 2.1 * pixel) | (np.cos(turn) < np.cos(2.5 * _TURN))]
    return chosen


def _heights(cloud: TiledCloud, keyframe: Keyframe, peak: Array) -> Iterator[tuple[float, Array]]:
    """The pose on each storey where the scan fits, after the share of its points on the map."""
    pose, pixel = pose_from_euler([*peak[:2], 0], [0, 0, peak[2]]), pixel_size(keyframe)
    pose, radius = pose @ keyframe.to_level, _RADIUS * pixel
    probes, points = transform(pose, keyframe.sample(_PROBES)), cloud.near(peak, radius)
    probes = probes[np.abs(probes[:, :2] - peak[:2]).max(axis=1) < radius]
    if not len(points) or not len(probes):
        return
    middle, size = np.median(points[::16, 2]), np.array([pixel, pixel, _LAYER], np.float32)
    corner = np.array([*(peak[:2] - radius - pixel), middle - _TALLEST], np.float32)
    x, y, z = ((points[:, :3] - corner) / size).astype(np.int32).T
    z = z.clip(0, int(2 * _TALLEST / _LAYER))
    lowest, side = z.min(), 2 * _RADIUS + 3
    is_occupied = np.zeros((side, side, z.max() - lowest + 1), bool)
    is_occupied[x, y, z - lowest] = True
    x, y, z = ((probes - [*corner[:2], 0]) // size).astype(int).T
    probe, layer = np.nonzero(is_occupied[x, y])
    votes = np.bincount(layer - z[probe] + z.max(), minlength=1) / len(probes)
    least = 0.7 * votes.max()
    for _ in range(_MOST_STOREYS):
        if votes[rise := int(votes.argmax())] <= least:
            break
        lifted = pose.copy()
        lifted[2, 3] = corner[2] + _LAYER * (lowest + rise - z.max())
        yield votes[rise] * peak[3] ** 0.5, lifted
        votes[max(rise - _STOREY, 0) : rise + _STOREY + 1] = 0


def propose(cloud: TiledCloud, window: list[Keyframe], gate: Gate | None) -> list[Array]:
    """Poses of the newest keyframe, each to within a pixel, the likeliest first."""
    newest, found = window[0], []
    for peak in _peaks(cloud, window, gate):
        standing = spread(cloud.near(peak, newest.radius, only_upright=True), 3000)
        for score, pose in _heights(cloud, newest, peak):
            if score >= _LEAST_SCORE and (not gate or gate.admits(pose, pixel_size(newest))):
                passed, seen = seen_through(newest, standing, pose, 0.0)
                found.append((_CONFLICT_COUNTS * passed / max(seen, 1) - score, pose))
    return [pose for _, pose in sorted(found, key=lambda each: each[0])]
