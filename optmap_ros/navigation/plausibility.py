"""The reasons to doubt a grid."""

from collections.abc import Iterator, Sequence

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.levelling import levelling
from optmap_ros.navigation.headroom import Headroom
from optmap_ros.navigation.submap import Scan
from optmap_ros.navigation.tiled_image import TiledImage

_LEAN = 4.0  # Degrees. The level ones of the real runs show up to 2.
_CLIMB = 40.0  # Degrees, of a route as a whole: steeper than stairs.
_TALLEST_ROBOT = 2.0  # Metres from the floor to a sensor that goes indoors.
_STOREY = 2.0  # Metres.
_MOSTLY_OCCUPIED = 0.6  # Of the known cells.
_FEWEST_WALLS = 0.5  # Square metres.


def lean(scans: Sequence[Scan]) -> float:
    """The degrees between z and the vertical of the floors and walls that most scans see."""
    rays = (scan.points[:: 1 + len(scan.points) // 20_000, :3] - scan.sensor for scan in scans)
    up = np.median([levelling(np.ascontiguousarray(ray))[2] for ray in rays], axis=0)
    return float(np.degrees(np.arctan2(np.hypot(up[0], up[1]), up[2])))


def of_the_frame(degrees: float, rooms: Sequence[Headroom], poses: Array) -> Iterator[str]:
    extent, is_inverted = np.ptp(poses[:, :3, 3], axis=0), np.median(poses[:, 2, 2]) < -0.5
    climbs = extent[2] > max(_STOREY, np.tan(np.radians(_CLIMB)) * np.hypot(*extent[:2]))
    on_its_side = climbs and all(room.floor is None for room in rooms)
    if not on_its_side and any(_hangs(room, is_inverted) for room in rooms):
        yield (
            "the map seems to be upside down, since the sensor keeps close under a flat surface "
            "with no floor near; a grid needs z to point up: run `optmap optimize --up=-z`"
        )
    elif on_its_side or degrees > _LEAN:
        amount = "on its side" if on_its_side else f"by {degrees:.0f}°"
        yield (
            f"the map's frame is tilted {amount}, but a grid needs z to point up; "
            "level the store with `optmap optimize`"
        )


def _hangs(room: Headroom, is_inverted: bool) -> bool:
    """A sensor whose own z points down is more likely upright in a frame such as NED."""
    depth = room.floor or room.deepest
    if room.ceiling is None:
        return False
    return (
        depth > _TALLEST_ROBOT
        and depth > 1.3 * room.ceiling
        or (is_inverted and (room.floor is None or depth > 2 * room.ceiling))
    )


def of_the_route(route: Array) -> Iterator[str]:
    place = np.unique(route[:, :2] // _STOREY, axis=0, return_inverse=True)[1].ravel()
    lowest = np.full(place.max() + 1, np.inf)
    np.minimum.at(lowest, place, route[:, 2])
    if (rise := (route[:, 2] - lowest[place]).max()) > _STOREY:
        yield (
            f"the route passes {rise:.1f} m above itself, but a grid has one level; choose one "
            "with a region or a time window, or if that is drift, run `optmap optimize`"
        )


def of_the_cells(free: TiledImage, occupied: TiledImage, size: float) -> Iterator[str]:
    open_, blocked = (sum(map(np.count_nonzero, i.tiles.values())) for i in (free, occupied))
    if blocked > _MOSTLY_OCCUPIED * (open_ + blocked):
        yield (
            f"{blocked / (open_ + blocked):.0%} of the grid's known cells are occupied; raise the "
            "obstacle height, or if the poses drift or z is not up, run `optmap optimize`"
        )
    elif blocked * size**2 < _FEWEST_WALLS:
        yield "the grid has no walls; check the obstacle height, and that z points up"
