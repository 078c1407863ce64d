import copy

import numpy as np
import pytest
from rclpy.serialization import serialize_message

from optmap_ros import distill, ingest
from optmap_ros.core.geometry import invert, transform
from optmap_ros.core.sampling import downsample
from optmap_ros.core.stamps import SECOND
from optmap_ros.matching.registration import register
from optmap_ros.matching.submap import Submap
from support.bags import new_bag
from support.faults import rigid
from support.runs import world_points
from support.sweeps import (
    DRIVERS,
    circling,
    pose_stamps,
    share_within_3_cm,
    sweep_message,
    true_scans,
)

MOUNT = rigid(0.3, 0, 0.5, 0, 10, 120)


def ingested(
    folder, driver="ouster", is_raw=True, poses=None, weave=0.0, alter=lambda m: m, **options
):
    with new_bag(folder / "bag") as bag:
        bag.transform("/tf_static", 1, MOUNT, "base_link", "lidar")
        for scan in true_scans(30, weave):
            message = serialize_message(alter(sweep_message(scan, driver, is_raw, weave)))
            bag.serialised("/points", "sensor_msgs/msg/PointCloud2", scan[0], message)
        for stamp, pose in poses or zip(pose_stamps(), circling(pose_stamps()), strict=True):
            bag.odometry("/odom", stamp, pose @ invert(MOUNT), child="base_link")
    report = ingest(folder / "bag", folder / "store", **options)
    assert report.stored == 30 and not report.warnings
    return distill(folder / "store", 99)


@pytest.mark.parametrize("driver", DRIVERS)
def test_raw_sweeps_are_deskewed(tmp_path, driver):
    assert share_within_3_cm(ingested(tmp_path, driver), true_scans()) > 0.99


def test_each_point_keeps_its_label_while_it_is_deskewed(tmp_path):
    def labelled(message):
        (intensity,) = (field for field in message.fields if field.name == "intensity")
        message.fields.append(copy.copy(intensity))
        message.fields[-1].name = "label"
        return message

    result = ingested(tmp_path, alter=labelled)
    assert share_within_3_cm(result, true_scans()) > 0.99 and result.points[:, 3].std() > 10
    assert np.array_equal(result.fields["label"], result.points[:, 3])


@pytest.mark.parametrize("driver", ["ouster", "velodyne"])
def test_nothing_is_deskewed_twice(tmp_path, driver):
    assert share_within_3_cm(ingested(tmp_path, driver, is_raw=False), true_scans()) == 1


@pytest.mark.parametrize(("is_raw", "deskew"), [(True, "off"), (False, "on")])
def test_the_user_has_the_last_word(tmp_path, is_raw, deskew):
    with new_bag(tmp_path / "bag") as bag:
        for scan in true_scans()[:3]:
            message = serialize_message(sweep_message(scan, "ouster", is_raw))
            bag.serialised("/points", "sensor_msgs/msg/PointCloud2", scan[0], message)
        for stamp in pose_stamps(3):
            bag.odometry("/odom", stamp, circling(stamp))
    ingest(tmp_path / "bag", tmp_path / "store", deskew=deskew)
    assert share_within_3_cm(distill(tmp_path / "store", 3), true_scans()) < 0.2


def test_one_pose_a_scan_is_enough(tmp_path):
    poses = [(stamp, pose) for stamp, _, pose in true_scans()]
    assert share_within_3_cm(ingested(tmp_path, poses=poses), true_scans()) > 0.99


def test_a_pose_of_the_sweeps_end_under_the_stamp_of_its_start(tmp_path):
    poses = [(stamp, circling(stamp + SECOND // 10, 0.15)) for stamp, _, _ in true_scans()]
    result = ingested(tmp_path, poses=poses, weave=0.15)
    assert share_within_3_cm(result, true_scans(30, 0.15)) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("is_raw", [True, False])
def test_kiss_icp_deskews_too(tmp_path, is_raw):
    from scipy.spatial import cKDTree

    result, truth = (
        ingested(tmp_path, is_raw=is_raw, odometry="kiss-icp"),
        world_points(true_scans()),
    )
    surfaces, submap = cKDTree(truth), Submap(downsample(truth, len(truth)))
    for (_, _, pose), points in list(zip(true_scans(), result.scans(), strict=True))[5::8]:
        # The shape of each scan, whatever its drift.
        fitted = register(downsample(points, 3000), submap, pose).pose
        assert np.percentile(surfaces.query(transform(fitted, points))[0], 90) < 0.06
