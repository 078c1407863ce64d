"""The one registration of a scan onto a submap: small_gicp's GICP, and what its result is worth."""

from typing import NamedTuple

import numpy as np
import small_gicp
from scipy.linalg import eigh

from optmap_ros.core.arrays import Array
from optmap_ros.core.geometry import LEVER, invert, pose_from_step, rigid, step_of, transform
from optmap_ros.core.planes import BREADTH, CENTRE, LENGTH, NORMAL, THICKNESS, WEIGHT, fit_planes
from optmap_ros.matching.submap import NEIGHBOURS, Submap

# A motion is not pinned if under this share of it goes into the surfaces. Along a bare corridor
# five simulated sensors gave at most 0.0016; 95% of the scans of five real runs gave over 0.02.
DEGENERATE = 0.005
_NARROWING = 4.0  # Of the distance within which points are matched, from one stage to the next.
_ITERATIONS = 8  # In a stage. A right guess needs 3 to 5, and a wrong one never ends.
_CONVERGED = 0.01  # A step, as a share of that distance.
_PATCH = 12  # Points round each match, whose plane tells what the match pins.
_ROUGH = 0.15  # A patch's thickness, over its breadth, at which it counts a half.
# One ring of rays is no surface, though two scans' rings fit each other well. It is narrow, or lies
# in a plane through the sensor: a patch's breadth over its length, and the sine of the rays' angle.
_NARROW, _GRAZING = 0.2, 0.03
# Neighbouring points share their errors, so a scan counts as this many at most. The errors on the
# real runs are then about what the information predicts (`make bench ARGS=registration`).
_INDEPENDENT_POINTS = 30
_LEAST_RESIDUAL = 0.02  # Metres: a LiDAR's range error, which a fit does not show.


class Registration(NamedTuple):
    pose: Array  # From the scan's frame to the map's.
    inlier_ratio: float  # The share of the scan's points that lie on the submap.
    residual: float  # Metres: their weighted RMS distance from its surfaces.
    # 6 x 6, for a step of `pose_from_step` in the scan's own frame: a turn, then a shift. It is
    # zero along the motions that the surfaces do not pin, where the pose is left as guessed.
    information: Array

    @property
    def is_degenerate(self) -> bool:
        """Whether the scan could slide or turn, as along a corridor or in an open field."""
        values = np.linalg.eigvalsh(self.information)
        return bool(values[0] <= 1e-12 * values[-1])


def _point_to_plane(scan: Array, submap: Submap, pose: Array) -> tuple[Array, Array, Array]:
    """Each point's Jacobian, its distance from the plane round it, and that plane's weight."""
    placed = transform(pose, scan)
    nearest, distances = submap.nearest(placed, _PATCH)
    patches = np.arange(nearest.size, dtype=np.int32) // _PATCH
    planes = fit_planes(
        submap.points[nearest.ravel()], patches, np.ones(nearest.size), len(scan), 0.0
    )
    residuals = np.einsum("ij,ij->i", planes[:, NORMAL], placed - planes[:, CENTRE])
    normals = planes[:, NORMAL] @ pose[:3, :3]
    facing = np.abs(np.einsum("ij,ij->i", normals, scan)) > _GRAZING * np.linalg.norm(scan, axis=1)
    is_surface = (
        facing & (planes[:, WEIGHT] > 0) & (planes[:, BREADTH] > _NARROW * planes[:, LENGTH])
    )
    is_matched = (distances[:, 0] < 2 * submap.tolerance) & (np.abs(residuals) < submap.tolerance)
    roughness = planes[:, THICKNESS] / np.maximum(planes[:, BREADTH], 1e-9) / _ROUGH
    weights = (is_surface & is_matched) / (1 + roughness**2)
    return np.column_stack([np.cross(scan, normals), normals]), residuals, weights


def _displacement(scan: Array, weights: Array) -> Array:
    """The 6 x 6 matrix that gives, for a step, the weighted sum of the points' squared moves."""
    moments, lever = (scan.T * weights) @ scan, np.cross(np.eye(3), weights @ scan)
    turning = (np.trace(moments) + 1) * np.eye(3) - moments
    return np.block([[turning, lever], [lever.T, weights.sum() * np.eye(3)]])


def register(
    scan: Array, submap: Submap, guess: Array, reach: float = 1.0, tightly: bool = False
) -> Registration:
    """From a guess under which the points are off by up to about `reach` metres.

    The scan's rows start with x y z, in the sensor's frame. All are used, so `downsample` it
    first: 1,000 to 3,000 points are enough. `tightly` adds a stage, for a place in which things
    have moved a little.
    """
    unmatched = Registration(guess, 0.0, np.inf, np.zeros((6, 6)))
    if min(len(scan), len(submap.points)) <= _PATCH:
        return unmatched
    scan, start = np.ascontiguousarray(scan[:, :3], np.float64), invert(submap.origin) @ guess
    cloud, pose, narrowing = small_gicp.PointCloud(scan), start, max(reach / submap.tolerance, 1)
    small_gicp.estimate_covariances(cloud, num_neighbors=NEIGHBOURS)
    stages = 1 + int(np.ceil(np.log(narrowing) / np.log(_NARROWING)))
    distances = 2 * submap.tolerance * narrowing ** np.linspace(1, 0, stages)
    for distance in [*distances, *[submap.tolerance * 0.6] * tightly]:
        enough = _CONVERGED * distance
        limits = (1, _ITERATIONS, enough / LEVER, enough)  # Threads, steps, radians and metres.
        fit = small_gicp.align(submap.cloud, cloud, submap.tree, pose, "GICP", distance, *limits)
        pose = fit.T_target_source
    jacobians, residuals, weights = _point_to_plane(scan, submap, pose)
    if not (matched := weights.sum()) > 6:
        return unmatched
    displacement = _displacement(scan, weights)
    shares, motions = eigh((jacobians.T * weights) @ jacobians, displacement)
    axes, is_pinned = displacement @ motions, shares >= DEGENERATE
    strayed = axes[:, ~is_pinned].T @ step_of(invert(pose) @ start)
    pose = rigid(submap.origin @ pose @ pose_from_step(motions[:, ~is_pinned] @ strayed))
    residual = float(np.sqrt(weights @ residuals**2 / matched))
    scale = min(_INDEPENDENT_POINTS / matched, 1) / max(residual, _LEAST_RESIDUAL) ** 2
    information = scale * (axes * (shares * is_pinned)) @ axes.T
    return Registration(pose, float(submap.inliers(scan, pose).mean()), residual, information)
