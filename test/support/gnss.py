"""Simulated GNSS fixes of a route, and how far a store lies from where they were made."""

import numpy as np
from scipy.signal import lfilter

from optmap_ros import info
from optmap_ros.core.fixes import Fix, Fixes
from optmap_ros.core.geometry import pose_from_euler
from optmap_ros.core.georeference import Georeference
from support.loops import stored_poses

PLACE = Georeference(-33.86, 151.21, 40.0)
TO_EARTH = pose_from_euler([120, -60, 3], [0, 0, 2.2])  # From a run's true frame to PLACE's.


def geodetic(poses, antenna=(0, 0, 0)):
    return PLACE.to_geodetic(TO_EARTH @ poses @ [*antenna, 1])


def fixes_of(stamps, poses, sigma=0.02, lasting=0, wild=0.0, gap=0.0, antenna=(0, 0, 0), seed=0):
    """Errors last for `lasting` fixes, and are twice as large in height. Wild ones: 3 to 30 m."""
    rng, places = np.random.default_rng(seed), (TO_EARTH @ poses @ [*antenna, 1])[:, :3]
    along = np.r_[0, np.cumsum(np.linalg.norm(np.diff(places, axis=0), axis=1))]
    keep = np.exp(-1 / lasting) if lasting else 0.0
    noise = lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.normal(size=(3, 1000 + len(poses))))
    places += noise[:, 1000:].T * [sigma, sigma, 2 * sigma]
    jumps = rng.normal(size=places.shape)
    jumps *= rng.uniform(3, 30, (len(poses), 1)) / np.linalg.norm(jumps, axis=1, keepdims=True)
    places += jumps * (rng.random((len(poses), 1)) < wild)
    start = rng.uniform(0.2, 0.7) * along[-1]
    rows = np.flatnonzero((along < start) | (along >= start + gap))
    found = PLACE.to_geodetic(places)
    return Fixes.of([Fix(int(stamps[row]), *found[row], np.nan) for row in rows])


def write_fixes(path, fixes, late=0.0):
    rows = np.column_stack([fixes.stamps / 1e9 + late, fixes.geodetic])
    np.savetxt(path, rows, "%.6f %.10f %.10f %.4f")
    return path


def errors(poses, place, true):
    """Each scan's distance from its true place on the Earth, with nothing fitted."""
    found = PLACE.to_local(place.to_geodetic(poses[:, :3, 3]))
    return np.linalg.norm(found - (TO_EARTH @ true)[:, :3, 3], axis=1)


def store_errors(store, true):
    return errors(stored_poses(store), info(store).georeference, true)
