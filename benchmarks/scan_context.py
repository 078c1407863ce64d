"""Scan Context (G. Kim and A. Kim, 2018) with its published settings, as a baseline."""

import numpy as np

from optmap_ros.core.arrays import Array

_RINGS, _SECTORS, _FARTHEST, _SENSOR_HEIGHT, _CANDIDATES = 20, 60, 80.0, 2.0, 10


def scan_context(points: Array) -> Array:
    """The greatest height in each ring and sector."""
    x, y, z = points[np.hypot(points[:, 0], points[:, 1]) < _FARTHEST, :3].T
    rings = np.minimum(np.hypot(x, y) / _FARTHEST * _RINGS, _RINGS - 1).astype(int)
    sectors = ((np.arctan2(y, x) / np.pi + 1) / 2 * _SECTORS).astype(int) % _SECTORS
    context = np.zeros((_RINGS, _SECTORS))
    np.maximum.at(context, (rings, sectors), z + _SENSOR_HEIGHT)
    return context


def _likeness(first: Array, second: Array) -> float:
    """The mean cosine of the sectors that both fill, at the best turn."""
    first, second = (c / np.maximum(np.linalg.norm(c, axis=0), 1e-9) for c in (first, second))
    sectors = np.arange(_SECTORS)
    turned = (sectors + sectors[:, None]) % _SECTORS
    cosines, shared = (first.T @ second)[sectors, turned], first.any(0) & second.any(0)[turned]
    return float((cosines.sum(axis=1) / np.maximum(shared.sum(axis=1), 1)).max())


def best_match(context: Array, others: Array) -> int:
    """Among those whose ring keys are nearest."""
    keys = np.linalg.norm(others.mean(axis=2) - context.mean(axis=1), axis=1)
    return int(max(np.argsort(keys)[:_CANDIDATES], key=lambda i: _likeness(context, others[i])))
