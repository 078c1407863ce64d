"""Finding the run in a folder, at whichever level the user names it."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from optmap_ros.core.errors import OptMapError
from optmap_ros.sources.folders.layouts.boreas import boreas
from optmap_ros.sources.folders.layouts.glim import glim
from optmap_ros.sources.folders.layouts.hdl_graph_slam import hdl_graph_slam
from optmap_ros.sources.folders.layouts.helipr import helipr
from optmap_ros.sources.folders.layouts.kiss_icp import kiss_icp, refuse_poses_alone
from optmap_ros.sources.folders.layouts.kitti_360 import kitti_360
from optmap_ros.sources.folders.layouts.lio_sam import lio_sam
from optmap_ros.sources.folders.layouts.nclt import nclt
from optmap_ros.sources.folders.layouts.numbered import numbered
from optmap_ros.sources.folders.layouts.plain import one_scan, plain
from optmap_ros.sources.folders.saved_run import SavedRun
from optmap_ros.sources.folders.scan_files import inner_folders, is_series

# The first that knows a folder reads it.
LAYOUTS: tuple[Callable[[Path], SavedRun | None], ...] = (
    glim,
    hdl_graph_slam,
    kitti_360,
    helipr,
    boreas,
    nclt,
    lio_sam,
    numbered,
    kiss_icp,
    plain,
)
_DEEPEST, _MOST_FOLDERS = 3, 200


def run_in(folder: Path) -> SavedRun | None:
    return next(filter(None, (layout(folder) for layout in LAYOUTS)), None)


def _is_whole(run: SavedRun | None) -> bool:
    """Not just a merged map or two, as lie at the top of many a run."""
    return run is not None and (run.poses is not None or is_series(run.files))


def _runs_below(folder: Path) -> dict[Path, SavedRun]:
    """Those with poses if there are any, and of these the least deep."""
    level, without_poses = [folder], dict[Path, SavedRun]()
    for _ in range(_DEEPEST):
        level = [inner for outer in level for inner in inner_folders(outer)]
        if len(level) > _MOST_FOLDERS:
            break
        runs = {place: run for place in level if (run := run_in(place)) and _is_whole(run)}
        if with_poses := {place: run for place, run in runs.items() if run.poses}:
            return with_poses
        without_poses = without_poses or runs
    return without_poses


def find_run(folder: Path) -> SavedRun | None:
    if not folder.is_dir():
        return one_scan(folder)
    folder = Path(os.path.realpath(folder)) if ".." in folder.parts else folder
    run = run_in(folder)
    if _is_whole(run):
        return run
    below = _runs_below(folder)
    if len(below) > 1 and run is None:
        listed = ", ".join(str(place.relative_to(folder)) for place in list(below)[:5])
        raise OptMapError(f"{folder} holds {len(below)} runs; name one of them: {listed}")
    if len(below) == 1:
        ((place, run),) = below.items()
        return replace(run, notes=(f"the scans are those in {place}", *run.notes))
    if run is None:
        refuse_poses_alone(folder)
    return run
