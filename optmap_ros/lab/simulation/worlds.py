"""Random worlds, each built around a route so that the way stays clear."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import cKDTree

from optmap_ros.core.arrays import Array
from optmap_ros.lab.simulation.routes import through
from optmap_ros.lab.simulation.scene import Scene

# Off the voxel grid, so that noise does not split the ground between two layers of voxels.
GROUND = -0.13
LANE_WIDTH = 5.0  # Metres between two rows of trees.


class Builder:
    def __init__(self, route: Array, margin: float, rng: np.random.Generator) -> None:
        self.scene, self.rng = Scene(), rng
        self.low, self.high = route.min(axis=0) - margin, route.max(axis=0) + margin
        self._way = cKDTree(np.concatenate([route, through(route, 0.2)]))
        self.slab(GROUND - 0.2)

    def slab(self, base: float) -> None:
        self.scene.add_box((self.low + self.high) / 2, (*(self.high - self.low), 0.2), base=base)

    def places(self, per_hectare: float) -> Iterator[tuple[Array, float]]:
        """Random ground positions, each with its distance from the route."""
        count = int(per_hectare * np.prod(self.high - self.low) / 1e4)
        spots = self.rng.uniform(self.low, self.high, (count, 2))
        return zip(spots, self._way.query(spots)[0], strict=True)

    def boxes(self, per_hectare: float, smallest: tuple, largest: tuple, gap: float) -> None:
        aligned = self.rng.random() < 0.6
        for spot, clearance in self.places(per_hectare):
            size = self.rng.uniform(smallest, largest)
            if clearance > np.hypot(size[0], size[1]) / 2 + gap:
                yaw = 0.0 if aligned else self.rng.uniform(0, np.pi)
                self.scene.add_box(spot, size.tolist(), yaw, GROUND)

    def leaves(self, center: tuple[float, float, float], radius: float, count: int) -> None:
        spots = center + self.rng.normal(0, radius / 2, (count, 1, 3))
        self.scene.add_triangles(spots + self.rng.normal(0, 0.1 + radius / 12, (count, 3, 3)))

    def vegetation(self, trees: float, bushes: float) -> None:
        for spot, clearance in self.places(trees):
            height, width = self.rng.uniform(3, 12), self.rng.uniform(0.15, 0.7)
            if clearance > 1.5:
                self.scene.add_box(spot, (width, width, height), self.rng.uniform(0, 3), GROUND)
                self.leaves((spot[0], spot[1], height + 1), self.rng.uniform(1.5, 3.5), 120)
        for spot, clearance in self.places(bushes):
            if clearance > 2.5:
                self.leaves((spot[0], spot[1], 0.5), self.rng.uniform(0.5, 1.5), 50)

    def wall(self, start: tuple[float, float], end: tuple[float, float], height: float) -> None:
        """A wall 10 cm thick, with a doorway wherever the route crosses it."""
        span = np.subtract(end, start)
        panels = max(1, round(float(np.linalg.norm(span)) / 0.8))
        size = (float(np.linalg.norm(span)) / panels, 0.1, height - GROUND)
        spots = start + np.outer(np.arange(panels) + 0.5, span / panels)
        for spot in spots[self._way.query(spots)[0] > 0.8]:
            self.scene.add_box(spot, size, np.arctan2(span[1], span[0]), GROUND)

    def enclose(self, height: float) -> None:
        (west, south), (east, north) = self.low, self.high
        corners = [(west, south), (east, south), (east, north), (west, north), (west, south)]
        for start, end in zip(corners, corners[1:], strict=False):
            self.wall(start, end, height)
        self.slab(height)


def town(route: Array, rng: np.random.Generator) -> Scene:
    world = Builder(route, 70, rng)
    world.boxes(rng.uniform(8, 35), (5, 5, 3), (26, 18, 20), gap=rng.uniform(0.5, 4))
    world.boxes(rng.uniform(10, 60), (1.7, 3.5, 1.3), (2.2, 5.5, 2.2), gap=0.7)  # Cars.
    world.boxes(rng.uniform(10, 60), (0.1, 0.1, 2), (0.3, 0.3, 7), gap=0.7)  # Poles.
    world.boxes(rng.uniform(0, 20), (4, 0.2, 0.6), (18, 0.4, 2.5), gap=0.5)  # Fences.
    world.vegetation(rng.uniform(0, 50), rng.uniform(0, 40))
    return world.scene


def avenue(route: Array, rng: np.random.Generator) -> Scene:
    """Rows of houses, trees and lamps beside a route along x: each place is much like the next."""
    world = Builder(route, 50, rng)
    start, end = world.low[0], world.high[0]
    for edge, side in ((route[:, 1].max(), 1), (route[:, 1].min(), -1)):
        x, setback = start, rng.uniform(2, 25)
        while x < end:
            size = rng.uniform((8, 8, 3), (60, 20, 20))
            y = edge + side * (setback + rng.exponential(2) + size[1] / 2)
            if rng.random() < 0.8:
                world.scene.add_box((x + size[0] / 2, y), size.tolist(), base=GROUND)
            x += size[0] + rng.exponential(6)
        for _ in range(rng.integers(4)):
            y, height, crown = edge + side * rng.uniform(1, setback), *rng.uniform((1, 0), (9, 4))
            for x in np.arange(start, end, rng.uniform(5, 20)):
                if rng.random() < 0.8:
                    spot, tall = rng.normal((x, y), 0.7), height * rng.uniform(0.7, 1.3)
                    world.scene.add_box(spot, (0.3, 0.3, tall), base=GROUND)
                    if crown > 1:
                        world.leaves((spot[0], spot[1], tall), crown * rng.uniform(0.7, 1.3), 120)
    world.boxes(rng.uniform(0, 30), (1.7, 3.5, 1.3), (2.2, 5.5, 2.2), gap=0.7)
    world.vegetation(rng.uniform(0, 25), rng.uniform(0, 40))
    return world.scene


def orchard(route: Array, rng: np.random.Generator, unevenness: float = 0.1) -> Scene:
    """Like trees every 4 m, in rows along x that are 5 m apart, the first at y = 2.5."""
    world = Builder(route, 60, rng)
    first = (np.ceil(world.low / (4, LANE_WIDTH)) + (0, 0.5)) * (4, LANE_WIDTH)
    for x in np.arange(first[0], world.high[0], 4):
        for y in np.arange(first[1], world.high[1], LANE_WIDTH):
            spot = rng.normal((x, y), unevenness)
            world.scene.add_box(spot, (0.25, 0.25, 2), base=GROUND)
            world.leaves((spot[0], spot[1], 2.6), rng.normal(1.2, unevenness), 60)
    return world.scene


def plantation(route: Array, rng: np.random.Generator) -> Scene:
    """A block of like trees, some missing, in rows along x between lanes at y = 0, 5 and so on."""
    world = Builder(route, 40, rng)
    margins = np.minimum(2 + rng.exponential(15, (2, 2)), 40)
    low, high = route.min(axis=0) - margins[0], route.max(axis=0) + margins[1]
    gap, height, crown = rng.uniform((1.2, 1.2, 0.4), (6, 4, 1.6))
    unevenness, missing = rng.uniform(0.05, 0.3), rng.uniform(0, 0.15)
    for y in np.arange((np.ceil(low[1] / LANE_WIDTH) - 0.5) * LANE_WIDTH, high[1], LANE_WIDTH):
        for x in np.arange(low[0], high[0], gap):
            if rng.random() > missing:
                spot, growth = rng.normal((x, y), unevenness), rng.lognormal(0, unevenness)
                world.scene.add_box(spot, (0.2, 0.2, height * growth), base=GROUND)
                world.leaves((spot[0], spot[1], height * growth), crown * growth, 60)
    world.boxes(rng.uniform(0, 3), (3, 3, 2), (20, 12, 8), gap=15)
    world.vegetation(rng.uniform(0, 8), rng.uniform(0, 10))
    return world.scene


def woodland(route: Array, rng: np.random.Generator) -> Scene:
    world = Builder(route, 55, rng)
    world.vegetation(np.exp(rng.uniform(3, 5.8)), rng.uniform(20, 200))
    world.boxes(rng.uniform(0, 3), (3, 3, 2), (20, 12, 8), gap=2)
    for spot, clearance in world.places(rng.uniform(0, 15)):  # Hillocks.
        radius = min(clearance - 1, rng.uniform(4, 25))
        angles = np.linspace(0, 2 * np.pi, 8)
        rim = np.column_stack([spot + radius * np.c_[np.cos(angles), np.sin(angles)], [GROUND] * 8])
        peak = [*spot, GROUND + radius * rng.uniform(0.05, 0.3)]
        world.scene.add_triangles(np.array([[rim[i], rim[i + 1], peak] for i in range(7)]))
    return world.scene


def bare_offices(route: Array, rng: np.random.Generator) -> Builder:
    world = Builder(route, rng.uniform(3, 12), rng)
    height, room = rng.uniform(2.5, 4.2), rng.uniform(4, 14)
    xs, ys = (
        np.append(np.cumsum(rng.uniform(0.3, 1.3, 80) * room) + low, low)
        for low in world.low.tolist()
    )
    xs, ys = np.sort(xs[xs < world.high[0]]), np.sort(ys[ys < world.high[1]])
    for west, east in zip(xs, [*xs[1:], world.high[0]], strict=True):
        for south, north in zip(ys, [*ys[1:], world.high[1]], strict=True):
            for end in ((east, south), (west, north)):
                if rng.random() < 0.7:
                    world.wall((west, south), end, height)
    world.enclose(height)
    return world


def offices(route: Array, rng: np.random.Generator) -> Scene:
    world = bare_offices(route, rng)
    world.boxes(rng.uniform(200, 1200), (0.3, 0.3, 0.4), (2, 1, 2), gap=0.3)
    return world.scene


def hall(route: Array, rng: np.random.Generator) -> Scene:
    world = Builder(route, rng.uniform(4, 25), rng)
    height = rng.uniform(3, 12)
    world.enclose(height)
    world.boxes(rng.uniform(20, 150), (0.3, 0.3, height), (0.8, 0.8, height), gap=0.5)
    world.boxes(rng.uniform(0, 150), (2, 0.6, 1.5), (10, 2, height), gap=0.4)
    world.boxes(rng.uniform(50, 500), (0.4, 0.4, 0.4), (2.5, 2.5, 2), gap=0.4)
    return world.scene
