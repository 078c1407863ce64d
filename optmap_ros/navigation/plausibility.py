"""The reasons to doubt a grid."""

from collections.abc import Iterator, Sequence

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.sampling import thinned
from optmap_ros.matching.vertical import find_vertical
from optmap_ros.navigation.headroom import Headroom
from optmap_ros.navigation.scan import Scan
from optmap_ros.navigation.tiled_image import TiledImage

_LEAN = 5.0  # Degrees. At that, a wall's top lies 16 cm beside its foot.
_TALLEST_ROBOT = 2.0  # Metres from the floor to a sensor that goes indoors.
_STOREY = 2.0  # Metres.
_MOSTLY_OCCUPIED = 0.6  # Of the known cells.
_FEWEST_WALLS = 0.5  # Square metres.


def of_the_frame(scans: Sequence[Scan], room: Headroom, poses: Array) -> Iterator[str]:
    """From some scans of one sensor, and the poses of all."""
    sample = [(thinned(scan.points - np.append(scan.sensor, 0)), np.eye(4)) for scan in scans]
    for scan, (_, pose) in zip(scans, sample, strict=True):
        pose[:3, 3] = scan.sensor
    vertical = find_vertical(sample, poses)
    lean, is_sure = (vertical.lean, vertical.is_told_from_down) if vertical else (0.0, False)
    if lean > _LEAN:
        how = "is upside down" if lean > 135 else f"is tilted by {lean:.0f}°"
        yield f"the map's frame {how}, but a grid needs z to point up; run `optmap optimize`"
    elif _lies(room, poses):
        yield (
            "the map's frame seems to be on its side, since no floor lies under the route; if so, "
            "run `optmap optimize` and name the axis that points up, as in --up=y"
        )
    elif not is_sure and _hangs(room, bool(np.median(poses[:, 2, 2]) < -0.5)):
        yield (
            "the map's frame seems to be upside down, since the sensor keeps close under a flat "
            "surface with no floor near; if so, run `optmap optimize --up=-z`"
        )


def _lies(room: Headroom, poses: Array) -> bool:
    """A box of a room looks level on any of its sides, but a robot neither climbs nor lies so."""
    extent = np.ptp(poses[:, :3, 3], axis=0)
    climbs = extent[2] > max(_STOREY, np.hypot(*extent[:2]))
    has_floor = room.floor is not None and room.floor < _TALLEST_ROBOT
    return not has_floor and bool(climbs or np.median(np.abs(poses[:, 2, 2])) < 0.3)


def _hangs(room: Headroom, is_inverted: bool) -> bool:
    """A sensor whose own z points down is more likely upright in a frame such as NED."""
    depth = room.floor or room.deepest
    if room.ceiling is None:
        return False
    if is_inverted and (room.floor is None or depth > 2 * room.ceiling):
        return True
    return depth > max(_TALLEST_ROBOT, 1.3 * room.ceiling)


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
