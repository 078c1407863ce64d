"""The server's memory and times, at the paper's largest size and at ten times it."""

import statistics
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path

from benchmarks.inputs import dense_drive, long_drive, real_run, ten_long_drives
from benchmarks.report import duration, memory_mb, print_table, seconds, side_by_side
from optmap.srv import Distill
from optmap_ros import Distiller
from optmap_ros.store.catalog import CATALOG_FILE
from optmap_ros.store.folder import lock
from support.ros import Ros
from support.runs import optmap


@contextmanager
def _from_the_index(store: Path) -> Iterator[None]:
    """As while it is being recorded: no catalog has been saved, and none is."""
    aside = (store / CATALOG_FILE).rename(store / ".aside")
    try:
        with lock(store):
            yield
    finally:
        aside.rename(store / CATALOG_FILE)


def _serving(store: Path) -> dict[str, float]:
    figures = {"Opening the store": seconds(partial(Distiller, store))}
    with tempfile.TemporaryDirectory() as folder, closing(Ros(Path(folder))) as ros:
        started, pid = time.perf_counter(), ros.start("server", store=store).process.pid
        ros.client(Distill, "/optmap/distill")
        figures["From starting the server until it serves"] = time.perf_counter() - started
        figures["First selection, k = 100"] = ros.distill(k=100).select_ms / 1000
        figures["The server's peak memory after it"] = memory_mb(pid, "VmHWM")
        for k in (100, 250, 500):
            times = [ros.distill(k=k).select_ms / 1000 for _ in range(7)]
            figures[f"Selection, k = {k}"] = statistics.median(times)
    return figures


def _column(store: Path) -> dict[str, str]:
    Distiller(store)
    with _from_the_index(store):
        baseline = _serving(store)
    cells = {}
    for name, value in _serving(store).items():
        shown = f"{value:,.0f} MB" if "memory" in name else duration(value)
        cells[name] = f"{shown} ({value / baseline[name]:.2g}×)"
    return cells


def _whole_command() -> None:
    if small := real_run("nclt_hdl32"):
        commands = (
            partial(optmap, "distill", s, "-k", 25, check=True) for s in (long_drive(), small)
        )
        large, small_time = side_by_side(*commands, rounds=7)
        row = [duration(large), duration(small_time), f"{large / small_time:.2f}×"]
        print_table(
            "The whole of `optmap distill -k 25`", ["34,158 scans", "nclt_hdl32", "Ratio"], [row]
        )


def _after_a_large_map() -> None:
    with tempfile.TemporaryDirectory() as folder, closing(Ros(Path(folder))) as ros:
        pid, rows = ros.start("server", store=dense_drive()).process.pid, []
        for k in (1, 60, 1):
            megabytes = 16 * ros.distill(k=k).points / 1e6
            time.sleep(2)
            rows.append([f"{megabytes:.0f} MB", f"{memory_mb(pid, 'VmRSS'):.0f} MB"])
    print_table("Memory, after three maps in turn", ["The map", "The server"], rows)


def run() -> None:
    one, ten = _column(long_drive()), _column(ten_long_drives())
    print_table(
        "Scale, and the ratio to reading the index",
        ["What", "34,158 scans", "341,580 scans"],
        ([name, one[name], ten[name]] for name in one),
    )
    _whole_command()
    _after_a_large_map()
