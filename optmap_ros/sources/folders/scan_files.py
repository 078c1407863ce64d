"""Finding the scans in a folder, and reading one."""

import os
import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np
from natsort import natsorted

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.sampling import spread
from optmap_ros.core.stamps import parse_stamps
from optmap_ros.sources.columns import xyzi
from optmap_ros.sources.folders.bin_layouts import KITTI, bin_layout
from optmap_ros.sources.folders.las import read_las
from optmap_ros.sources.folders.ply import read_ply
from optmap_ros.sources.pcd import read_pcd
from optmap_ros.sources.text_files import read_bytes

FieldReader = Callable[[Path], dict[str, Array]]

_READERS = {".pcd": read_pcd, ".ply": read_ply, ".las": read_las, ".laz": read_las}
SCAN_SUFFIXES = (".bin", *_READERS)
OWN_FOLDERS = ("scans", "velodyne")  # One such as pcd/ may hold copies or results instead.
SCAN_FOLDERS = (
    *OWN_FOLDERS,
    *("velodyne_sync", "patches", "pcd", "pcds", "lidar", "keyframes"),
    *("clouds", "pointclouds", "point_clouds"),
)
_MOST_FOLDERS = 10
_POSE_FILE = re.compile("pose|alidar|transformations", re.I)
_STORE_MARK = "index.sqlite3"
_EPOCH_TIME = re.compile(r"(?<!\d)(1\d{9}(?:[._]\d{1,9})?|1\d{12}|1\d{15}|1\d{18})(?!\d)")


def a_few(files: list[Path], count: int = 7) -> list[Path]:
    return list(spread(np.array(files, object), count))


def _with_labels(fields: dict[str, Array], scan: Path) -> dict[str, Array]:
    """SemanticKITTI's: a uint32 a point, of which the low half is the class."""
    file = scan.absolute().parent.parent / "labels" / f"{scan.stem}.label"
    if "label" in fields or "x" not in fields or not os.path.isfile(file):
        return fields
    if len(content := read_bytes(file)) != 4 * len(fields["x"]):
        return {**fields, "label (its file does not have 4 bytes a point)": np.empty(0)}
    classes, instances = np.frombuffer(content, "<u2").reshape(-1, 2).T
    return {**fields, "label": classes} | ({"instance": instances} if instances.any() else {})


def field_reader(files: list[Path], notes: list[str]) -> FieldReader:
    """For the scans of one run, whose .bin files share a layout."""
    bins = a_few([file for file in files if file.suffix.lower() == ".bin"] or files)
    layout = KITTI
    if bins[0].suffix.lower() == ".bin":
        layout = bin_layout([file for file in bins if os.access(file, os.R_OK)] or bins)
    if layout != KITTI:
        notes.append(f"the .bin layout is not KITTI's, but {layout.name} a point")
    return lambda file: _with_labels(_READERS.get(file.suffix.lower(), layout.read)(file), file)


def read_scan(path: Path) -> Array:
    """n x 4 x y z intensity, no-returns included."""
    if path.suffix.lower() not in SCAN_SUFFIXES:
        raise OptMapError(f"cannot read {path}: a scan is one of {', '.join(SCAN_SUFFIXES)}")
    return xyzi(field_reader([path], [])(path))


def visible_entries(folder: Path, is_wanted: Callable[[str], bool] = bool) -> list[Path]:
    try:
        return natsorted(
            (folder / name for name in os.listdir(folder) if name[0] != "." and is_wanted(name)),
            key=lambda entry: entry.name.lower(),
        )
    except OSError as error:
        raise OptMapError(f"cannot read {folder}: {error.strerror}") from error


def stamps_in_names(files: list[Path]) -> list[int] | None:
    """The times that the files are named by, if all are."""
    texts = []
    for file in files:
        match = _EPOCH_TIME.search(file.stem) or re.fullmatch(r"(\d+\.\d+)", file.stem)
        if match is None:
            return None
        seconds, joined, nanoseconds = match[1].partition("_")
        texts.append(f"{seconds}.{nanoseconds:0>9}" if joined else seconds)
    try:
        return parse_stamps(texts)
    except ValueError:
        return None


def _series(files: list[Path]) -> list[Path]:
    """Without a stray such as GlobalMap.pcd, or a second copy of the scans in another format."""

    def pattern(file: Path) -> str:
        return re.sub(r"\d[\d.]*", "0", file.stem.lower())

    files = [file for file in files if "0" in pattern(file)] or files
    commonest, count = Counter(map(pattern, files)).most_common(1)[0]
    if 2 * count > len(files):
        files = [file for file in files if pattern(file) == commonest]
    suffix = Counter(file.suffix.lower() for file in files).most_common(1)[0][0]
    stems = {file.stem for file in files if file.suffix.lower() == suffix}
    return [file for file in files if file.suffix.lower() == suffix or file.stem not in stems]


def is_series(files: list[Path]) -> bool:
    return len(files) > 1 and all(re.search(r"\d", file.stem) for file in files)


def inner_folders(folder: Path) -> list[Path]:
    """Those that can be read, but for OptMap's own stores."""
    try:
        names = [entry.name for entry in os.scandir(folder) if entry.is_dir()]
    except OSError:
        return []
    folders = [folder / name for name in natsorted(names) if not name.startswith(".")]
    readable = [inner for inner in folders if os.access(inner, os.R_OK | os.X_OK)]
    return [inner for inner in readable if not os.path.exists(inner / _STORE_MARK)]


def _scans_directly_in(folder: Path) -> tuple[list[Path], list[Path]]:
    clouds = [
        entry
        for entry in visible_entries(folder)
        if entry.suffix.lower() in SCAN_SUFFIXES and not entry.is_dir()
    ]
    scans = _series(clouds) if clouds else []
    if stamps := stamps_in_names(scans):  # 1.25 comes before 1.5.
        scans = [scan for _, scan in sorted(zip(stamps, scans, strict=True))]
    return scans, sorted(set(clouds) - set(scans))


def find_scans(folder: Path) -> tuple[list[Path], list[Path]]:
    """The scans in it or in a folder of it, in order, and the other clouds beside them."""
    inner = inner_folders(folder)
    usual = [place for name in SCAN_FOLDERS for place in inner if place.name.lower() == name]
    sure = [place for place in usual if place.name.lower() in OWN_FOLDERS]
    loose: tuple[list[Path], list[Path]] = [], []
    for place in (*sure, folder, *usual[len(sure) :]):
        found = _scans_directly_in(place)
        if is_series(found[0]) or (found[0] and place in sure):
            return found
        loose = loose if loose[0] else found
    if len(inner) <= _MOST_FOLDERS:
        series = [found for found in map(_scans_directly_in, inner) if is_series(found[0])]
        # A folder with poses in it is a run of its own.
        if len(series) == 1 and not _POSE_FILE.search(" ".join(os.listdir(series[0][0][0].parent))):
            return series[0]
    return loose
