import numpy as np
import pytest
from nav_msgs.msg import Odometry
from rclpy.serialization import serialize_message
from sensor_msgs.msg import LaserScan

from optmap_ros import RejectedScanError, distill, ingest
from optmap_ros.sources.laser_scan import laser_sweep
from support.bags import new_bag
from support.flat_room import RAYS, STAMPS, off_the_walls, pose_at, ranges_at
from support.ros import BEST_EFFORT, header, odometry

REACH = 12.0


def ingested(folder, storage="mcap", period=0.0, **options):
    with new_bag(path := folder / ("run.bag" if storage == "ros1" else "run"), storage) as bag:
        for stamp in range(STAMPS[0] - 10**8, STAMPS[-1] + 3 * 10**8, 2 * 10**7):
            bag.odometry("/odom", stamp, pose_at(stamp))
        for stamp in STAMPS:
            ranges = np.minimum(ranges_at(stamp, period), REACH)
            bag.laser_scan("/scan", stamp, ranges, REACH, period)
    report = ingest(path, folder / "store", **options)
    assert (report.stored, report.warnings) == (len(STAMPS), [])
    return distill(report.store, 99).points


@pytest.mark.parametrize("storage", ["mcap", "sqlite3", "ros1"])
def test_a_bag_of_laser_scans_gives_the_walls(tmp_path, storage):
    points = ingested(tmp_path, storage)
    assert len(points) == sum((ranges_at(stamp) < REACH).sum() for stamp in STAMPS)
    assert off_the_walls(points).max() < 0.003 and np.allclose(points[:, 2:], [0.2, 47], atol=0.002)


@pytest.mark.parametrize("deskew", ["auto", "on"])
def test_the_motion_during_a_turn_of_the_scanner_is_undone(tmp_path, deskew):
    assert off_the_walls(ingested(tmp_path, period=0.1, deskew=deskew)).max() < 0.01


def test_a_3d_cloud_goes_before_a_laser_scan(tmp_path, scans):
    with new_bag(tmp_path / "bag") as bag:
        for stamp, points, pose in scans[:2]:
            bag.odometry("/odom", stamp, pose)
            bag.laser_scan("/scan", stamp, np.ones(9), REACH)
            bag.livox("/livox", stamp, points[:99], np.zeros(99))
    assert len(distill(ingest(tmp_path / "bag", tmp_path / "store").store, 9).points) == 198


def test_what_is_no_return_and_what_is_malformed():
    ranges = [np.nan, np.inf, -np.inf, 0.0, 0.05, 2.0, 9.0, 10.0]
    scan = LaserScan(angle_min=1.0, angle_increment=-0.2, ranges=ranges, intensities=[1.0])
    assert len(laser_sweep(serialize_message(scan)).points) == 4  # No limits are given.
    scan.range_min, scan.range_max = 0.1, 9.0
    assert laser_sweep(serialize_message(scan)).points == pytest.approx(
        np.array([[2, 0, 0, 0]]), abs=1e-6
    )
    for bad in (LaserScan(ranges=[1.0]), LaserScan(angle_increment=0.1)):
        with pytest.raises(RejectedScanError):
            laser_sweep(serialize_message(bad))
    with pytest.raises(RejectedScanError, match="ends early"):
        laser_sweep(serialize_message(scan)[:60])


def test_the_recorder_takes_laser_scans(ros, tmp_path):
    recorder = ros.start("recorder", store=tmp_path / "store", cloud_topic="/scan")
    scans = ros.publisher(LaserScan, "/scan", BEST_EFFORT)
    poses = ros.publisher(Odometry, "/optmap/odometry")
    recorder.wait_for_log("recording")
    for stamp in STAMPS[:20]:
        layout = {"angle_min": -np.pi, "angle_increment": 2 * np.pi / RAYS, "range_max": REACH}
        poses.publish(odometry(stamp, pose_at(stamp)))
        ranges = ranges_at(stamp).tolist()
        scans.publish(LaserScan(header=header(stamp, "lidar"), ranges=ranges, **layout))
    recorder.wait_for_counts(stored=20)
    assert off_the_walls(distill(tmp_path / "store", 99).points).max() < 0.003
