"""Closing loops: on the real runs and their variants, beside KISS-SLAM's recipe, and at scale."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

from benchmarks.inputs import FOLDER, LARGEST_RUN, kept, long_drive, real_run
from benchmarks.local_map_closures import close_loops
from benchmarks.report import memory_mb, print_table
from optmap_ros import optimize
from optmap_ros.core.arrays import Array
from optmap_ros.lab.simulation.disturbances import drifting
from optmap_ros.store.catalog import Catalog
from optmap_ros.store.writer import StoreWriter
from support import loops
from support.runs import read_folder, record
from support.variants import VARIANTS


def _figures(poses: Array, folder: Path) -> str:
    text = "{:.2f} / {:.2f}".format(*loops.seam(poses, folder))
    if (folder / "truth.txt").exists():
        text += f", ATE {loops.ate(poses, loops.poses_in(folder / 'truth.txt')):.2f}"
    return text


def _real(name: str) -> list[list[str]]:
    folder, rows = FOLDER / f"{name}_files" / name, []
    odometry = loops.poses_in(folder / "odometry.txt")
    scans = loops.reposed(read_folder(folder), odometry)
    for variant, change in VARIANTS.items():
        with tempfile.TemporaryDirectory(dir=FOLDER) as store:
            record(store, changed := change(scans))
            given, started = loops.stored_poses(Path(store)), time.process_time()
            optimize(store)
            ours, poses = time.process_time(), loops.stored_poses(Path(store))
        theirs = close_loops([points for _, points, _ in changed], given)
        took = ours - started, time.process_time() - ours
        cells = (
            f"{_figures(p, folder)}, {t:.0f} s" for p, t in zip((poses, theirs), took, strict=True)
        )
        rows.append([f"{name}, {variant}", _figures(given, folder), *cells])
    return rows


def _drifted_drive(count: int) -> Path:
    """The first scans of the long drive, under an odometry that drifts."""

    def build(store: Path) -> None:
        drive = Catalog([long_drive()])
        scans = [(0, None, pose) for pose in drive.poses[:count]]
        with closing(StoreWriter(store)) as writer:
            writer.meta["weights"] = drive.weights_identity
            for row, (_, _, pose) in enumerate(drifting(scans, turn=(0, 0, 0.002))):
                writer.append(drive.record(row)._replace(odometry=pose))
                if row % 1000 == 0:
                    writer.commit()
            writer.commit()

    return kept(f"drifted_drive_{count}", build)


def _at_scale(count: int) -> list[str]:
    with tempfile.TemporaryDirectory(dir=FOLDER) as folder:
        store = shutil.copytree(_drifted_drive(count), Path(folder, "store"))
        given, true = loops.stored_poses(store), Catalog([long_drive()]).poses[:count]
        command = [sys.executable, "-m", "benchmarks.loops", store]
        found, seconds, megabytes = json.loads(subprocess.check_output(command))
        errors = (loops.ate(poses, true) for poses in (given, loops.stored_poses(store)))
    ate = "{:.1f} to {:.1f} m".format(*errors)
    return [f"{count:,}", f"{found:,}", ate, f"{seconds:.0f} s", f"{megabytes:.0f} MB"]


def run() -> None:
    rows = [row for name in filter(real_run, ("kitti00_loops", "imm_vlp16")) for row in _real(name)]
    title = "Seam in m (median / 90th percentile), and CPU time"
    print_table(title, ["Run", "Odometry", "OptMap", "KISS-SLAM's recipe"], rows)
    rows = [_at_scale(count) for count in (LARGEST_RUN // 2, LARGEST_RUN)]
    print_table("A long drive", ["Scans", "Loops", "ATE", "CPU time", "Peak memory"], rows)


if __name__ == "__main__":
    count = optimize(sys.argv[1]).loops
    # Not ru_maxrss, which a child inherits from its parent.
    print(json.dumps([count, time.process_time(), memory_mb(os.getpid(), "VmHWM")]))
