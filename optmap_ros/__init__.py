"""OptMap: keep a LiDAR run on disk, and distil the k scans that best represent it."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from optmap_ros.changes.detection import detect_changes
    from optmap_ros.changes.report import Changes
    from optmap_ros.core.errors import OptMapError, RejectedScanError
    from optmap_ros.core.settings import IngestSettings
    from optmap_ros.distillation.distilled_map import DistilledMap
    from optmap_ros.distillation.distiller import Distiller, distill
    from optmap_ros.distillation.query import Query
    from optmap_ros.localization.tracking import Track, track
    from optmap_ros.optimization.optimizing import Optimization, optimize
    from optmap_ros.outputs.omap.unpacking import UnpackedMap, unpack
    from optmap_ros.places.aligning import Alignment, align
    from optmap_ros.places.locating import Locations, locate
    from optmap_ros.recording.checking.store_check import CheckReport, check
    from optmap_ros.recording.ingestion import IngestReport, ingest
    from optmap_ros.recording.maintenance import correct, redescribe
    from optmap_ros.recording.recording import Recording
    from optmap_ros.site.merging import merge
    from optmap_ros.site.report import Merge
    from optmap_ros.store.scans import Scans, StoredScan, read_scans
    from optmap_ros.store.summary import StoreInfo, info, verify

__version__ = "0.1.0"
__all__ = [
    "Alignment",
    "Changes",
    "CheckReport",
    "DistilledMap",
    "Distiller",
    "IngestReport",
    "IngestSettings",
    "Locations",
    "Merge",
    "OptMapError",
    "Optimization",
    "Query",
    "Recording",
    "RejectedScanError",
    "Scans",
    "StoreInfo",
    "StoredScan",
    "Track",
    "UnpackedMap",
    "align",
    "check",
    "correct",
    "detect_changes",
    "distill",
    "info",
    "ingest",
    "locate",
    "merge",
    "optimize",
    "read_scans",
    "redescribe",
    "track",
    "unpack",
    "verify",
]

# Loaded on first use, so that nothing pays for torch or numba that does not need them.
_HOMES = {
    "changes.detection": ("detect_changes",),
    "changes.report": ("Changes",),
    "distillation.distiller": ("Distiller", "distill"),
    "distillation.distilled_map": ("DistilledMap",),
    "core.errors": ("OptMapError", "RejectedScanError"),
    "recording.checking.store_check": ("CheckReport", "check"),
    "recording.ingestion": ("IngestReport", "ingest"),
    "recording.maintenance": ("correct", "redescribe"),
    "distillation.query": ("Query",),
    "recording.recording": ("Recording",),
    "core.settings": ("IngestSettings",),
    "localization.tracking": ("Track", "track"),
    "optimization.optimizing": ("Optimization", "optimize"),
    "outputs.omap.unpacking": ("UnpackedMap", "unpack"),
    "places.aligning": ("Alignment", "align"),
    "places.locating": ("Locations", "locate"),
    "site.merging": ("merge",),
    "site.report": ("Merge",),
    "store.scans": ("Scans", "StoredScan", "read_scans"),
    "store.summary": ("StoreInfo", "info", "verify"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
