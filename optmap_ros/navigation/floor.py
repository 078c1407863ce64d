"""Where there is floor to stand on, and where it drops away.

A ray that comes down to the ground's surface tests it: it ends there, on solid floor, or goes on
into a void.
"""

import math

import numpy as np
from scipy import ndimage

from optmap_ros.core.arrays import Array
from optmap_ros.core.compiled import njit
from optmap_ros.navigation.gaps import gap_votes
from optmap_ros.navigation.ground import ground_at
from optmap_ros.navigation.scan import Scan
from optmap_ros.navigation.submap import OBSTACLE, REACH, SHALLOWEST_DROP, SOLID, VOID, Submap
from optmap_ros.navigation.tiled_image import Cell, TiledImage

_DIP = 0.03  # The slope by which the ground may fall away unnoticed behind the place tested.
_BY_CHANCE = 1e-4  # That the rays through a hole were all mirrored by a wet floor instead.
_FEWEST_VOIDS = 3
_HOLE_WIDTHS = (0.6, 1.4)  # Metres: the windows in which voids are counted.
_HOLE_SPREAD = 5.0  # Metres from a void within which untested cells may belong to its hole.


@njit(cache=True, nogil=True)
def _test(
    points: Array, kinds: Array, sensor: Array, planes: Array, size: float, counts: Array
) -> None:
    """Counts each ray in the cell where it met the ground's surface: 0 if solid, 1 if void."""
    height = sensor[2] - ground_at(planes, sensor[0], sensor[1])
    for i in range(len(points)):
        x, y, z = points[i, 0], points[i, 1], points[i, 2]
        if kinds[i] == SOLID:
            counts[0, int(y / size), int(x / size)] += 1
        elif points[i, 3] == 0 and z < sensor[2] and height > 0:
            dx, dy, dz = x - sensor[0], y - sensor[1], z - sensor[2]
            distance = np.sqrt(dx * dx + dy * dy)
            if kinds[i] != VOID and (kinds[i] == OBSTACLE or distance < REACH or -dz < height):
                continue
            near, far = 0.0, min(1.0, REACH / max(distance, size))
            end = sensor[2] + far * dz
            if not end < ground_at(planes, sensor[0] + far * dx, sensor[1] + far * dy):
                continue
            for _ in range(10):
                middle = (near + far) / 2
                x, y = sensor[0] + middle * dx, sensor[1] + middle * dy
                if sensor[2] + middle * dz > ground_at(planes, x, y):
                    near = middle
                else:
                    far = middle
            if -dz * (1 - far) > SHALLOWEST_DROP + _DIP * distance * (1 - far):
                counts[1, int(y / size), int(x / size)] += 1


class Floor:
    """Every submap is to be tested before any is bridged."""

    def __init__(self, size: float) -> None:
        self._size = size
        self._solid, self._void = TiledImage(np.float32), TiledImage(np.float32)
        self._bridged = TiledImage(np.float32)

    def test(self, submap: Submap, scans: list[Scan], kinds: list[Array]) -> None:
        counts = np.zeros((2, *submap.shape), np.float32)
        for scan, kind in zip(scans, kinds, strict=True):
            _test(scan.points, kind, scan.sensor, submap.planes, self._size, counts)
        self._solid.add(submap.first, counts[0])
        self._void.add(submap.first, counts[1])

    def bridge(self, submap: Submap, scans: list[Scan], kinds: list[Array]) -> None:
        """Vouches for the gaps between rings, and for what lies below a sensor's view."""
        solid = self._solid.read(submap.first, submap.shape)
        self._bridged.add(submap.first, gap_votes(submap, scans, kinds, solid > 0, self._size))

    def vouch_for(self, first: Cell, cells: Array) -> None:
        self._bridged.add(first, np.float32(100) * cells)

    def judged(self, blocked: TiledImage) -> tuple[TiledImage, TiledImage]:
        """The cells that have floor, and those that are in a hole.

        In a `blocked` cell, a hit at the ground's height may be on a wall that rises from a pit.
        """
        floor, holes = TiledImage(bool), TiledImage(bool)
        margin = round((_HOLE_SPREAD + max(_HOLE_WIDTHS)) / self._size)
        inner, fewest = (slice(margin, -margin),) * 2, self._fewest_voids()
        for key in {*self._solid.tiles, *self._bridged.tiles, *self._void.tiles}:
            solid, void = self._solid.around(key, margin), self._void.around(key, margin)
            walls = ndimage.maximum_filter(blocked.around(key, margin), 3)
            hole = self._holes(solid * ~walls, void, walls, fewest)
            ground = (solid > 0) & ~walls | (self._bridged.around(key, margin) > 0)
            ground = ndimage.grey_closing(ground, 3)
            ground |= (solid > 0) & ndimage.maximum_filter(ground, 5)
            floor.add(key, (ground & ~hole)[inner])
            holes.add(key, hole[inner])
        return floor, holes

    def _fewest_voids(self) -> float:
        """That make a hole: more, the more rays a wet floor mirrors into the depths."""
        mirrored, tested = 0.0, 1.0
        for key, solid in self._solid.tiles.items():
            amid = ndimage.minimum_filter(ndimage.maximum_filter(solid > 0, 3), 5)
            void = float(self._void.around(key, 0)[amid].sum())
            mirrored, tested = mirrored + void, tested + void + float(solid[amid].sum())
        return max(_FEWEST_VOIDS, math.log(_BY_CHANCE) / math.log(max(mirrored / tested, 1e-9)))

    def _holes(self, solid: Array, void: Array, walls: Array, fewest: float) -> Array:
        cores = np.zeros(solid.shape, bool)
        for metres in _HOLE_WIDTHS if void.any() else ():
            width = 2 * int(metres / self._size / 2) + 1
            voids, solids = (width**2 * ndimage.uniform_filter(n, width) for n in (void, solid))
            cores |= (void > 0) & (solid == 0) & (voids + 0.5 > fewest * (1 + solids))
        if not cores.any():
            return cores
        # Rays that graze a hole, or end on its far side, test none of it. So it is taken to
        # reach as far as the floor that was met.
        met = ndimage.grey_closing(solid > 0, 3)
        steps = round(_HOLE_SPREAD / self._size)
        untested = ~ndimage.binary_dilation(met) & ~walls
        hole = ndimage.binary_dilation(cores, iterations=steps, mask=untested)
        hole = ndimage.binary_dilation(hole, np.ones((3, 3)), iterations=2, mask=solid == 0)
        return hole | (ndimage.maximum_filter(hole, 3) & (4 * void > solid))  # The very edge.
