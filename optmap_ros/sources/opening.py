"""Telling what kind of source a path is."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from optmap_ros.core.errors import OptMapError
from optmap_ros.core.settings import IngestSettings
from optmap_ros.sources.bags.bag_file import bag_paths, open_bag
from optmap_ros.sources.bags.bag_source import bag_source
from optmap_ros.sources.folders.folder_source import folder_source
from optmap_ros.sources.folders.scan_files import SCAN_SUFFIXES, find_scans
from optmap_ros.sources.source import Source, SourceOptions


@contextmanager
def open_source(path: Path, options: SourceOptions, settings: IngestSettings) -> Iterator[Source]:
    if not path.exists():
        raise OptMapError(f"{path} does not exist")
    bag = bag_paths(path)
    scans, strays = [path] if path.suffix.lower() in SCAN_SUFFIXES else [], list[Path]()
    if path.is_dir():
        scans, strays = find_scans(path)
    if bag and (bag == [path] or not scans):
        with open_bag(path, bag) as opened:
            yield bag_source(opened, options, settings)
    elif scans:
        yield folder_source(scans, strays, options, settings)
    else:
        raise OptMapError(
            f"{path} is neither a bag (.mcap, .db3, .bag or their folder) nor a folder of .pcd, "
            ".ply or .bin scans (directly in it, or in scans/ or velodyne/)"
        )
