"""An ingest against real time, and against the same with the check's steps taken out."""

import resource
import tempfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

from benchmarks.inputs import FOLDER, kept, real_run
from benchmarks.report import duration, print_table, seconds, side_by_side
from optmap_ros import ingest
from optmap_ros.lab.simulation import scenarios
from optmap_ros.lab.simulation.sensors import SENSORS, Sensor
from optmap_ros.recording.checking.checker import Checker
from optmap_ros.recording.interpreting.choice import Chosen
from support.runs import optmap, write_folder


def _ingest(source: Path, checks: bool) -> None:
    with ExitStack() as changes, tempfile.TemporaryDirectory(dir=FOLDER) as store:
        if not checks:
            first = "optmap_ros.recording.input_files.choose_interpretation"
            changes.enter_context(
                patch(first, lambda given, *_: Chosen(given.interpretations[0], []))
            )
            changes.enter_context(patch.object(Checker, "take", lambda _, scans: list(scans)))
        assert not ingest(source, store).warnings


def _against_real_time() -> None:
    drive = replace(scenarios.drive(step=0.48), sensor=Sensor(128, 1252, max_range=120))
    source = kept("long_dense_files", lambda folder: write_folder(folder, list(drive.scans())))

    def command() -> tuple[float, float]:
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        with tempfile.TemporaryDirectory(dir=FOLDER) as store:
            took = seconds(lambda: optmap("ingest", source, "--store", store, check=True))
        return took, (sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before) / took

    took, cores = sorted(command() for _ in range(3))[1]
    print_table(
        "The whole of `optmap ingest`",
        ["Scans of 130,000 points at 10 Hz", "Time", "Of real time", "Cores busy"],
        [
            [
                f"{len(drive.poses):,}",
                duration(took),
                f"{len(drive.poses) / 10 / took:.1f}×",
                f"{cores:.1f}",
            ]
        ],
    )


def run() -> None:
    _against_real_time()
    drive = replace(scenarios.drive(step=0.7), sensor=SENSORS["os0_64"])
    sources = {
        "A simulated drive": kept("drive_files", lambda f: write_folder(f, list(drive.scans())))
    }
    if real_run("nclt_hdl32"):
        sources["nclt_hdl32"] = FOLDER / "nclt_hdl32_files" / "nclt_hdl32"
    rows = []
    for name, source in sources.items():
        rivals = (
            lambda checks=checks, source=source: _ingest(source, checks) for checks in (True, False)
        )
        whole, bare = side_by_side(*rivals, rounds=9)
        files = list((source / "scans").iterdir())
        points = sum(file.stat().st_size for file in files) // 16 // len(files)
        rows.append(
            [
                name,
                f"{len(files):,} of {points:,} points",
                *map(duration, (whole, bare)),
                f"{1 - bare / whole:.0%}",
            ]
        )
    print_table("Ingest", ["Run", "Scans", "With the check", "Without", "The check's share"], rows)
