"""Sound runs that look odd: none may raise an alarm."""

from dataclasses import replace

import numpy as np

from optmap_ros.lab.simulation import routes, scenarios, worlds
from optmap_ros.lab.simulation.scene import Box, Scene
from optmap_ros.lab.simulation.sensors import Sensor
from support.faults import rigid
from support.runs import close_drive

SPINNING = Sensor(24, 240, (-22, 18))
NARROW = Sensor(40, 100, (-38, 38), 70, repeating=False, max_range=120)


def straight(step, count):
    return routes.poses_along(routes.through([(0, 0), (step * count, 0)], step))


def scans_of(scene, poses, sensor=SPINNING):
    return list(scenarios.Run(scene, poses, sensor).scans())


def field():
    scene = Scene()
    scene.add_box((0, 0), (2000, 2000, 0.2), base=-0.2)
    return scene


def corridor():
    scene = field()
    for side in (-1.5, 1.5):
        scene.add_box((0, side), (2000, 0.1, 3))
    scene.add_box((0, 0), (2000, 4, 0.1), base=3)
    return scene


def orchard():
    scene = field()
    for x in range(-60, 360, 4):
        for y in (-7.5, -2.5, 2.5, 7.5):
            scene.add_box((x, y), (1.5, 1.5, 2), base=1)
            scene.add_box((x, y), (0.3, 0.3, 1))
    return scene


def lift():
    """Into a cabin, three floors up, and out on a floor that looks the same."""
    way_in = straight(0.3, 40)
    building = worlds.offices(way_in[:, :2, 3], np.random.default_rng(0))
    cabin, (x, y) = Scene(), way_in[-1, :2, 3]
    cabin.add_box((x, y), (2, 2.4, 2.4))
    inside = scans_of(cabin, way_in[[-1] * 40])
    ride = [(points, rigid(z=0.3 * n) @ pose) for n, (_, points, pose) in enumerate(inside)]
    floor = [scan[1:] for scan in scans_of(building, way_in)]
    upstairs = [(points, rigid(z=11.7) @ pose) for points, pose in floor[::-1]]
    return [(n * 10**8, *scan) for n, scan in enumerate(floor + ride + upstairs)]


def parked_in_traffic():
    run, rng = scenarios.drive(step=0.5), np.random.default_rng(0)
    poses = [*run.poses[:20], *[run.poses[20]] * 60, *run.poses[20:40]]
    lorries = [[Box((n - 40, 2.5, 1.8), (12, 2.5, 3.6))] for n in range(100)]
    return [
        (
            n * 10**8,
            run.scene.scan(pose, SPINNING, rng, lorry),
            pose @ rigid(*rng.normal(0, 0.01, 6)),
        )
        for n, (pose, lorry) in enumerate(zip(poses, lorries, strict=True))
    ]


def with_gap(scans, keeps_time=True):
    kept = scans[: len(scans) // 3] + scans[2 * len(scans) // 3 :]
    return kept if keeps_time else [(n * 10**8, *scan[1:]) for n, scan in enumerate(kept)]


def turning_drive(step, sensor):
    run = scenarios.drive(step=step)
    return list(replace(run, poses=run.poses[int(60 / step) :][:70], sensor=sensor).scans())


SOUND = {
    "sparse keyframes": lambda: turning_drive(9.0, SPINNING),
    "a narrow view": lambda: turning_drive(1.0, NARROW),
    "narrow keyframes": lambda: turning_drive(5.0, NARROW),
    "a corridor": lambda: scans_of(corridor(), straight(0.3, 80)),
    "keyframes of a corridor": lambda: scans_of(corridor(), straight(5.0, 40)),
    "a gap in a corridor": lambda: with_gap(scans_of(corridor(), straight(0.5, 120))),
    "an open field": lambda: scans_of(field(), straight(1.0, 60)),
    "a gap in a field": lambda: with_gap(scans_of(field(), straight(1.0, 90)), keeps_time=False),
    "an orchard": lambda: scans_of(orchard(), straight(2.7, 60)),
    "a gap in an orchard": lambda: with_gap(scans_of(orchard(), straight(1.0, 96))),
    "a lift": lift,
    "a parked robot": parked_in_traffic,
    "a gap": lambda: with_gap(close_drive()),
    "a gap with no times": lambda: with_gap(close_drive(), keeps_time=False),
}
