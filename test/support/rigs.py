"""A robot with two LiDARs that scan at the same instants."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

from optmap_ros.lab.simulation import scenarios
from optmap_ros.lab.simulation.sensors import Sensor
from support.faults import rigid

FRONT, REAR = rigid(0.5, 0, 0.2), rigid(-0.5, 0, 0.4, yaw=180)


class Rig(NamedTuple):
    front: list
    rear: list
    steps: list  # The stamp, each sensor's points and the body's pose.


@cache
def two_sensors():
    run = replace(scenarios.drive(step=0.7), sensor=Sensor(24, 160, (-22, 18), 200))
    bodies = run.poses[128:158]
    front, rear = (list(replace(run, poses=bodies @ mount).scans()) for mount in (FRONT, REAR))
    steps = [(a[0], a[1], b[1], body) for a, b, body in zip(front, rear, bodies, strict=True)]
    return Rig(front, rear, steps)
