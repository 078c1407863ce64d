"""Timing rivals side by side, and printing tables."""

import re
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def side_by_side(*rivals: Callable[[], object], rounds: int = 5, rest: float = 0.0) -> list[float]:
    """Each rival's median seconds. They take turns, so that noise falls on all alike.

    `rest` is a pause before each turn, as BLAS's threads go on spinning after a call.
    """

    def turn(rival: Callable[[], object]) -> float:
        time.sleep(rest)
        return seconds(rival)

    times = [[turn(rival) for rival in rivals] for _ in range(rounds + 1)][1:]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def duration(value: float) -> str:
    return f"{value:.2f} s" if value >= 1 else f"{1000 * value:.{int(value < 0.01)}f} ms"


def print_table(title: str, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = [headings, ["---"] * len(headings), *rows]
    table = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
    print(f"\n## {title}\n\n{table}", flush=True)


def memory_mb(pid: int, kind: str) -> float:
    """`kind` is VmRSS for now, or VmHWM for the peak."""
    (kilobytes,) = re.findall(rf"{kind}:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(kilobytes) * 1024 / 1e6
