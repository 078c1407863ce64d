"""Merging visits: a car park over twelve weeks, real runs cut into visits, and a larger site."""

import shutil
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.inputs import FOLDER, real_run
from benchmarks.report import print_table
from optmap_ros import merge
from support import loops, sites
from support.runs import read_folder, record

_RUNS = ("kitti00_loops", "imm_vlp16")


def _cpu_seconds(site: Path, visit: Path) -> float:
    started = time.process_time()
    merge(site, visit)
    return time.process_time() - started


def _weeks(folder: Path) -> None:
    rows = [
        [
            number,
            week.scans,
            f"{week.bytes / 1e6:.1f} MB",
            *(f"{share:.1%}" for share in (week.ghosts, week.new, week.unchanged)),
            f"{week.tracked.localised / week.tracked.on_the_map:.0%}, "
            f"{week.tracked.median:.3f} m, {week.tracked.wrong}",
        ]
        for number, week in enumerate(sites.weeks(folder, 12), 2)
    ]
    headings = ["Week", "Scans", "On disk", "Ghosts", "New surface", "Unchanged surface"]
    print_table("A car park", [*headings, "Next drive: localised, error, wrong"], rows)


def _cut_into_visits(folder: Path, name: str) -> list[str]:
    files, site = FOLDER / f"{name}_files" / name, folder / name
    scans = loops.reposed(read_folder(files), loops.poses_in(files / "odometry.txt"))
    parts = sites.cut_into_visits(scans, 3)
    stores = [record(folder / f"{name}_{number}", part) for number, part in enumerate(parts)]
    started = time.process_time()
    result = merge(site, stores)
    took = time.process_time() - started
    seam = loops.seam(sites.poses_in_site(site, parts), files)
    return [
        name,
        "{:.2f} / {:.2f}".format(*seam),
        f"{result.scans} of {len(scans)}",
        f"{took:.0f} s",
    ]


def _larger_site(folder: Path) -> None:
    visit, rows = record(folder / "visit", sites.in_own_frame(sites.car_park(1).scans(), 1)), []
    first, towns = list(sites.car_park(0).scans()), []
    for size in (1, 10):
        while len(towns) < size - 1:
            towns.append(list(sites.elsewhere(len(towns) + 1).scans()))
        site = folder / f"site_{size}"
        scans = merge(site, record(folder / f"first_{size}", sum(towns, first))).scans
        copies = (shutil.copytree(site, folder / f"copy_{size}_{turn}") for turn in range(3))
        rows.append((scans, np.median([_cpu_seconds(copy, visit) for copy in copies])))
    cells = [[f"{scans:,}", f"{took:.1f} s ({took / rows[0][1]:.2f}×)"] for scans, took in rows]
    print_table("One visit into a site, and into one ten times as large", ["Scans", "CPU"], cells)


def run() -> None:
    FOLDER.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=FOLDER) as name:
        _weeks(folder := Path(name))
        rows = [_cut_into_visits(folder, each) for each in filter(real_run, _RUNS)]
        print_table("Three visits", ["Run", "Seam in m", "Scans kept", "CPU time"], rows)
        _larger_site(folder)
