"""The recorder with `gnss_topic`, over DDS."""

from contextlib import closing

import numpy as np
import pytest
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import NavSatFix, NavSatStatus

from optmap_ros import info, optimize
from optmap_ros.core.geometry import pose_from_euler
from support.cleaning import poses_of
from support.gnss import fixes_of, store_errors
from support.ros import Ros, header
from support.runs import close_drive

pytestmark = pytest.mark.slow
ANTENNA = (-0.8, 0.3, 0.6)


@pytest.mark.parametrize("optimizes", [pytest.param(False, marks=pytest.mark.long), True])
def test_fixes_are_kept_and_place_the_map(tmp_path, optimizes):
    scans, store = close_drive()[:70], tmp_path / "store"
    fixes = fixes_of([scan[0] for scan in scans], poses_of(scans), antenna=ANTENNA).rows()
    with closing(Ros(tmp_path)) as ros:
        node = ros.start("recorder", store=store, gnss_topic="/fix", optimize=optimizes)
        ros.fix(pose_from_euler(ANTENNA, [0, 0, 0]), "lidar", "gps")
        source = ros.odometry_node()
        receiver = ros.publisher(NavSatFix, "/fix", qos_profile_sensor_data)
        node.wait_for_log("recording")
        for n, (scan, fix) in enumerate(zip(scans, fixes, strict=True)):
            message = NavSatFix(header=header(fix.stamp, "gps"), longitude=fix.longitude)
            message.latitude, message.altitude = fix.latitude, fix.altitude if n % 7 else np.nan
            message.status = NavSatStatus(status=2 if n >= 5 else -1)
            receiver.publish(message)
            source.play([scan], 0.03)
        node.wait_for_counts(stored=70)
        if optimizes:
            node.wait_for(lambda: "° S" in node.status["georeference"])
        node.stop()
    assert 55 < info(store).fixes <= 65 and bool(info(store).georeference) == optimizes
    assert info(store).frame == ("map" if optimizes else "odom")
    if not optimizes:
        optimize(store)
    assert store_errors(store, poses_of(scans)).max() < 0.2
