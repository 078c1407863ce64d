"""The stores that benchmarks run on, built once and kept in build/."""

import sys
import tarfile
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.stats import ortho_group

from optmap_ros import Distiller, ingest
from optmap_ros.core.files import new_folder
from optmap_ros.lab.simulation import routes, scenarios, worlds
from optmap_ros.lab.simulation.sensors import Sensor
from optmap_ros.store.packing import ScanRecord
from optmap_ros.store.writer import StoreWriter
from support.runs import ROOT, SHARED_DATA, read_folder, record

FOLDER = ROOT / "build" / "benchmarks"
LARGEST_RUN = 34_158  # The scans of the paper's largest run.


def kept(name: str, build: Callable[[Path], object]) -> Path:
    if not (FOLDER / name).exists():
        print(f"building {name}", file=sys.stderr)
        with new_folder(FOLDER / name) as unfinished:
            build(unfinished)
    return FOLDER / name


def long_route() -> scenarios.Run:
    """Up and down the streets of a town, then across them, so that the route crosses itself."""
    streets = [(90 * i, 900 * ((i + end) % 2)) for i in range(11) for end in (0, 1)]
    corners = [*streets, *((900 - y, 900 - x) for x, y in streets)]
    length = np.linalg.norm(np.diff(corners, axis=0), axis=1).sum()
    route = routes.through(corners, length / LARGEST_RUN)[:LARGEST_RUN]
    town = worlds.town(route, np.random.default_rng(1))
    return scenarios.Run(town, routes.poses_along(route), Sensor(32, 256))


def long_drive() -> Path:
    """The threshold is for the paper's 12,000 reduced scans."""
    return kept("long_drive", lambda s: record(s, long_route().scans(), reduction_threshold=0.225))


def ten_long_drives() -> Path:
    """The long drive in ten towns: clouds thinned, and descriptors turned so that none repeats."""

    def build(store: Path) -> None:
        drive = Distiller(long_drive()).catalog
        with closing(StoreWriter(store)) as writer:
            writer.meta["weights"] = drive.weights_identity
            for town in range(10):
                descriptors, poses = drive.descriptors.copy(), drive.poses.copy()
                descriptors[:, :-1] = descriptors[:, :-1] @ ortho_group.rvs(255, random_state=town)
                poses[:, 0, 3] += 1100 * town
                for row in range(len(drive)):
                    stamp = scenarios.START + len(writer) * scenarios.PERIOD
                    points = np.ascontiguousarray(drive.points(row)[::11])
                    verdict = (drive.steps[row], drive.weights[row], bool(drive.reduced[row]))
                    writer.append(ScanRecord(stamp, poses[row], points, descriptors[row], *verdict))
                writer.commit()

    return kept("ten_long_drives", build)


def dense_drive() -> Path:
    """250 scans of about 130,000 points."""
    run = replace(scenarios.drive(step=720 / 250), sensor=Sensor(128, 1252, max_range=120))
    return kept("dense_drive", run.record)


def junction_passes() -> list[Path]:
    passes = scenarios.junction(1.0, (0.02, -0.015, 0.017))
    return [kept(f"junction_{number}", run.record) for number, run in enumerate(passes)]


def _real_files(name: str) -> Path | None:
    """None where the real runs, which are not part of the project, are absent."""
    archive = SHARED_DATA / "runs" / f"{name}.tar.xz"
    if not archive.exists():
        print(f"skipping {name}: there is no {archive}", file=sys.stderr)
        return None

    def unpack(folder: Path) -> None:
        with tarfile.open(archive) as opened:
            opened.extractall(folder)

    return kept(f"{name}_files", unpack) / name


def real_run(name: str) -> Path | None:
    files = _real_files(name)
    return files and kept(name, lambda store: ingest(files, store))


def real_scans(name: str) -> list[tuple[int, np.ndarray, np.ndarray]] | None:
    files = _real_files(name)
    return files and read_folder(files)
