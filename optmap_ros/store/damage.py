"""Finding the scans whose points are missing or fail their checksum."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from optmap_ros.core.errors import DamagedScanError
from optmap_ros.core.stamps import show
from optmap_ros.store.index import meta_of
from optmap_ros.store.point_files import read_block
from optmap_ros.store.scan_rows import StoredScans

_READ_AT_A_GLANCE = 50_000_000  # Bytes: a twentieth of a second from an SSD.
REMEDY = "ingest its source into it again to repair them"


def damaged_rows(stored: StoredScans, rows: Iterable[int]) -> Iterator[tuple[int, str]]:
    """Each with the cause."""
    for row in rows:
        try:
            read_block(stored.folder, stored.locations[row])
        except DamagedScanError as error:
            yield row, str(error)


def damage_in(folder: Path, is_thorough: bool = False) -> str:
    """One line that names the damage to a store's points; empty if there is none.

    Unless it is thorough, a large store is read in full only once a sample, which includes the
    end of each point file, has shown damage.
    """
    stored = StoredScans(folder)
    places, rows = stored.locations, range(len(stored))
    stride = 1 + sum(place.length for place in places) // _READ_AT_A_GLANCE
    last_of_file = {places[row].segment: row for row in sorted(rows, key=places.__getitem__)}
    if not is_thorough and not any(damaged_rows(stored, [*last_of_file.values(), *rows[::stride]])):
        return ""
    found = list(damaged_rows(stored, rows))
    if found and meta_of(folder)["revision"] != stored.meta["revision"]:
        kept = set(StoredScans(folder).locations)  # A recorder may have given those points up.
        found = [(row, cause) for row, cause in found if places[row] in kept]
    for row, cause in found:
        return (
            f"the points of {len(found):,} of the {len(stored):,} scans in {folder} are damaged "
            f"or missing, the first at {show(stored.stamps[row])} s ({cause}); {REMEDY}"
        )
    return ""
