"""Loading, filtering, describing and storing dense scans."""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
import open3d

from benchmarks.inputs import dense_drive, kept, real_run
from benchmarks.report import duration, print_table, seconds, side_by_side
from optmap_ros import Distiller, info
from optmap_ros.core.arrays import Array
from optmap_ros.core.voxel_grid import voxel_filter
from optmap_ros.descriptor.describer import Describer
from optmap_ros.distillation.assembly import Assembler
from optmap_ros.outputs.cloud_files import write_cloud
from optmap_ros.store.catalog import Catalog

_ORIGIN = np.zeros(3)


def _loading(catalog: Catalog, k: int) -> list[str]:
    def write_files(folder: Path) -> None:
        for row in range(len(catalog)):
            write_cloud(folder / f"{row}.pcd", catalog.points(row), _ORIGIN)

    folder, rows = kept("dense_drive_files", write_files), np.arange(k) * len(catalog) // k

    def with_open3d() -> Array:
        # The legacy reader is the faster of Open3D's two.
        clouds = (open3d.io.read_point_cloud(str(folder / f"{row}.pcd")) for row in rows)
        moved = [c.transform(catalog.poses[row]) for c, row in zip(clouds, rows, strict=True)]
        return np.concatenate([np.asarray(cloud.points) for cloud in moved])

    assembler = Assembler(catalog, _ORIGIN)
    output = assembler.assemble(rows)
    assert np.abs(output[:, :3] - with_open3d()).max() < 1e-3
    rivals = (lambda: assembler.assemble(rows), with_open3d, output.copy)
    ours, theirs, copy = side_by_side(*rivals, rounds=3)
    return [
        f"Load {k} scans, {len(output) / 1e6:.0f} M points",
        f"{duration(ours)} ({ours / copy:.1f}× a plain copy)",
        duration(theirs),
        f"{theirs / ours:.1f}×",
    ]


def _from_the_disk(work: Callable[[], object], folder: Path) -> float:
    times = []
    for _ in range(3):
        for file in folder.iterdir():
            with open(file, "rb") as stream:
                os.fsync(stream.fileno())
                os.posix_fadvise(stream.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        times.append(seconds(work))
    return sorted(times)[1]


def _against_raw_files(catalog: Catalog) -> None:
    def write_files(folder: Path) -> None:
        for row in range(len(catalog)):
            catalog.points(row).tofile(folder / f"{row}.bin")

    folder, rows = kept("dense_drive_raw", write_files), np.arange(100) * len(catalog) // 100

    def with_numpy() -> Array:
        scans = [np.fromfile(folder / f"{row}.bin", np.float32).reshape(-1, 4) for row in rows]
        for scan, pose in zip(scans, catalog.poses[rows].astype(np.float32), strict=True):
            scan[:, :3] = scan[:, :3] @ pose[:3, :3].T + pose[:3, 3]
        return np.concatenate(scans)

    def from_the_store() -> Array:
        return Assembler(catalog, _ORIGIN).assemble(rows)

    times = {
        "The page cache": side_by_side(from_the_store, with_numpy, rounds=9, rest=0.3),
        "The disk": [
            _from_the_disk(from_the_store, dense_drive() / "points"),
            _from_the_disk(with_numpy, folder),
        ],
    }
    print_table(
        "Loading 100 scans",
        ["From", "OptMap", "NumPy on raw files", "Faster by"],
        ([name, *map(duration, pair), f"{pair[1] / pair[0]:.1f}×"] for name, pair in times.items()),
    )


def _filtering(points: Array, size: float) -> list[str]:
    cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(points[:, :3].astype("f8")))
    ours, theirs = side_by_side(
        lambda: voxel_filter(points, size), lambda: cloud.voxel_down_sample(size), rounds=3
    )
    what = f"Voxel filter, {len(points) / 1e6:.1f} M points at {size:g} m"
    return [what, duration(ours), duration(theirs), f"{theirs / ours:.1f}×"]


def run() -> None:
    catalog, summary = Distiller(dense_drive()).catalog, info(dense_drive())
    points = Assembler(catalog, _ORIGIN).assemble(np.arange(0, len(catalog), 5))
    scan, describer = catalog.points(np.abs(catalog.counts - 130_000).argmin()), Describer()
    (describing,) = side_by_side(lambda: describer.describe(scan), rounds=200)
    print_table(
        f"Points: scans of {summary.points // summary.scans:,} points",
        ["What", "OptMap", "Open3D", "Faster by"],
        [
            *(_loading(catalog, k) for k in (100, 250)),
            *(_filtering(points, size) for size in (0.02, 0.1, 0.5)),
            ["Polar view and descriptor, one thread", duration(describing), "", ""],
        ],
    )
    _against_raw_files(catalog)
    stores = {name: real_run(name) for name in ("kitti_traffic", "hall_os0", "nclt_hdl32")}
    sizes = {n: info(s) for n, s in {"The scans above": dense_drive(), **stores}.items() if s}
    print_table(
        "Bytes a point, index included",
        ["Run", "Store", "Of 16 in a raw file"],
        (
            [name, f"{size.bytes / size.points:.2f}", f"{size.bytes / size.points / 16:.0%}"]
            for name, size in sizes.items()
        ),
    )
