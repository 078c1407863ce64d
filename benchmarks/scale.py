"""The server's memory and times, at the paper's largest size and at ten times it."""

import re
import statistics
import tempfile
import time
from contextlib import closing
from functools import partial
from pathlib import Path

from benchmarks.inputs import long_drive, ten_long_drives
from benchmarks.report import duration, print_table, seconds
from optmap.srv import Distill
from optmap_ros import Distiller
from support.ros import Ros
from support.runs import optmap


def memory_mb(pid: int, kind: str) -> float:
    """`kind` is VmRSS for now, or VmHWM for the peak."""
    (kilobytes,) = re.findall(rf"{kind}:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(kilobytes) * 1024 / 1e6


def run() -> None:
    stores, columns = {"/one": long_drive(), "/ten": ten_long_drives()}, []
    with tempfile.TemporaryDirectory() as folder, closing(Ros(Path(folder))) as ros:
        servers, starts, firsts, peaks = {}, {}, {}, {}
        for name, store in stores.items():
            started = time.perf_counter()
            servers[name] = ros.start("server", name, store=store)
            ros.client(Distill, f"{name}/distill")
            starts[name] = time.perf_counter() - started
            firsts[name] = ros.distill(name, k=100).select_ms / 1000
            peaks[name] = memory_mb(servers[name].process.pid, "VmHWM")
        ks, times = (100, 250, 500), {}
        for k in ks * 7:
            for name in stores:
                times.setdefault((name, k), []).append(ros.distill(name, k=k).select_ms / 1000)
        for name, store in stores.items():
            columns.append(
                [
                    duration(seconds(partial(Distiller, store))),
                    duration(starts[name]),
                    duration(firsts[name]),
                    *(duration(statistics.median(times[name, k])) for k in ks),
                    duration(seconds(partial(optmap, "distill", store, "-k", 100, check=True))),
                    f"{peaks[name]:,.0f} MB",
                    f"{memory_mb(servers[name].process.pid, 'VmHWM'):,.0f} MB",
                ]
            )
    labels = [
        "Opening the store",
        "From starting the server until it serves",
        "First selection, k = 100",
        *(f"Selection, k = {k}" for k in ks),
        "`optmap distill -k 100`, the whole command",
        "The server's peak memory after one query",
        "The same after all, maps of k = 500 included",
    ]
    print_table(
        "Scale", ["What", "34,158 scans", "341,580 scans"], zip(labels, *columns, strict=True)
    )
