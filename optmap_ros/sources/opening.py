"""Telling what kind of source a path is."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from optmap_ros.core.errors import OptMapError
from optmap_ros.core.settings import IngestSettings
from optmap_ros.sources import converters
from optmap_ros.sources.bags.bag_file import bag_paths, open_bag
from optmap_ros.sources.bags.bag_source import bag_source
from optmap_ros.sources.folders.finding import find_run
from optmap_ros.sources.folders.folder_source import folder_source
from optmap_ros.sources.folders.scan_files import (
    OWN_FOLDERS,
    find_scans,
    inner_folders,
    is_series,
    visible_entries,
)
from optmap_ros.sources.source import Source, SourceOptions


def _holds_scans(path: Path) -> bool:
    """Beside a bag, neither a saved map nor clouds that were taken out of it count."""
    scans = find_scans(path)[0] if path.is_dir() else []
    return is_series(scans) and (
        scans[0].parent == path or scans[0].parent.name.lower() in OWN_FOLDERS
    )


def _files_in(path: Path) -> Iterator[Path]:
    yield path
    for folder in (path, *inner_folders(path)) if path.is_dir() else ():
        yield from visible_entries(folder)


@contextmanager
def open_source(path: Path, options: SourceOptions, settings: IngestSettings) -> Iterator[Source]:
    if not path.exists():
        raise OptMapError(f"{path} does not exist")
    bag = bag_paths(path)
    if bag and not _holds_scans(path):
        with open_bag(path, bag) as opened:
            yield bag_source(opened, options, settings)
    elif run := find_run(path):
        if settings.gnss_topic:
            raise OptMapError(f"{path} is no bag, so has no topics; use `optimize --gnss FILE`")
        yield folder_source(run, options, settings)
    elif advice := converters.for_files(_files_in(path)):
        raise OptMapError(advice)
    else:
        raise OptMapError(
            f"{path} is neither a bag (.mcap, .db3, .bag or their folder) nor a folder of .pcd, "
            ".ply, .bin, .las or .laz scans"
        )
