"""A sensor that circles at 2 m/s and 60 degrees a second, and its raw or deskewed sweeps."""

import array
from functools import cache

import numpy as np
from sensor_msgs.msg import PointCloud2, PointField

from optmap_ros.core.geometry import invert, pose_from_euler, transform
from optmap_ros.core.stamps import SECOND
from optmap_ros.lab.simulation import scenarios, worlds
from optmap_ros.lab.simulation.sensors import Sensor
from support.ros import header

RATE = np.radians(60)
# The field, its type, the sweep's start from the stamp, and the value from a stamp and an offset.
DRIVERS = {
    "velodyne": ("time", "f4", -0.1, lambda stamp, offset: offset),
    "velodyne, stamped first": ("time", "f4", 0.0, lambda stamp, offset: offset),
    "ouster": ("t", "u4", 0.0, lambda stamp, offset: offset * 1e9),
    "hesai": ("timestamp", "f8", 0.0, lambda stamp, offset: stamp / 1e9 + offset),
    "robosense, stamped last": (
        "timestamp",
        "f8",
        -0.1,
        lambda stamp, offset: stamp / 1e9 + offset,
    ),
    "signed nanoseconds": ("t", "i8", 0.0, lambda stamp, offset: offset * 1e9),
    "nanoseconds since 1970": ("time", "u8", 0.0, lambda stamp, offset: stamp + offset * 1e9),
    "livox": ("timestamp", "f8", 0.0, lambda stamp, offset: stamp + offset * 1e9),
}


def circling(stamps, weave=0.0):
    turned = RATE * (np.asarray(stamps) - scenarios.START) / SECOND
    zero = np.zeros_like(turned)
    place = np.stack([2 / RATE * np.sin(turned), 2 / RATE * (1 - np.cos(turned)), zero + 1.2], -1)
    return pose_from_euler(place, np.stack([zero, zero, turned + weave * np.sin(3 * turned)], -1))


@cache
def true_scans(count=30, weave=0.0):
    stamps = scenarios.START + scenarios.PERIOD * np.arange(count)
    hall = worlds.hall(
        circling(stamps[0] + np.arange(60) * SECOND // 10)[:, :2, 3], np.random.default_rng(3)
    )
    return list(scenarios.Run(hall, circling(stamps, weave), Sensor(32, 300, noise=0.005)).scans())


def pose_stamps(count=30):
    """At 100 Hz, and never at a cloud's stamp."""
    return (scenarios.START + np.arange(-15, 10 * count + 30) * SECOND // 100 + 3_000_000).tolist()


def sweep(scan, start=0.0, is_raw=True, weave=0.0):
    """The points as measured, and each one's seconds from the stamp."""
    stamp, points, pose = scan
    offsets = start + 0.1 * (np.arctan2(points[:, 1], points[:, 0]) / (2 * np.pi) + 0.5)
    if not is_raw:
        return points, offsets
    back = invert(circling(stamp + (offsets * SECOND).astype(np.int64), weave))
    moved = np.einsum("nij,nj->ni", back[:, :3, :3], transform(pose, points)) + back[:, :3, 3]
    return np.c_[moved, points[:, 3]].astype("f4"), offsets


def sweep_message(scan, driver, is_raw=True, weave=0.0):
    name, kind, start, value = DRIVERS[driver]
    points, offsets = sweep(scan, start, is_raw, weave)
    records = np.zeros(len(points), [("xyzi", "4f4"), (name, kind)])
    records["xyzi"], records[name] = points, value(scan[0], offsets.astype("f8"))
    layout = [
        *((axis, 7) for axis in ("x", "y", "z", "intensity")),
        (name, {"u4": 6, "f4": 7, "f8": 8, "i8": 9, "u8": 10}[kind]),
    ]
    message = PointCloud2(header=header(scan[0], "lidar"), height=1, width=len(points))
    message.fields = [
        PointField(name=n, offset=4 * i, datatype=t, count=1) for i, (n, t) in enumerate(layout)
    ]
    message.point_step, message.row_step = records.itemsize, records.nbytes
    message.data = array.array("B", records.tobytes())
    return message


def share_within_3_cm(result, scans):
    """Of the stored points, each against its own true place."""
    truth = {stamp: transform(pose, points) for stamp, points, pose in scans}
    parts = zip(result.stamps_ns.tolist(), result.poses, result.scans(), strict=True)
    errors = [
        np.linalg.norm(transform(pose, points) - truth[stamp], axis=1)
        for stamp, pose, points in parts
    ]
    return np.mean(np.concatenate(errors) < 0.03)
