"""Runs as SLAM tools and data sets save them. Each writer returns the folders a user may name."""

from datetime import datetime, timezone

import laspy
import numpy as np
from scipy.spatial.transform import Rotation

from optmap_ros.core.geometry import invert, pose_from_euler, pose_to_vector, transform
from support.runs import tum_lines

WRITERS = {}


def writer(function):
    WRITERS[function.__name__] = function
    return function


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    text = "".join(f"{line}\n" for line in content) if isinstance(content, list) else content
    path.write_bytes(text.encode() if isinstance(text, str) else text)
    return path


def row(*values, between=" "):
    return between.join(f"{value:.12g}" for part in values for value in np.ravel(part))


def seconds(stamp):
    return f"{stamp // 10**9}.{stamp % 10**9:09d}"


def w_first(pose):
    return pose_to_vector(pose)[[0, 1, 2, 6, 3, 4, 5]]


def angles(turn):
    return Rotation.from_matrix(turn[:3, :3]).as_euler("xyz")


def packed(kinds, *columns):
    records = np.zeros(len(columns[0]), ",".join(kinds.split()))
    for name, column in zip(records.dtype.names, columns, strict=True):
        records[name] = column
    return records.tobytes()


def pcd(points, names="x y z intensity", viewpoint="0 0 0 1 0 0 0"):
    count = points.shape[1]
    return (
        f"FIELDS {names}\nSIZE{f' {points.itemsize}' * count}\nTYPE{' F' * count}\n"
        f"VIEWPOINT {viewpoint}\nPOINTS {len(points)}\nDATA binary\n"
    ).encode() + points.tobytes()


def write_las(path, points):
    las = laspy.create(point_format=1)
    las.header.scales, las.header.offsets = [0.001] * 3, points[0, :3].round().astype(float)
    las.x, las.y, las.z = points[:, :3].T.astype(float)
    las.intensity = points[:, 3].astype(np.uint16)
    las.write(path)


def write_pcds(folder, name, scans, first=0):
    for number, (_, points, _) in enumerate(scans, first):
        write(folder / name.format(number), pcd(points))


def in_world(points, pose):
    return np.column_stack([transform(pose, points), points[:, 3]])


def sweep(points):
    return np.linspace(0, 0.1, len(points))


BIN_LAYOUTS = {
    "3 float32": lambda p: p[:, :3].tobytes(),
    "5 float32": lambda p: packed("f4 " * 5, *p.T, np.arange(len(p)) % 16),
    "6 float32": lambda p: packed("f4 " * 6, *p.T, np.arange(len(p)) % 16, sweep(p) - 0.05),
    "8 float32": lambda p: packed("f4 " * 8, *p.T[:3], 1, p[:, 3], 0, 0, 0),
    "3 float64": lambda p: p[:, :3].astype("f8").tobytes(),
    "4 float64": lambda p: p.astype("f8").tobytes(),
    "NCLT": lambda p: packed("u2 u2 u2 u1 u1", *((p.T[:3] + 100) / 0.005).round(), p[:, 3], 7),
    "Ouster": lambda p: packed("f4 f4 f4 f4 u4 u2 u2 u2", *p.T, sweep(p) * 1e9, 9, 3, 300),
    "Velodyne": lambda p: packed("f4 f4 f4 f4 u2 f4", *p.T, 3, sweep(p)),
    "Avia": lambda p: packed("f4 f4 f4 u1 u1 u1 u4", *p.T, 16, 3, sweep(p) * 1e9),
    "'s Aeva": lambda p: packed("f4 f4 f4 f4 f4 i4 u1 f4", *p.T, 2, sweep(p) * 1e9, 3, p[:, 3]),
    "early Aeva": lambda p: packed("f4 f4 f4 f4 f4 i4 u1", *p.T, 2, sweep(p) * 1e9, 3),
}


@writer
def sc_pgo(root, scans):
    write_pcds(root / "Scans", "{:06d}.pcd", scans)
    write(root / "times.txt", [seconds(stamp) for stamp, _, _ in scans])
    write(root / "optimized_poses.txt", [row(pose[:3]) for _, _, pose in scans])
    write(root / "odom_poses.txt", [row(np.eye(3, 4))] * len(scans))
    return root, root / "Scans"


@writer
def glim(root, scans):
    for number, (stamp, points, pose) in enumerate(scans):
        frames = [f"frame_{n}\nstamp: {seconds(stamp + (n - 1) * 10**7)}" for n in range(3)]
        folder = root / f"{number:06d}"
        write(folder / "data.txt", [f"id: {number}", "T_world_origin: ", *map(row, pose), *frames])
        write(folder / "points_compact.bin", points[:, :3].tobytes())
        write(folder / "intensities_compact.bin", points[:, 3].tobytes())
    write(root / "map.pcd", pcd(scans[0][1]))
    return (root,)


@writer
def hdl_graph_slam(root, scans):
    write_pcds(root, "{:06d}/cloud.pcd", scans)
    for number, (stamp, _, pose) in enumerate(scans):
        lines = ["stamp {} {}".format(*divmod(stamp, 10**9)), "estimate", *map(row, pose)]
        write(root / f"{number:06d}/data", [*lines, "odom", *map(row, np.eye(4)), f"id {number}"])
    return (root,)


@writer
def balm(root, scans):
    write_pcds(root, "full{}.pcd", scans)
    lines = []
    for stamp, _, pose in scans:
        lines += [*(row(line, between=",") + "," for line in pose[:3]), f"0,0,0,{seconds(stamp)},"]
    write(root / "alidarPose.csv", lines)
    return (root,)


@writer
def voxel_slam(root, scans):
    write_pcds(root, "{}.pcd", scans)
    write(root / "alidarState.txt", [line + " 0.25" * 18 for line in tum_lines(scans)])
    return (root,)


@writer
def fastlio2_ros2(root, scans):
    write_pcds(root / "patches", "{}.pcd", scans)
    write(root / "map.pcd", pcd(scans[0][1]))
    lines = [f"{n}.pcd {row(w_first(pose))}" for n, (_, _, pose) in enumerate(scans)]
    write(root / "poses.txt", lines[::-1])
    return root, root / "patches"


@writer
def hba(root, scans):
    write_pcds(root / "pcd", "{:05d}.pcd", scans, first=1)
    write(root / "pose.json", "\n".join(row(w_first(pose)) for _, _, pose in scans))
    return root, root / "pcd"


@writer
def lio_sam_with_keyframes(root, scans):
    write_pcds(root / "surface_frames", "{}.pcd", scans)
    poses = np.array([[*pose[:3, 3], *angles(pose), stamp / 1e9] for stamp, _, pose in scans])
    write(root / "transformations.pcd", pcd(poses, "x y z roll pitch yaw time"))
    write(root / "GlobalMap.pcd", pcd(scans[0][1]))
    return (root,)


@writer
def kiss_icp(root, scans):
    write_pcds(root / "garden", "{}.pcd", scans, first=1)
    (root / "results/latest").mkdir(parents=True)
    np.save(root / "results/latest/garden_poses.npy", [pose for _, _, pose in scans])
    return root, root / "garden"


@writer
def viewpoints(root, scans):
    for number, (_, points, pose) in enumerate(scans):
        write(root / f"{number}.pcd", pcd(points, viewpoint=row(w_first(pose))))
    return (root,)


@writer
def kitti(root, scans):
    for number, (_, points, _) in enumerate(scans):
        write(root / f"sequences/07/velodyne/{number:06d}.bin", points.tobytes())
    write(root / "poses/07.txt", [row(pose[:3]) for _, _, pose in scans])
    return root, root / "sequences/07", root / "sequences/07/velodyne"


@writer
def kitti_360(root, scans):
    drive, mount = "2013_05_28_drive_0003_sync", pose_from_euler([0.8, 0.3, -0.8], [np.pi, 0, 0])
    camera = pose_from_euler([0.8, 0.3, -0.2], [-1.6, 0, -1.5])
    folder = root / f"data_3d_raw/{drive}/velodyne_points"
    for number, (_, points, _) in enumerate(scans):
        write(folder / f"data/{number:010d}.bin", points.tobytes())
    days = [(datetime.fromtimestamp(s // 10**9, timezone.utc), s % 10**9) for s, _, _ in scans]
    write(folder / "timestamps.txt", [f"{day:%Y-%m-%d %H:%M:%S}.{ns:09d}" for day, ns in days])
    lines = [f"{n} {row((pose @ invert(mount))[:3])}" for n, (_, _, pose) in enumerate(scans)]
    write(root / f"data_poses/{drive}/poses.txt", lines)
    write(root / "calibration/calib_cam_to_velo.txt", [row(camera[:3])])
    write(root / "calibration/calib_cam_to_pose.txt", [f"image_00: {row((mount @ camera)[:3])}"])
    return root, folder.parent, folder, folder / "data"


@writer
def boreas(root, scans):
    lines = ["GPSTime,easting,northing,altitude,vel_east,vel_north,vel_up,roll,pitch,heading,"]
    lines[0] += "angvel_z,angvel_y,angvel_x"
    for stamp, points, pose in scans:
        write(root / f"lidar/{stamp // 1000}.bin", BIN_LAYOUTS["6 float32"](points))
        values = row(pose[:3, 3], [1, 2, 3], angles(pose.T), [0, 0, 0], between=",")
        lines.append(f"{stamp // 1000},{values}")
    write(root / "applanix/lidar_poses.csv", lines)
    return root, root / "lidar"


@writer
def helipr(root, scans):
    for sensor in ("Ouster", "Avia"):
        for stamp, points, _ in scans:
            write(root / f"LiDAR/{sensor}/{stamp}.bin", BIN_LAYOUTS[sensor](points))
        lines = [f"{stamp} {row(pose_to_vector(pose))}" for stamp, _, pose in scans]
        write(root / f"LiDAR_GT/{sensor}_gt.txt", lines)
    return root, root / "LiDAR", root / "LiDAR/Avia"


@writer
def nclt(root, scans):
    lines = [f"{scans[0][0] // 1000 - 10**4}{',nan' * 6}"]
    for stamp, points, pose in scans:
        write(root / f"2012-01-08/velodyne_sync/{stamp // 1000}.bin", BIN_LAYOUTS["NCLT"](points))
        lines.append(f"{stamp // 1000},{row(pose[:3, 3], angles(pose), between=',')}")
    write(root / "ground_truth/groundtruth_2012-01-08.csv", lines)
    return root, root / "2012-01-08", root / "2012-01-08/velodyne_sync"
