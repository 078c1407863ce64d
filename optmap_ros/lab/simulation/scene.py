"""A world of triangles, and the scans a sensor takes of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.lab.simulation.sensors import Sensor

_CORNERS = np.array([[x, y, z] for x in (-0.5, 0.5) for y in (-0.5, 0.5) for z in (-0.5, 0.5)])
_FACES = [(0, 1, 3, 2), (4, 5, 7, 6), (0, 1, 5, 4), (2, 3, 7, 6), (0, 2, 6, 4), (1, 3, 7, 5)]
_CUBE = _CORNERS[[side for a, b, c, d in _FACES for side in ((a, b, c), (a, c, d))]]


def _import_open3d() -> Any:
    """On first use: it is slow to import, and only the simulator needs it."""
    try:
        import open3d
    except (ImportError, OSError) as error:
        raise OptMapError(
            f"the simulator needs Open3D, which cannot be loaded ({error}): install the extra "
            "`simulation`, and on Debian and Ubuntu `apt install libusb-1.0-0 libgl1 libegl1 "
            "libgomp1`"
        ) from error
    return open3d


@dataclass(frozen=True)
class Box:
    """An axis-aligned object that is in some scans only: a passer-by, or a change."""

    center: tuple[float, float, float]
    size: tuple[float, float, float]

    def ranges(self, origin: Array, directions: Array) -> Array:
        """The distance along each ray to the box; infinity where the ray misses."""
        half = np.array(self.size) / 2
        with np.errstate(divide="ignore", invalid="ignore"):
            near = (self.center - half - origin) / directions
            far = (self.center + half - origin) / directions
        enter, leave = np.minimum(near, far).max(axis=1), np.maximum(near, far).min(axis=1)
        return np.where((enter <= leave) & (enter > 0), enter, np.inf)


class Scene:
    """Add every shape before the first scan."""

    def __init__(self) -> None:
        self._shapes: list[Array] = []

    def add_triangles(self, triangles: Array) -> None:
        self._shapes.append(triangles)

    def add_box(
        self, at: Sequence[float] | Array, size: Sequence[float], yaw: float = 0, base: float = 0
    ) -> None:
        """A box centred on the ground position `at`, its underside at the height `base`."""
        cos, sin = np.cos(yaw), np.sin(yaw)
        turn = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
        self.add_triangles((_CUBE * size) @ turn + [at[0], at[1], base + size[2] / 2])

    @cached_property
    def _caster(self) -> Any:
        vertices = np.concatenate(self._shapes).reshape(-1, 3).astype(np.float32)
        caster = _import_open3d().t.geometry.RaycastingScene(nthreads=1)
        caster.add_triangles(vertices, np.arange(len(vertices), dtype=np.uint32).reshape(-1, 3))
        return caster

    def scan(
        self, pose: Array, sensor: Sensor, rng: np.random.Generator, boxes: Sequence[Box] = ()
    ) -> Array:
        """Float32 x y z intensity in the sensor frame."""
        directions = sensor.directions(rng)
        rays = np.empty((len(directions), 6), np.float32)
        rays[:, :3] = pose[:3, 3]
        rays[:, 3:] = directions @ pose[:3, :3].T.astype(np.float32)
        hits = self._caster.cast_rays(rays, nthreads=1)
        ranges = hits["t_hit"].numpy()
        for box in boxes:
            ranges = np.minimum(ranges, box.ranges(pose[:3, 3], rays[:, 3:]))
        facing = np.abs(np.einsum("ij,ij->i", hits["primitive_normals"].numpy(), rays[:, 3:]))
        seen = (ranges > 0.3) & (ranges < sensor.max_range)
        measured = ranges[seen] + rng.normal(0, sensor.noise, seen.sum())
        intensity = np.round(20 + 200 * facing[seen])
        return np.column_stack([directions[seen] * measured[:, None], intensity]).astype(np.float32)
