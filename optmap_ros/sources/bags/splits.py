"""Which files make up a bag. Its metadata.yaml may be missing or stale, so is only a hint."""

import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from optmap_ros.core.errors import OptMapError

METADATA = "metadata.yaml"
_FILE = re.compile(r"(.*?)(?:_(\d{1,9}))?(\.bag|\.mcap|\.db3)(?:\.active|\.zstd?)?", re.IGNORECASE)
# From Lyrical on, the number comes first, and each split ends with the time at which it began.
_DATED = re.compile(r"(\d{1,9})_(.*)_\d{4}_\d\d_\d\d-\d\d_\d\d_\d\d(\..*)")


class Splits(NamedTuple):
    files: list[Path]
    missing: list[str]  # Of those that metadata.yaml lists; they may only have been renamed.
    gaps: list[str]  # In the numbers of those that are there.
    expected: int  # The messages in all, by metadata.yaml, or 0.


def is_bag_file(path: Path) -> bool:
    return bool(_FILE.fullmatch(path.name))


def _series(name: str) -> tuple[str, str, int]:
    """The recording, its format and the split's number, or -1."""
    dated = _DATED.fullmatch(name)
    match = _FILE.fullmatch(f"{dated[2]}_{dated[1]}{dated[3]}" if dated else name)
    return (match[1], match[3].lower(), int(match[2] or -1)) if match else (name, "", -1)


def bag_files_in(folder: Path) -> list[Path]:
    """Of a split and its half-made compressed copy, only the first."""
    try:
        names = [entry.name for entry in folder.iterdir() if is_bag_file(entry)]
    except OSError as error:
        raise OptMapError(f"cannot read {folder}: {error.strerror}") from error
    kept = [
        name
        for name in names
        if not name.startswith(".")
        and not (name.endswith((".zstd", ".zst")) and (folder / name).with_suffix("").exists())
        # `rosbag reindex` and `rosbag compress` leave the original beside their result.
        and not (".orig." in name and (folder / name.replace(".orig.", ".")).exists())
    ]
    return [folder / name for name in sorted(kept, key=_series)]


def _metadata(folder: Path) -> tuple[list[str], int]:
    from ruamel.yaml import YAML

    try:
        about = YAML(typ="safe").load(folder / METADATA)["rosbag2_bagfile_information"]
        names = [Path(name).name for name in about["relative_file_paths"]]
        return names, int(about["message_count"])
    except Exception:  # The files themselves hold all that is needed.
        return [], 0


def _gaps(files: list[Path]) -> list[str]:
    """ROS 2 numbers its splits without gaps."""
    numbers = defaultdict(list)
    for file in files:
        name, suffix, number = _series(file.name)
        if 0 <= number < 10_000 and suffix != ".bag":
            numbers[name, suffix, bool(_DATED.fullmatch(file.name))].append(number)
    return [
        f"{number}_{name}_*{suffix}" if is_dated else f"{name}_{number}{suffix}"
        for (name, suffix, is_dated), found in numbers.items()
        for number in sorted(set(range(min(found), max(found))) - set(found))
    ]


def splits_of(paths: list[Path]) -> Splits:
    files, missing, expected = list[Path](), list[str](), 0
    for path in paths:
        if not path.is_dir():
            files.append(path)
            continue
        (listed, count), present = _metadata(path), bag_files_in(path)
        recordings = {_series(name)[:2] for name in listed}
        # Splits that were written after it count; a converted copy beside them does not.
        own = [file for file in present if _series(file.name)[:2] in recordings] or present
        found = {_series(file.name) for file in own}
        missing += [name for name in listed if _series(name) not in found]
        files, expected = files + own, expected + count
    return Splits(files, missing, _gaps(files), expected)
