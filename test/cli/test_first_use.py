import os
import subprocess
import sys

from optmap_ros.cli.main import optmap as group
from support.runs import optmap

SLOW_TO_COMPILE = """
import time
import numba.extending
from optmap_ros.cli.main import main, optmap
from optmap_ros.core.compiled import clock, njit

def slow():
    pass

@numba.extending.overload(slow)
def compile_slowly():
    time.sleep(1.1)
    return lambda: None

@njit(cache=True)
def hot():
    slow()

@optmap.command()
def work():
    wall, own = time.perf_counter(), clock()
    hot()
    time.sleep(0.1)
    own = clock() - own
    print(own, time.perf_counter() - wall - own)

main()
"""


def test_the_help_lists_every_command_by_job_with_the_advanced_ones_last():
    everyday, advanced = optmap("--help").stdout.split("Advanced:")
    apart = {"train", "redescribe", "evaluate"}
    for name in group.commands:
        assert f"\n  {name}  " in (advanced if name in apart else everyday)


def test_only_the_first_use_says_that_it_compiles_and_that_time_is_not_counted(tmp_path):
    (tmp_path / "tool.py").write_text(SLOW_TO_COMPILE)
    command = [sys.executable, tmp_path / "tool.py", "work"]
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    first, second = (
        subprocess.run(command, capture_output=True, text=True, env=environment) for _ in range(2)
    )
    assert first.stderr.count("compiling") == 1 and second.stderr == ""
    counted, left_out = map(float, first.stdout.split())
    assert counted >= 0.1 and left_out >= 1.1
