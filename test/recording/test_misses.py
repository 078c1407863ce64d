"""A simulator's rays that met nothing are dropped, and real surfaces at one range are not."""

import numpy as np
import pytest

from optmap_ros import IngestSettings
from optmap_ros.recording.filtering import Filters
from optmap_ros.recording.scan import Scan
from optmap_ros.sources.poses.kiss_odometry import KissOdometry
from support.flat_room import RAYS, STAMPS, ranges_at
from support.runs import close_drive

RINGS = np.arange(-15, 16, 2)


def rays_of(elevations, count=RAYS):
    turn, lift = np.meshgrid(np.linspace(-np.pi, np.pi, count, False), np.radians(elevations))
    rays = [np.cos(lift) * np.cos(turn), np.cos(lift) * np.sin(turn), np.sin(lift), 0 * turn]
    return np.stack(rays, -1).reshape(-1, 4)


def kept(rays, *scans):
    """The ranges that are left of each scan, and what was said."""
    filters, left = Filters(IngestSettings(), (said := []).append), []
    for ranges in scans:
        points = np.float32(rays[np.isfinite(ranges)] * ranges[np.isfinite(ranges), None])
        scan = filters.trim(Scan(0, points, np.eye(4), np.eye(4)))
        left.append(np.linalg.norm(scan.points[:, :3], axis=1))
    return left, said


def to_the_ground(rays, height):
    return np.where(rays[:, 2] < 0, -height / rays[:, 2], np.inf)


@pytest.mark.parametrize("reach", [10, 30, 130])
@pytest.mark.parametrize("noise", [0, 0.01, 0.04])
@pytest.mark.parametrize("is_clipped", [False, True])
def test_misses_go_and_the_ground_stays(reach, noise, is_clipped):
    rays, random = rays_of(RINGS), np.random.default_rng(0)
    true = to_the_ground(rays, 0.7)
    ranges = np.minimum(true, reach) + random.normal(0, noise, len(rays))
    ranges = np.minimum(ranges, reach) if is_clipped else ranges
    with_few = np.where((true > reach) & (random.random(len(rays)) > 0.001), 3.0, ranges)
    (first, second), said = kept(rays, ranges, with_few)
    assert len(first) == (true < reach).sum() and second.max() < 0.9 * reach
    assert "maximum range" in said[0]


def test_misses_do_not_hold_kiss_icp_still():
    sky, poses = 60 * rays_of(np.arange(1, 40, 2), 300), []
    for extra in (sky[:0], sky):
        odometry = KissOdometry()
        for _, points, _ in close_drive()[:6]:
            near = points[np.linalg.norm(points[:, :3], axis=1) < 50]
            pose = odometry.register(np.vstack([near, extra], dtype=np.float32))
        poses.append(pose)
    assert np.allclose(*poses)


def test_the_misses_of_a_2d_scanner_go():
    ranges = ranges_at(STAMPS[0])
    (left,), _ = kept(rays_of([0]), np.minimum(ranges, 9))
    assert len(left) == pytest.approx((ranges < 9).sum(), abs=1)


@pytest.mark.parametrize("noise", [0, 0.02])
def test_the_last_ring_on_a_plain_and_a_far_wall_stay(noise):
    rays, random = rays_of(RINGS), np.random.default_rng(0)
    plain = to_the_ground(rays, 1.0)
    wall = np.where(rays[:, 0] > 0.985, 80 / rays[:, 0], np.inf)
    for ranges in (plain, np.minimum(plain, wall), np.minimum(plain, wall / 2)):
        (left,), said = kept(rays, ranges + random.normal(0, noise, len(rays)))
        assert len(left) == np.isfinite(ranges).sum() and not said


def test_a_dome_stays_once_the_sensor_has_been_off_its_centre():
    rays = rays_of(RINGS)
    centred = np.minimum(to_the_ground(rays, 0.7), 10)
    aside = np.minimum(to_the_ground(rays, 0.7), 10 + rays[:, 0])
    left, _ = kept(rays, centred, aside, centred)
    assert [len(ranges) for ranges in left[1:]] == [len(rays)] * 2
