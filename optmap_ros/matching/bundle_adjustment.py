"""Bundle adjustment of many scans on the planes that they share, with no fixed map."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial.transform import Rotation

from optmap_ros.core.arrays import Array
from optmap_ros.core.compiled import njit
from optmap_ros.core.geometry import transform
from optmap_ros.core.progress import Progress, silently
from optmap_ros.matching.shared_planes import Grid, Planes, shared_planes

_BRAKED = 0.002  # A scan moves half as far along a direction that this share of its planes face.
_CELL_SIZES = (2.0, 2.0, 2.0, 2.0, 1.0, 1.0, 1.0, 1.0, 0.7, 0.7, 0.5, 0.5)
# Ever stricter, and each shifted, so that no wall stays split between two cells.
_GRIDS = [
    Grid(_CELL_SIZES[i], i * 0.382 % 1, slack)
    for i, slack in enumerate(np.geomspace(0.12, 0.03, len(_CELL_SIZES)))
]
_PULL = 1e-4  # Of a scan's given pose, as a share of the pull of its surfaces.
_LEAST_PULL = 0.1  # The same, in points.
_SOLVER_STEPS = 20


class _Equations(NamedTuple):
    """The normal equations. A scan's unknowns are a turn, times its lever, and a shift."""

    own: Array  # k x 6 x 6, were the planes to stay where they are.
    gradient: Array
    coupling: sparse.bsr_matrix  # 6k x 3 planes: coupling @ coupling.T is what the planes give.
    shared: Array  # k x 6 x 6: `own`, less what a scan gets from planes that follow it.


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


def _equations(points: Array, ends: Array, pivots: Array, levers: Array, on: Planes) -> _Equations:
    sums, blocks, columns, firsts = _linearise(points, ends, pivots, levers, *on)
    own, shape = sums[:, :6, :6], (6 * len(ends), 3 * len(on.table))
    followed = [np.tensordot(b, b, ((0, 2), (0, 2))) for b in np.split(blocks, firsts[1:-1])]
    coupling = sparse.bsr_matrix((blocks, columns, firsts), shape)
    return _Equations(own, sums[:, :6, 6], coupling, own - np.array(followed))


def _steps(equations: _Equations, strayed: Array, stiffness: Array) -> Array:
    """One Gauss-Newton step for every scan at once, with the planes eliminated."""
    weight = np.maximum(np.trace(equations.shared[:, 3:, 3:], axis1=1, axis2=2), 1e-9)[:, None]
    values, axes = np.linalg.eigh(equations.shared)
    pull = (_PULL * weight + _LEAST_PULL) * stiffness[:, None]
    # Noisy normals make a corridor seem to pin its own length, so weak directions are braked.
    brakes = (weight * _BRAKED + 1) ** 2 / np.maximum(values, 1e-6 * weight + 1e-3) + pull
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


def bundle_adjust(
    scans: Sequence[Array],
    poses: Array,
    stiffness: Array | None = None,
    progress: Progress = silently,
) -> Array:
    """The poses near the given ones under which downsampled sensor-frame scans agree best.

    A scan keeps its pose along any direction that the surfaces it shares do not pin. Where scans
    could equally move to meet, those with a `stiffness` above 1 move less.
    """
    stiffness = np.ones(len(poses)) if stiffness is None else stiffness
    centre, poses = poses[:, :3, 3].mean(axis=0), poses.copy()
    poses[:, :3, 3] -= centre  # Sums of squares lose precision far from 0.
    counts = [len(scan) for scan in scans]
    owners = np.repeat(np.arange(len(scans), dtype=np.int32), counts)
    levers = np.array([max(1.0, np.sqrt(scan.var(axis=0).sum())) for scan in scans])
    middles = np.array([[*scan.mean(axis=0), 1] for scan in scans])[..., None]
    strayed = np.zeros((len(scans), 6))
    for grid in progress(_GRIDS, len(_GRIDS), "registering"):
        points = np.concatenate(list(map(transform, poses, scans)))
        sensors, pivots = poses[:, :3, 3].copy(), (poses @ middles)[:, :3, 0].copy()
        planes = shared_planes(points, owners, sensors, grid)
        equations = _equations(points, np.cumsum(counts), pivots, levers, planes)
        steps = _steps(equations, strayed, stiffness)
        steps /= np.maximum(1, np.linalg.norm(steps, axis=1, keepdims=True) / (grid.size / 4))
        strayed += steps
        turns = Rotation.from_rotvec(steps[:, :3] / levers[:, None]).as_matrix()
        poses[:, :3, 3] -= pivots
        poses[:, :3] = turns @ poses[:, :3]
        poses[:, :3, 3] += pivots + steps[:, 3:]
    poses[:, :3, 3] += centre
    return poses
