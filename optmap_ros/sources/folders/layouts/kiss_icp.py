"""What kiss_icp_pipeline writes to results/latest: poses, named after the scans' folder."""

import os
from dataclasses import replace
from pathlib import Path

from optmap_ros.core.errors import OptMapError
from optmap_ros.sources.folders.layouts.plain import homes, plain
from optmap_ros.sources.folders.saved_run import SavedRun, first_file

_ENDINGS = ("_poses.npy", "_poses_kitti.txt", "_poses_tum.txt")  # The last has four decimals.


def _results(folder: Path) -> list[Path]:
    places = (folder, folder.parent, folder.parent.parent)
    every = [place / inner for place in places for inner in ("", "results/latest", "results")]
    every += sorted((run for place in places[:2] for run in place.glob("results/2*")), reverse=True)
    return [place for place in every if any(place.glob("*_poses[._]*"))]


def kiss_icp(folder: Path) -> SavedRun | None:
    if not (results := _results(folder)) or not (run := plain(folder)) or run.poses:
        return None
    names = [home.name + end for home in homes(folder, run.files[0].parent) for end in _ENDINGS]
    poses = first_file(results, *names)
    return replace(run, poses=poses) if poses else None


def refuse_poses_alone(folder: Path) -> None:
    for place in (folder, folder / "latest"):
        for poses in filter(os.path.isfile, place.glob("*_poses_tum.txt")):
            raise OptMapError(
                f"{folder} holds KISS-ICP's poses, but it saves no scans; ingest the bag or folder "
                f"that it ran on with --poses {poses}"
            )
