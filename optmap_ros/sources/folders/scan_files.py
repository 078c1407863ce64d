"""Finding the scans in a folder, and reading one."""

import re
from collections import Counter
from pathlib import Path

import numpy as np
from natsort import natsorted

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.stamps import parse_stamps
from optmap_ros.sources.columns import xyzi
from optmap_ros.sources.folders.ply import read_ply
from optmap_ros.sources.pcd import read_pcd
from optmap_ros.sources.text_files import read_bytes

SCAN_SUFFIXES = (".bin", ".pcd", ".ply")
SCAN_FOLDERS = ("scans", "velodyne")
_EPOCH_TIME = re.compile(r"(?<!\d)(1\d{9}(?:[._]\d{1,9})?|1\d{12}|1\d{15}|1\d{18})(?!\d)")


def read_scan(path: Path) -> Array:
    """n x 4 x y z intensity, no-returns included."""
    suffix = path.suffix.lower()
    if suffix != ".bin":
        return xyzi(read_pcd(path) if suffix == ".pcd" else read_ply(path))
    content = read_bytes(path)
    columns = 5 if path.name.lower().endswith(".pcd.bin") else 4  # nuScenes adds a ring.
    if len(content) % (4 * columns):
        raise OptMapError(
            f"cannot read {path}: {len(content):,} bytes are not whole points of {columns} float32"
        )
    return np.frombuffer(content, "<f4").reshape(-1, columns)[:, :4]


def visible_entries(folder: Path) -> list[Path]:
    try:
        return natsorted(
            (entry for entry in folder.iterdir() if not entry.name.startswith(".")),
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


def find_scans(folder: Path) -> tuple[list[Path], list[Path]]:
    """The scans in order, and the other clouds that lie beside them."""
    inner = [e for e in visible_entries(folder) if e.name.lower() in SCAN_FOLDERS and e.is_dir()]
    for place in (*inner, folder):
        clouds = [
            entry
            for entry in visible_entries(place)
            if entry.suffix.lower() in SCAN_SUFFIXES and not entry.is_dir()
        ]
        if clouds:
            scans = _series(clouds)
            if stamps := stamps_in_names(scans):  # 1.25 comes before 1.5.
                scans = [scan for _, scan in sorted(zip(stamps, scans, strict=True))]
            return scans, sorted(set(clouds) - set(scans))
    return [], []
