"""Placing real runs on the Earth, by simulated fixes and by real ones."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.inputs import FOLDER, real_run
from benchmarks.report import print_table
from optmap_ros import optimize
from support import gnss, loops
from support.runs import SHARED_DATA, read_folder, record

_RTK = {"wild": 0.05, "gap": 100}
_POOR = {"sigma": 2.0, "lasting": 100, "wild": 0.05}
_BEFORE_LOOPS = 480  # Of kitti00_loops' scans.


def _span(values: list[float]) -> str:
    return f"{min(values):.2f} to {max(values):.2f}"


def _simulated(name: str, count: int | None, truth: str, errors: dict[str, float]) -> list[str]:
    folder, figures = FOLDER / "kitti00_loops_files" / "kitti00_loops", []
    scans = loops.reposed(read_folder(folder), loops.poses_in(folder / "odometry.txt"))[:count]
    stamps, true = [scan[0] for scan in scans], loops.poses_in(folder / truth)[:count]
    with tempfile.TemporaryDirectory(dir=FOLDER) as scratch:
        store = record(Path(scratch, "store"), scans)
        for seed in range(3):
            fixes = gnss.fixes_of(stamps, true, seed=seed, **errors)
            optimize(store, gnss=gnss.write_fixes(Path(scratch, "fixes.txt"), fixes))
            off, poses = gnss.store_errors(store, true), loops.stored_poses(store)
            figures.append(
                [np.median(off), off.max(), *([] if count else loops.seam(poses, folder))]
            )
    cells = list(map(_span, zip(*figures, strict=True)))
    return [name, *cells[:2], cells[3] if cells[2:] else "no loop"]


def _real() -> list[str]:
    folder = FOLDER / "nclt_hdl32_files" / "nclt_hdl32"
    file = SHARED_DATA / "runs" / "nclt_hdl32_gnss.txt"
    with tempfile.TemporaryDirectory(dir=FOLDER) as store:
        result = optimize(record(store, read_folder(folder)), gnss=file)
        poses = loops.stored_poses(Path(store))
    apart = result.georeference.to_local(np.loadtxt(file)[:, 1:]) - poses[:, :3, 3]
    bent = loops.ate(poses, loops.poses_in(folder / "poses.txt")), result.gnss["bent"]
    figures = np.median(np.linalg.norm(apart, axis=1)), *bent, result.seam_after[1]
    return [f"{figure:.2f}" for figure in figures]


def run() -> None:
    if real_run("kitti00_loops"):
        cases = (
            ("RTK", None, "poses.txt", _RTK),
            ("RTK on the GNSS/INS route, with no loop", _BEFORE_LOOPS, "truth.txt", _RTK),
            ("RTK on the whole GNSS/INS route", None, "truth.txt", _RTK),
            ("2 m, lasting 20 s", None, "poses.txt", _POOR),
        )
        headings = ["Fixes", "Median error", "Largest error", "Seam, 90th percentile"]
        print_table("kitti00_loops, in m", headings, [_simulated(*case) for case in cases])
    if real_run("nclt_hdl32"):
        headings = ["Median from the fixes", "Bent, RMS", "Bent, at most", "Seam, 90th percentile"]
        print_table("nclt_hdl32 with its own fixes, in m", headings, [_real()])
