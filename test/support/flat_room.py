"""A 2D scanner that drives through a room with a pillar, and what its rays measure."""

import numpy as np

from optmap_ros.core.geometry import pose_from_euler
from optmap_ros.core.stamps import SECOND

WALLS = np.array([[[-4, -5], [16, 6]], [[5, 3], [6, 4]]], float)  # The corners of each box.
STAMPS = (1_700_000_000 * SECOND + np.arange(40) * SECOND // 10).tolist()
RAYS = 720


def pose_at(stamps):
    seconds = (np.asarray(stamps) - STAMPS[0]) / SECOND
    zero = 0 * seconds
    place = np.stack([2 * seconds, np.sin(seconds), zero + 0.2], -1)
    return pose_from_euler(place, np.stack([zero, zero, 0.7 * np.sin(seconds)], -1))


def ranges_at(stamp, period=0.0):
    turns = np.arange(RAYS) / RAYS
    poses = pose_at(stamp + (turns * period * SECOND).astype(np.int64))
    angles = 2 * np.pi * turns - np.pi + np.arctan2(poses[:, 1, 0], poses[:, 0, 0]) + 1e-9
    rays = np.column_stack([np.cos(angles), np.sin(angles)])
    room, pillar = (WALLS[:, :, None] - poses[:, :2, 3]) / rays
    enter, leave = pillar.min(axis=0).max(axis=1), pillar.max(axis=0).min(axis=1)
    return np.where((enter > 0) & (enter < leave), enter, room.max(axis=0).min(axis=1))


def off_the_walls(points):
    """Each point's distance from the nearest."""
    beyond = np.maximum(WALLS[:, :1] - points[:, :2], points[:, :2] - WALLS[:, 1:])
    return np.abs(beyond.max(axis=2)).min(axis=0)
