"""HeLiPR: LiDAR/SENSOR/ and LiDAR_GT/SENSOR_gt.txt, for four sensors."""

import os
from dataclasses import replace
from pathlib import Path

from optmap_ros.sources.folders.layouts.plain import plain
from optmap_ros.sources.folders.saved_run import SavedRun, first_file

_SENSORS = ("Ouster", "Velodyne", "Aeva", "Avia")  # The widest view first.


def helipr(folder: Path) -> SavedRun | None:
    places = [folder] if folder.name in _SENSORS else []
    places += [home / sensor for home in (folder / "LiDAR", folder) for sensor in _SENSORS]
    places = [place for place in places if place.parent.name == "LiDAR" and os.path.isdir(place)]
    for place in places:
        names = f"{place.name}_gt.txt", f"global_{place.name}_gt.txt"
        poses = first_file([place.parents[1] / "LiDAR_GT"], *names)
        if poses and (run := plain(place)):
            note = f"of {len(places)} sensors the {place.name} was read; name a folder for another"
            return replace(run, poses=poses, notes=(note,) if len(places) > 1 else ())
    return None
