"""The simulated bags of the guides, and running the examples that the pages show."""

import io
import re
import shlex
import shutil
import subprocess
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import replace
from pathlib import Path

import numpy as np

from optmap_ros.cli.main import optmap
from optmap_ros.core.geometry import invert, pose_from_euler, transform
from optmap_ros.core.georeference import Georeference
from optmap_ros.lab.simulation.disturbances import drifting
from optmap_ros.lab.simulation.scene import Box
from optmap_ros.lab.simulation.worlds import GROUND
from support import loops, sites
from support.bags import new_bag
from support.runs import ROOT

# In the order in which they build on each other's files.
_NAMES = ("mapping", "nav2", "site", "thin-link", "python", "handover")
PAGES = [*(ROOT / "docs" / "guides" / f"{name}.md" for name in _NAMES)]
# A block of commands or of Python, and the block of what it prints, if one follows at once.
EXAMPLE = re.compile(
    r"^```(?P<kind>sh|python)\n(?P<code>.*?)^```\n(?:```text\n(?P<shown>.*?)^```\n)?", re.M | re.S
)
_RUNNABLE = ("optmap", "head", "ls", "cat")
_CRATE = Box((14, 3, GROUND + 0.6), (1.2, 1.2, 1.2))
_VAN = Box((24, -3, GROUND + 1), (4, 1.8, 2))


def _write_bag(path, run, frame):
    """A scan a second, with odometry that drifts."""
    with new_bag(folder := path.with_suffix("")) as bag:
        for second, (_, points, pose) in enumerate(drifting(run.scans())):
            bag.odometry("/odom", run.start + second * 10**9, frame @ pose)
            bag.cloud("/points", run.start + second * 10**9, points)
    next(folder.glob("*.mcap")).rename(path)
    shutil.rmtree(folder)


def _write_fixes(path, run):
    """RTK fixes, of which one in twenty is wild. The first street runs 30° north of east."""
    rng, turn = np.random.default_rng(0), pose_from_euler([0, 0, 0], [0, 0, np.radians(30)])
    places = transform(turn, run.poses[:, :3, 3]) + rng.normal(0, 0.02, (len(run.poses), 3))
    places[10::20] += rng.normal(0, 5, places[10::20].shape)
    times = run.start // 10**9 + np.arange(len(places))
    rows = np.column_stack([times, Georeference(48.1, 11.3, 580.0).to_geodetic(places)])
    np.savetxt(
        path,
        rows,
        "%.1f,%.8f,%.8f,%.2f",
        header="time,latitude,longitude,ellipsoidal_height",
        comments="",
    )


def write_inputs(folder):
    """Once round a block, and a week later along its first street in another frame."""
    run = replace(loops.block(1.5, sensor=sites.SENSOR), boxes=[_CRATE])
    lane = run.poses[:36] @ pose_from_euler([0, 0.4, 0], [0, 0, 0])
    _write_fixes(folder / "gnss.csv", run)
    _write_bag(folder / "run.mcap", run, np.eye(4))
    _write_bag(
        folder / "friday.mcap", sites.later(run, 1, poses=lane, boxes=[_VAN]), invert(lane[8])
    )


def commands(example):
    lines = example["code"].replace("\\\n", "").splitlines() if example["kind"] == "sh" else []
    return [words for line in lines if (words := shlex.split(line, comments=True))]


def run_example(example, names):
    """What it prints in the current folder, or None if it needs ROS or another tool.

    A page's Python shares `names`. The commands run in this process, to import torch only once.
    """
    if any(words[0] not in _RUNNABLE for words in commands(example)):
        return None
    with redirect_stdout(io.StringIO()) as printed, redirect_stderr(printed):
        if example["kind"] == "python":
            exec(example["code"], names)
        for program, *arguments in commands(example):
            if program == "optmap":
                assert not optmap.main(arguments, standalone_mode=False), printed.getvalue()
            else:
                line = " ".join([program, *arguments])
                printed.write(subprocess.check_output(line, shell=True, text=True))
    return printed.getvalue().replace(str(Path.cwd()), "/home/robot")
