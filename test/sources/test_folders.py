from dataclasses import replace

import numpy as np
import pytest
from pypcd4 import Encoding, PointCloud

from optmap_ros import Distiller, OptMapError, distill, info, ingest
from optmap_ros.core.geometry import invert, pose_from_euler
from optmap_ros.lab.simulation import scenarios
from optmap_ros.sources.folders.scan_files import read_scan
from support.runs import map_error, tum_lines, write_folder


def write_ply(path, points, encoding):
    names = "".join(f"property float {name}\n" for name in ("x", "y", "z", "scalar_intensity"))
    header = f"ply\nformat {encoding} 1.0\nelement vertex {len(points)}\n{names}end_header\n"
    with open(path, "wb") as stream:
        stream.write(header.encode())
        if encoding == "ascii":
            np.savetxt(stream, points, newline="\r\n")
        else:
            stream.write(points.astype(">f4" if "big" in encoding else "<f4").tobytes())


def write_scan(path, points, encoding):
    if path.suffix.lower() == ".pcd":
        PointCloud.from_xyzi_points(points).save(path, Encoding(encoding))
    else:
        write_ply(path, points, encoding)


FORMATS = [
    *(("pcd", encoding) for encoding in ("ascii", "binary", "binary_compressed")),
    *(("PLY", encoding) for encoding in ("ascii", "binary_little_endian", "binary_big_endian")),
]


@pytest.mark.parametrize(("suffix", "encoding"), FORMATS)
def test_scans_in_natural_order_among_strays(tmp_path, scans, suffix, encoding):
    folder = tmp_path / "données" / "Scans"
    folder.mkdir(parents=True)
    for number, (_, points, _) in enumerate(scans[:12]):
        write_scan(folder / f"scan_{number}.{suffix}", points[::9], encoding)
    for stray in ("notes.txt", "._scan_1.pcd", "GlobalMap.pcd", "Thumbs.db"):
        (folder / stray).write_text("stray")
    (tmp_path / "route.txt").write_text("\n".join(tum_lines(scans[:12])))
    assert ingest(folder.parent, tmp_path / "store", poses=tmp_path / "route.txt").stored == 12
    result = distill(tmp_path / "store", 12)
    assert map_error(result.points, scans[:12]) < 0.003
    assert (next(result.scans())[:, 3] == scans[0][1][::9, 3]).all()


@pytest.mark.parametrize(("suffix", "encoding"), FORMATS)
def test_a_file_that_is_cut_short_is_named(tmp_path, scans, suffix, encoding):
    path = tmp_path / f"cut.{suffix}"
    write_scan(path, scans[0][1], encoding)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(OptMapError, match="cannot read .*cut"):
        read_scan(path)


def test_a_pcd_with_padding_fields(tmp_path):
    header = "FIELDS x y z _ intensity _\nSIZE 4 4 4 1 4 1\nTYPE F F F U F U\nCOUNT 1 1 1 4 1 12\n"
    values = np.arange(16, dtype="<f4").reshape(2, 8)
    path = tmp_path / "padded.pcd"
    path.write_bytes(
        f"{header}WIDTH 0\nHEIGHT 0\nPOINTS 2\nDATA binary\n".encode() + values.tobytes()
    )
    assert (read_scan(path) == values[:, [0, 1, 2, 4]]).all()


def test_kitti_camera_poses_with_times_and_calibration(tmp_path, scans):
    folder = write_folder(tmp_path / "00", scans[:5])
    (folder / "scans").rename(folder / "velodyne")
    camera = pose_from_euler([0, -0.08, -0.27], [np.pi / 2, -np.pi / 2, 0])
    camera_poses = [(camera @ pose @ invert(camera))[:3].ravel() for _, _, pose in scans[:5]]
    np.savetxt(folder / "poses.txt", camera_poses)
    np.savetxt(folder / "times.txt", np.arange(5) * 0.5, "%e")
    (folder / "calib.txt").write_text(f"P0: 1 2 3\nTr: {' '.join(map(str, camera[:3].flat))}\n")
    ingest(folder, tmp_path / "store")
    result = distill(tmp_path / "store", 5)
    assert result.stamps == [0, 0.5, 1, 1.5, 2]
    assert map_error(result.points, scans[:5]) < 0.003


def test_different_counts_are_settled_by_times(tmp_path, scans):
    folder = write_folder(tmp_path / "run", scans[2:9])
    (folder / "poses.txt").write_text("\n".join(tum_lines(scans[2:9:2])))
    with pytest.raises(OptMapError, match="7 scans but 4 poses.*--times"):
        ingest(folder, tmp_path / "store")
    (tmp_path / "when.txt").write_text("\n".join(str(scan[0]) for scan in scans[2:9]))
    assert ingest(folder, tmp_path / "store", times=tmp_path / "when.txt").stored == 7
    assert map_error(distill(tmp_path / "store", 7).points, scans[2:9]) < 0.003


def test_an_unreadable_scan_is_reported_and_can_be_added_later(tmp_path, scans):
    folder = write_folder(tmp_path / "run", scans[:4])
    (folder / "scans/000002.bin").write_bytes(b"cut")
    assert "000002.bin" in ingest(folder, tmp_path / "store").unreadable[0]
    scans[2][1].tofile(folder / "scans/000002.bin")
    report = ingest(folder, tmp_path / "store")
    assert (report.stored, report.already_stored) == (1, 3)


def test_another_run_with_the_same_stamps_is_not_mixed_in(tmp_path, own_store, scans):
    other = [(scan[0], *later[1:]) for scan, later in zip(scans[:3], scans[50:], strict=False)]
    with pytest.raises(OptMapError, match="holds another run"):
        ingest(write_folder(tmp_path / "other", other), own_store)
    assert info(own_store).scans == len(scans)


def test_kiss_icp_computes_missing_poses(tmp_path):
    run = scenarios.drive(step=0.3)
    scans = list(replace(run, poses=run.poses[:40]).scans())
    folder = write_folder(tmp_path / "run", scans)
    (folder / "poses.txt").unlink()
    with pytest.raises(OptMapError, match="--odometry kiss-icp"):
        ingest(folder, tmp_path / "store")
    ingest(folder, tmp_path / "store", odometry="kiss-icp")
    found = (scans[0][2] @ Distiller(tmp_path / "store").catalog.poses)[:, :3, 3]
    assert np.linalg.norm(found - run.poses[:40, :3, 3], axis=1).max() < 0.3
