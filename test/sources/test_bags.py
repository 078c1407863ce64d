import numpy as np
import pytest

from optmap_ros import OptMapError, distill, info, ingest
from optmap_ros.core.geometry import invert, pose_from_euler, transform
from support.bags import new_bag
from support.runs import map_error, tum_lines

MOUNT = pose_from_euler([0.3, 0, 0.8], [0.1, -0.2, 1.5])


@pytest.fixture
def few(scans):
    return scans[:6]


def check(bag, scans, tmp_path, **options):
    assert ingest(bag, tmp_path / "store", **options).stored == len(scans)
    result = distill(tmp_path / "store", 99)
    assert result.stamps_ns.tolist() == [scan[0] for scan in scans]
    assert map_error(result.points, scans) < 0.003
    return result


def write_plain(path, scans, storage="mcap", cloud_topics=("/points",), pose_topics=("/odom",)):
    with new_bag(path, storage) as bag:
        for stamp, points, pose in scans:
            for topic in cloud_topics:
                bag.cloud(topic, stamp, points)
            for topic in pose_topics:
                bag.odometry(topic, stamp, pose)
    return path


@pytest.mark.parametrize("storage", ["mcap", "sqlite3"])
@pytest.mark.parametrize("given", ["folder", "file", "folder without metadata"])
def test_ros2_bags(few, tmp_path, storage, given):
    bag = write_plain(tmp_path / "my bag", few, storage)
    if given != "folder":
        (bag / "metadata.yaml").unlink()
    assert check(next(bag.iterdir()) if given == "file" else bag, few, tmp_path).frame == "odom"


def test_ros1_bag(few, tmp_path):
    check(write_plain(tmp_path / "old.bag", few, "ros1"), few, tmp_path)


@pytest.mark.parametrize("storage", ["mcap", "ros1"])
@pytest.mark.parametrize("moving_part", ["odometry", "tf"])
def test_a_mounted_sensor_by_tf(few, tmp_path, storage, moving_part):
    with new_bag(tmp_path / "run.bag", storage) as bag:
        bag.transform("/tf_static", 1, MOUNT, "base", "lidar")
        for stamp, points, pose in few:
            bag.cloud("/points", stamp, points)
            write, topic = (
                (bag.transform, "/tf") if moving_part == "tf" else (bag.odometry, "/odom")
            )
            write(topic, stamp, pose @ invert(MOUNT), "odom", "base")
    check(tmp_path / "run.bag", few, tmp_path)


@pytest.mark.parametrize("storage", ["mcap", "ros1"])
def test_world_frame_clouds_and_a_loop_closing_path(few, tmp_path, storage):
    with new_bag(tmp_path / "run.bag", storage) as bag:
        for number, (stamp, points, pose) in enumerate(few):
            drifted = pose_from_euler([0, 0, 0], [0, 0, 0.002 * number]) @ pose
            bag.odometry("/lio_sam/mapping/odometry", stamp, drifted, "odom", "odom_mapping")
            world = np.column_stack([transform(drifted, points), points[:, 3]])
            bag.cloud("/lio_sam/mapping/cloud_registered_raw", stamp, world, "odom")
            bag.cloud("/lio_sam/mapping/cloud_registered", stamp, world[:9], "odom")
        bag.path("/lio_sam/mapping/path", few)
    check(tmp_path / "run.bag", few, tmp_path, preset="lio_sam")


def test_poses_from_a_file(few, tmp_path):
    bag = write_plain(tmp_path / "bag", few, pose_topics=())
    with pytest.raises(OptMapError, match="has no poses.*--poses"):
        ingest(bag, tmp_path / "store")
    (tmp_path / "poses.txt").write_text("\n".join(tum_lines(few)))
    check(bag, few, tmp_path, poses=tmp_path / "poses.txt")


def test_several_candidates_are_listed(few, tmp_path):
    bag = write_plain(tmp_path / "bag", few, "mcap", ("/front", "/rear"), ("/wheels", "/lio"))
    with pytest.raises(OptMapError, match="/front, /rear.*--cloud-topic.*repeated"):
        ingest(bag, tmp_path / "store")
    report = ingest(bag, tmp_path / "unstated", cloud_topic="/rear")
    assert "/lio were taken; the bag also offers --odometry-topic /wheels" in report.message
    check(bag, few, tmp_path, cloud_topic="rear", odometry_topic="/lio")


def test_a_bag_with_no_clouds_says_what_it_holds(few, tmp_path):
    with pytest.raises(OptMapError, match=r"no PointCloud2.*/odom \(nav_msgs/msg/Odometry, 6\)"):
        ingest(write_plain(tmp_path / "bag", few, cloud_topics=()), tmp_path / "store")
    assert not (tmp_path / "store").exists()


def test_two_clocks_and_two_parent_frames_are_named(few, tmp_path):
    with new_bag(tmp_path / "bag") as bag:
        for number, (stamp, points, pose) in enumerate(few):
            bag.cloud("/points", stamp, points)
            bag.odometry("/since_boot", stamp % 10**10 + 1, pose)
            bag.odometry("/mixed", stamp, pose, ("odom", "map")[number % 2])
    with pytest.raises(OptMapError, match="clouds are stamped 1700000000.000.*poses 0.000"):
        ingest(tmp_path / "bag", tmp_path / "store", odometry_topic="/since_boot")
    with pytest.raises(OptMapError, match="mixes the parent frames map, odom"):
        ingest(tmp_path / "bag", tmp_path / "store", odometry_topic="/mixed")
    assert info(tmp_path / "store").scans == 0


def test_a_damaged_bag_is_named(tmp_path):
    (tmp_path / "cut.mcap").write_bytes(b"\x89MCAP0\r\n and no more")
    with pytest.raises(OptMapError, match="cannot read the bag .*cut.mcap"):
        ingest(tmp_path / "cut.mcap", tmp_path / "store")
