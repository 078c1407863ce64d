"""Point-to-plane registration, of one cloud onto a map or of many scans onto each other."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from optmap_ros.core.arrays import Array
from optmap_ros.core.compiled import njit
from optmap_ros.core.geometry import transform
from optmap_ros.core.progress import Progress, silently
from optmap_ros.matching.planes import Grid, Planes, shared_planes
from optmap_ros.matching.samples import sampled

WEAK = 0.002  # A direction that under this share of the surfaces face is not trusted.
_CELL_SIZES = (2.0, 2.0, 2.0, 2.0, 1.0, 1.0, 1.0, 1.0, 0.7, 0.7, 0.5, 0.5)
_MATCHED = 0.3  # Metres.
_PULL = 1e-4  # Of a scan's given pose, as a share of the pull of its surfaces.
_LEAST_PULL = 0.1  # The same, in points.
_SOLVER_STEPS = 20


class Fit(NamedTuple):
    pose: Array  # From the cloud's frame to the map's.
    overlap: float  # The share of the cloud's points that are within 0.3 m of the map.
    error: float  # Metres: the weighted RMS distance of its points from the map's planes.
    # The share of the matched surfaces that resist the freest motion: at most 1/3, and under
    # `WEAK` in a corridor or an open field, where that motion was left as guessed.
    constraint: float


class _Equations(NamedTuple):
    """The normal equations. A scan's unknowns are a turn, times its lever, and a shift."""

    own: Array  # k x 6 x 6, were the planes to stay where they are.
    gradient: Array
    coupling: sparse.bsr_matrix  # 6k x 3 planes: coupling @ coupling.T is what the planes give.
    shared: Array  # k x 6 x 6: `own`, less what a scan gets from planes that follow it.
    squares: Array


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _linearise(
    points: Array,
    ends: Array,
    pivots: Array,
    levers: Array,
    table: Array,
    plane_of: Array,
    weights: Array,
) -> tuple[Array, Array, Array, Array]:
    """Each scan's sums over [Jacobian, residual], and its 6 x 3 block for each of its planes."""
    sums, blocks = np.zeros((len(ends), 7, 7)), np.empty((len(points), 6, 3), np.float32)
    planes, firsts = np.empty(len(points), np.int32), np.zeros(len(ends) + 1, np.int32)
    block_of, used = np.full(len(table), -1, np.int32), 0
    for scan in range(len(ends)):
        for i in range(ends[scan - 1] if scan else 0, ends[scan]):
            w, row = weights[i], table[plane_of[i]]
            if w < 1e-3:
                continue
            dx, dy, dz = points[i, 0] - row[0], points[i, 1] - row[1], points[i, 2] - row[2]
            x = (points[i, 0] - pivots[scan, 0]) / levers[scan]
            y = (points[i, 1] - pivots[scan, 1]) / levers[scan]
            z = (points[i, 2] - pivots[scan, 2]) / levers[scan]
            nx, ny, nz = row[3], row[4], row[5]
            off = nx * dx + ny * dy + nz * dz
            terms = (y * nz - z * ny, z * nx - x * nz, x * ny - y * nx, nx, ny, nz, off)
            if block_of[plane_of[i]] < firsts[scan]:
                block_of[plane_of[i]], planes[used] = used, plane_of[i]
                blocks[used] = 0
                used += 1
            block, lift = blocks[block_of[plane_of[i]]], w / np.sqrt(row[12])
            along = lift * (row[6] * dx + row[7] * dy + row[8] * dz)
            across = lift * (row[9] * dx + row[10] * dy + row[11] * dz)
            for a in range(6):
                block[a, 0] += lift * terms[a]
                block[a, 1] += along * terms[a]
                block[a, 2] += across * terms[a]
            for a in range(7):
                for b in range(7):
                    sums[scan, a, b] += w * terms[a] * terms[b]
        firsts[scan + 1] = used
    return sums, blocks[:used], planes[:used], firsts


def _equations(
    points: Array, ends: Array, pivots: Array, levers: Array, planes: Planes, planes_move: bool
) -> _Equations:
    sums, blocks, columns, firsts = _linearise(points, ends, pivots, levers, *planes)
    own, shape = sums[:, :6, :6], (6 * len(ends), 3 * len(planes.table))
    if not planes_move:
        blocks[:] = 0
    followed = [np.tensordot(b, b, ((0, 2), (0, 2))) for b in np.split(blocks, firsts[1:-1])]
    coupling = sparse.bsr_matrix((blocks, columns, firsts), shape)
    return _Equations(own, sums[:, :6, 6], coupling, own - np.array(followed), sums[:, 6, 6])


def _matched_weight(information: Array) -> Array:
    return np.maximum(np.trace(information[:, 3:, 3:], axis1=1, axis2=2), 1e-9)


def _steps(equations: _Equations, strayed: Array, stiffness: Array) -> Array:
    """One Gauss-Newton step for every scan at once, with the planes eliminated."""
    weight = _matched_weight(equations.shared)[:, None]
    values, axes = np.linalg.eigh(equations.shared)
    pull = (_PULL * weight + _LEAST_PULL) * stiffness[:, None]
    # Noisy normals make a corridor seem to pin its own length, so weak directions are braked.
    brakes = (weight * WEAK + 1) ** 2 / np.maximum(values, 1e-6 * weight + 1e-3) + pull
    holding = (axes * brakes[:, None]) @ axes.swapaxes(1, 2)
    own, inverse = equations.own + holding, np.linalg.inv(equations.shared + holding)
    coupling, transposed = equations.coupling, equations.coupling.T

    def each(blocks: Array, vector: Array) -> Array:
        return (blocks @ vector.reshape(-1, 6, 1)).ravel()

    shape = (strayed.size, strayed.size)
    system = LinearOperator(
        shape, lambda x: each(own, x) - coupling @ (transposed @ x.astype(np.float32)), dtype=float
    )
    preconditioner = LinearOperator(shape, lambda x: each(inverse, x), dtype=float)
    downhill = -(equations.gradient + pull * strayed).ravel()
    enough = 1e-3 * np.linalg.norm(downhill) + 1e-12
    return cg(system, downhill, M=preconditioner, maxiter=_SOLVER_STEPS, atol=enough)[0].reshape(
        -1, 6
    )


def _grids(sizes: Sequence[float]) -> list[Grid]:
    """Ever stricter, and each shifted, so that no wall stays split between two cells."""
    slacks = np.geomspace(0.12, 0.03, len(sizes))
    return [Grid(size, i * 0.382 % 1, slacks[i]) for i, size in enumerate(sizes)]


def _adjusted(
    clouds: Sequence[Array],
    poses: Array,
    sizes: Sequence[float],
    stiffness: Array,
    fixed: Array,
    progress: Progress,
) -> tuple[Array, _Equations]:
    """The planes are those of `fixed` or, if that is empty, those that the clouds share."""
    centre = poses[:, :3, 3].mean(axis=0)  # Sums of squares lose precision far from 0.
    poses, fixed = poses.copy(), fixed - centre
    poses[:, :3, 3] -= centre
    counts = [len(cloud) for cloud in clouds]
    owners = np.repeat(np.r_[0, : len(clouds)].astype(np.int32), [len(fixed), *counts])
    levers = np.array([max(1.0, np.sqrt(cloud.var(axis=0).sum())) for cloud in clouds])
    middles = np.array([[*cloud.mean(axis=0), 1] for cloud in clouds])[..., None]
    strayed, start = np.zeros((len(clouds), 6)), len(fixed)
    for grid in progress(_grids(sizes), len(sizes), "registering"):
        points = np.concatenate([fixed, *map(transform, poses, clouds)])
        sensors, pivots = poses[:, :3, 3].copy(), (poses @ middles)[:, :3, 0].copy()
        table, plane_of, weights = shared_planes(
            points, owners, sensors, grid, start or len(points)
        )
        planes = Planes(table, plane_of[start:], weights[start:])
        equations = _equations(points[start:], np.cumsum(counts), pivots, levers, planes, not start)
        steps = _steps(equations, strayed, stiffness)
        steps /= np.maximum(1, np.linalg.norm(steps, axis=1, keepdims=True) / (grid.size / 4))
        strayed += steps
        turns = Rotation.from_rotvec(steps[:, :3] / levers[:, None]).as_matrix()
        poses[:, :3, 3] -= pivots
        poses[:, :3] = turns @ poses[:, :3]
        poses[:, :3, 3] += pivots + steps[:, 3:]
    poses[:, :3, 3] += centre
    return poses, equations


def register_together(
    samples: Sequence[Array],
    poses: Array,
    stiffness: Array | None = None,
    progress: Progress = silently,
) -> Array:
    """The poses near the given ones under which `sampled` sensor-frame scans agree best.

    A scan keeps its pose along any direction that the surfaces it shares do not pin. Where scans
    could equally move to meet, those with a `stiffness` above 1 move less.
    """
    stiffness = np.ones(len(poses)) if stiffness is None else stiffness
    return _adjusted(samples, poses, _CELL_SIZES, stiffness, np.empty((0, 3)), progress)[0]


def register(cloud: Array, fixed: Array, guess: Array | None = None, reach: float = 0.5) -> Fit:
    """Lay a cloud onto a map, from a guess that is off by up to about `reach` metres.

    Both are rows that start with x y z. The cloud's frame has its origin at or near the sensor.
    """
    pose = np.eye(4) if guess is None else np.array(guess, np.float64)
    if not len(cloud):
        return Fit(pose, 0.0, np.inf, 0.0)
    sample = sampled(cloud)
    placed = transform(pose, sample)
    low, high = placed.min(axis=0) - 4 * reach, placed.max(axis=0) + 4 * reach
    near = fixed[((fixed[:, :3] > low) & (fixed[:, :3] < high)).all(axis=1), :3] - low
    if not len(near):
        return Fit(pose, 0.0, np.inf, 0.0)
    near = sampled(near, len(near)) + low
    doublings = max(0, int(np.ceil(np.log2(4 * reach / _CELL_SIZES[0]))))
    coarse = np.repeat(_CELL_SIZES[0] * 2.0 ** np.arange(doublings, 0, -1), 8)
    (pose,), equations = _adjusted(
        [sample], pose[None], [*coarse, *_CELL_SIZES[:4], *_CELL_SIZES], np.ones(1), near, silently
    )
    tree = cKDTree(near, balanced_tree=False, compact_nodes=False)
    distances = tree.query(transform(pose, sample), distance_upper_bound=_MATCHED)[0]
    (weight,) = _matched_weight(equations.own)
    return Fit(
        pose,
        float(np.isfinite(distances).mean()),
        float(np.sqrt(equations.squares[0] / weight)) if weight > 1 else np.inf,
        float(max(0, np.linalg.eigvalsh(equations.own[0])[0] / weight)),
    )
