"""Named simulated runs, for the demo, the tests and the paper's experiments."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.files import PathLike
from optmap_ros.core.stamps import SECOND
from optmap_ros.lab.simulation import worlds
from optmap_ros.lab.simulation.routes import poses_along, through
from optmap_ros.lab.simulation.scene import Box, Scene
from optmap_ros.lab.simulation.sensors import SENSORS, Sensor
from optmap_ros.lab.simulation.worlds import GROUND

START = 1_700_000_000 * SECOND
PERIOD = SECOND // 10


@dataclass(frozen=True)
class Run:
    scene: Scene
    poses: Array
    sensor: Sensor = SENSORS["os1_32"]
    boxes: Sequence[Box] = ()
    start: int = START
    drift: tuple[float, float, float] = (0, 0, 0)  # How far off the reported poses are.

    def scans(self) -> Iterator[tuple[int, Array, Array]]:
        """Each scan's stamp, sensor-frame points and reported pose."""
        rng = np.random.default_rng(self.start)
        for number, pose in enumerate(self.poses):
            reported = pose.copy()
            reported[:3, 3] += self.drift
            points = self.scene.scan(pose, self.sensor, rng, self.boxes)
            yield self.start + number * PERIOD, points, reported

    def record(self, store: PathLike) -> None:
        from optmap_ros.recording.recording import Recording

        with Recording(store) as recording:
            for scan in self.scans():
                recording.add(*scan)


def _in_town(waypoints: Sequence[tuple[float, float]], step: float, seed: int) -> Run:
    route = through(waypoints, step)
    return Run(worlds.town(route, np.random.default_rng(seed)), poses_along(route))


def drive(step: float = 1.0, seed: int = 1) -> Run:
    """A figure of eight through a town, 720 m long."""
    corners = [(0, 0), (100, 0), (100, 160), (200, 160), (200, 80), (0, 80), (0, 0)]
    return _in_town(corners, step, seed)


def patrol(step: float = 1.0, seed: int = 2) -> Run:
    """Fifteen laps of one block, then one excursion."""
    lap = [(0, 0), (30, 0), (30, 20), (0, 20)]
    return _in_town([*lap * 15, (0, 0), (0, -60), (110, -60), (110, 40)], step, seed)


def thin_wall(step: float = 0.1, seed: int = 3) -> Run:
    """Out and back along the two sides of a wall: near in position, with nothing in common."""
    route = through([(1, 0.9), (29, 0.9), (29, -0.9), (1, -0.9)], step)
    world = worlds.Builder(route, 9, np.random.default_rng(seed))
    world.enclose(3.0)
    world.wall((world.low[0], 0), (world.high[0], 0), 3.0)
    world.boxes(350, (0.5, 0.5, 0.8), (3, 2, 2.6), gap=0.4)
    return Run(world.scene, poses_along(route))


def street(step: float = 1.0, seed: int = 1) -> Run:
    """Round one corner of a town, 40 m."""
    return _in_town([(0, 0), (24, 0), (24, 16)], step, seed)


def corridor(step: float = 0.4, walls: bool = True) -> Run:
    """10 m of an endless bare corridor or, with no walls, of an open field."""
    scene = Scene()
    scene.add_box((0, 0), (900, 900, 0.2), base=GROUND - 0.2)
    if walls:
        scene.add_box((0, 0), (900, 4, 0.2), base=GROUND + 2.9)
        for side in (-1.43, 1.61):
            scene.add_box((0, side), (900, 0.1, 3), base=GROUND)
    return Run(scene, poses_along(through([(0, 0), (10, 0)], step)))


def _on_ground(x: float, y: float, side: float) -> Box:
    return Box((x, y, GROUND + side / 2), (side, side, side))


CASES = (_on_ground(-4.0, 2.6, 0.6), _on_ground(3.0, -2.8, 0.6))
BACKPACK = _on_ground(1.5, 2.4, 0.2)


def junction(
    offset: float = 0.0, drift: tuple[float, float, float] = (0, 0, 0), sensor: str = "os0_64"
) -> tuple[Run, Run]:
    """Two 20 m passes of a crossroads, 100 s apart. Between them CASES go and BACKPACK comes."""
    streets = through([(-60, 0), (60, 0), (0, 0), (0, 60), (0, -60)], 1.0)
    world = worlds.Builder(streets, 5, np.random.default_rng(4))
    for x, y in ((-16, -16), (-16, 17), (17, -17), (16, 16)):
        world.scene.add_box((x, y), (20, 20, 8), base=GROUND)
    world.boxes(40, (0.1, 0.1, 2), (0.3, 0.3, 6), gap=4)
    world.boxes(30, (1.7, 3.5, 1.3), (2.2, 5, 2), gap=4)
    world.vegetation(20, 0)
    first = Run(world.scene, poses_along(through([(-10, 0), (10, 0)], 0.2), 0.8), SENSORS[sensor])
    line = through([(-10, -offset), (10, -offset / 2)], 0.2)
    second = replace(first, poses=poses_along(line, 0.8), start=START + 100 * SECOND, drift=drift)
    return replace(first, boxes=CASES), replace(second, boxes=[BACKPACK])


def fleet(step: float = 1.0, seed: int = 5) -> list[Run]:
    """Four robots that leave one base, on loops of different lengths that share some streets."""
    loops = [
        through([(0, 0), (x, 0), (x, y), (0, y), (0, 0)], step)
        for x, y in ((90, 60), (-50, 70), (-70, -40), (40, -30))
    ]
    scene = worlds.town(np.concatenate(loops), np.random.default_rng(seed))
    return [Run(scene, poses_along(loop), start=START + i) for i, loop in enumerate(loops)]
