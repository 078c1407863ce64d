"""Holding a site to a number of bytes."""

from pathlib import Path

import numpy as np

from optmap_ros.core.errors import OptMapError
from optmap_ros.select.methods import select
from optmap_ros.select.problem import Problem
from optmap_ros.site.keeping import carried_weights
from optmap_ros.store import editing
from optmap_ros.store.catalog import Catalog
from optmap_ros.store.scan_rows import StoredScans
from optmap_ros.store.sites import size_of
from optmap_ros.store.writer import StoreWriter

_SIDE_FILES = 40_000  # Bytes that SQLite's readers leave beside an index.
_UNDERSHOOT = 0.98  # So that it mostly takes one round.


def _size(site: Path, draft: StoreWriter) -> int:
    with draft.transaction():
        editing.compact(draft, 1.0)
    editing.shrink_index(draft)
    return size_of(site, draft.folder) + _SIDE_FILES


def fit_within(site: Path, draft: StoreWriter, most: int) -> int:
    """Keep the scans that the routes are best localised in. Returns how many had to go."""
    removed = 0
    while (size := _size(site, draft)) > most:
        catalog, ids = Catalog([draft.folder]), StoredScans(draft.folder).ids
        if not (k := int(_UNDERSHOOT * len(ids) * most / size)):
            raise OptMapError(f"max_mb is too small: not one scan fits in {most:,} bytes")
        kept = np.zeros(len(ids), bool)
        kept[select(Problem(catalog, np.arange(len(ids)), k), "localization")] = True
        positions = catalog.positions
        with draft.transaction():
            weights = carried_weights(positions[~kept], catalog.steps[~kept], positions[kept])
            editing.add_weights(draft, ids[kept], weights)
            editing.remove_scans(draft, ids[~kept])
        removed += int((~kept).sum())
    return removed


def leaves_room_for_undo(site: Path, draft: StoreWriter, most: int) -> bool:
    return size_of(site, site, draft.folder) + 2 * _SIDE_FILES <= most
